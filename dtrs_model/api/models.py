"""Fitted forecasters and what they answer. This imports Numba."""

from dtrs_model.forecasting.backtest import Origin
from dtrs_model.forecasting.baselines import BASELINES
from dtrs_model.forecasting.comparison import Comparison, compare_methods
from dtrs_model.forecasting.decisions.charts import BLUE, INK, draw_outlook, style_dates
from dtrs_model.forecasting.decisions.effects import driver_effects, elasticities
from dtrs_model.forecasting.decisions.promotions import MOST_PROMOTIONS, WhatIf, rank_promotions
from dtrs_model.forecasting.decisions.set_aside import set_aside
from dtrs_model.forecasting.decisions.totals import in_order, totals_of
from dtrs_model.forecasting.doubts import plan_doubts
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.fitting import PRESETS, Resources, fit, tune, update
from dtrs_model.forecasting.outcomes import Outcomes
from dtrs_model.forecasting.sales import Sales
from dtrs_model.forecasting.scores import error_sums, scores_of
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.storage.archive import save_state, summarise_file

__all__ = [
    "BASELINES",
    "BLUE",
    "INK",
    "MOST_PROMOTIONS",
    "PRESETS",
    "Comparison",
    "FittedForecaster",
    "Origin",
    "Outcomes",
    "Resources",
    "Sales",
    "Tuning",
    "WhatIf",
    "compare_methods",
    "draw_outlook",
    "driver_effects",
    "elasticities",
    "error_sums",
    "fit",
    "in_order",
    "plan_doubts",
    "rank_promotions",
    "save_state",
    "scores_of",
    "set_aside",
    "style_dates",
    "summarise_file",
    "totals_of",
    "tune",
    "update",
]
