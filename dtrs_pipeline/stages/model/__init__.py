"""Tuning, testing and fitting the model."""
