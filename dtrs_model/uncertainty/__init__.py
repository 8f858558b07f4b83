"""Interval levels, and how the errors of different forecasts go together."""
