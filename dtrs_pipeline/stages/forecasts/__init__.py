"""The tables of forecasts, demand and totals."""
