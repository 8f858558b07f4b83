"""Demand, and what a planner does with it. This imports Numba."""

from dtrs_model.forecasting.planning import adjustments, history, orders, review
from dtrs_model.forecasting.planning.demand import Demand
from dtrs_model.forecasting.planning.explanations import explain
from dtrs_model.forecasting.planning.overlay import KEYS

__all__ = ["KEYS", "Demand", "adjustments", "explain", "history", "orders", "review"]
