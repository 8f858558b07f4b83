"""What a model is told of a row: its codes, prices, drivers, holidays and exposure."""
