# The library's exports. Type checkers read this file, and so does lazy_loader at run time.

from .common.errors import CollapseWarning, ConvergenceWarning, DataWarning, InputError
from .common.workers import cluster
from .evaluation.scores import score
from .forecaster import Forecaster
from .forecasting.search import Search
from .solver.splines import Spline
from .tensor.columns import Columns
from .tensor.competitors.bptf import BPTF
from .tensor.competitors.rem import REM
from .tensor.dtrs import DTRS
from .tensor.ranking import score_ranking
from .tensor.simulation import Simulation, simulate

__version__: str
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
    "score_ranking",
    "simulate",
]
