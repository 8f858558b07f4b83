"""`Forecaster`: from tables of sales and plans to forecasts, under either preset."""
