"""Retail sales forecasts from a Dynamic Tensor Recommender System: tables in, tables out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dtrs_model.common.errors import CollapseWarning, ConvergenceWarning, DataWarning, InputError

if TYPE_CHECKING:
    from dtrs_model.common.workers import cluster
    from dtrs_model.evaluation.scores import score
    from dtrs_model.forecaster import Forecaster
    from dtrs_model.forecasting.search import Search
    from dtrs_model.solver.splines import Spline
    from dtrs_model.tensor.columns import Columns
    from dtrs_model.tensor.competitors.bptf import BPTF
    from dtrs_model.tensor.competitors.rem import REM
    from dtrs_model.tensor.dtrs import DTRS
    from dtrs_model.tensor.simulation import Simulation, simulate

__version__ = "0.4.0"
__all__ = [
    "BPTF",
    "DTRS",
    "REM",
    "CollapseWarning",
    "Columns",
    "ConvergenceWarning",
    "DataWarning",
    "Forecaster",
    "InputError",
    "Search",
    "Simulation",
    "Spline",
    "cluster",
    "score",
    "simulate",
]

_HOMES = {
    "BPTF": "tensor.competitors.bptf",
    "Columns": "tensor.columns",
    "DTRS": "tensor.dtrs",
    "Forecaster": "forecaster",
    "REM": "tensor.competitors.rem",
    "Search": "forecasting.search",
    "Simulation": "tensor.simulation",
    "Spline": "solver.splines",
    "cluster": "common.workers",
    "score": "evaluation.scores",
    "simulate": "tensor.simulation",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that code which only reads tables does not wait for Numba."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
