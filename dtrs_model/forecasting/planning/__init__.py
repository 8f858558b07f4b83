"""From forecasts to an order: demand, adjustments, explanations, exceptions and stock."""
