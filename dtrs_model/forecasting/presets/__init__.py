"""The models behind `Forecaster`. Each meets the interface in `model.py`."""
