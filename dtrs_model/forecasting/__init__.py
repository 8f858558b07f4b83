"""Forecasting monthly sales in the standard columns: tuning, presets, and scores."""
