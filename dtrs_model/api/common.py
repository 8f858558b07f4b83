"""Tables, files, workers, interval names, and the types of settings. Quick to import."""

from dtrs_model.common.arrays import Bools, Floats, Ints
from dtrs_model.common.errors import MOST_RANK, DataWarning, refuse_newer_format
from dtrs_model.common.files import replacing
from dtrs_model.common.intervals import (
    BANDS,
    SPREAD_LEVEL,
    bound_names,
    check_levels,
    check_quantiles,
    quantile_name,
)
from dtrs_model.common.memory import release_memory
from dtrs_model.common.tables import (
    as_text,
    batches,
    list_rows,
    plain_text,
    refuse_repeats,
    streamed,
    value_of,
)
from dtrs_model.common.workers import (
    BLOCK_GB,
    Effort,
    Progress,
    ahead,
    behind,
    connected,
    ignore_progress,
    on_a_worker,
    on_threads,
    on_workers,
    own_threads,
    scratch,
    scratch_in,
    watched,
)
from dtrs_model.forecasting.search import Competitor
from dtrs_model.solver.covariance import Correlation

__all__ = [
    "BANDS",
    "BLOCK_GB",
    "MOST_RANK",
    "SPREAD_LEVEL",
    "Bools",
    "Competitor",
    "Correlation",
    "DataWarning",
    "Effort",
    "Floats",
    "Ints",
    "Progress",
    "ahead",
    "as_text",
    "batches",
    "behind",
    "bound_names",
    "check_levels",
    "check_quantiles",
    "connected",
    "ignore_progress",
    "list_rows",
    "on_a_worker",
    "on_threads",
    "on_workers",
    "own_threads",
    "plain_text",
    "quantile_name",
    "refuse_newer_format",
    "refuse_repeats",
    "release_memory",
    "replacing",
    "scratch",
    "scratch_in",
    "streamed",
    "value_of",
    "watched",
]
