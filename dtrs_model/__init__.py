"""Retail sales forecasts from a Dynamic Tensor Recommender System: tables in, tables out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dtrs_model.errors import CollapseWarning, ConvergenceWarning, InputError

if TYPE_CHECKING:
    from dtrs_model.estimator.columns import Columns
    from dtrs_model.estimator.dtrs import DTRS
    from dtrs_model.forecasting.forecaster import Forecaster
    from dtrs_model.forecasting.scores import score
    from dtrs_model.forecasting.search import Search
    from dtrs_model.solver.splines import Spline
    from dtrs_model.workers import cluster

__all__ = [
    "DTRS",
    "CollapseWarning",
    "Columns",
    "ConvergenceWarning",
    "Forecaster",
    "InputError",
    "Search",
    "Spline",
    "cluster",
    "score",
]

_HOMES = {
    "Columns": "estimator.columns",
    "DTRS": "estimator.dtrs",
    "Forecaster": "forecasting.forecaster",
    "Search": "forecasting.search",
    "Spline": "solver.splines",
    "cluster": "workers",
    "score": "forecasting.scores",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that code which only reads tables does not wait for Numba."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
