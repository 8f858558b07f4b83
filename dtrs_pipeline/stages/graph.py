"""Every stage, in an order in which they can run."""

from dtrs_pipeline.stages.ingest import MONTHLY_PANEL, RAW_EXTRACTS
from dtrs_pipeline.stages.labels import LABELS
from dtrs_pipeline.stages.modelling import TEST_EVALUATION, TUNED_MODEL, TUNING_RESULTS
from dtrs_pipeline.stages.outputs import FORECASTS, INTERVALS
from dtrs_pipeline.stages.splits import SPLIT

STAGES = (
    RAW_EXTRACTS,
    MONTHLY_PANEL,
    *LABELS,
    *SPLIT.values(),
    TUNING_RESULTS,
    TEST_EVALUATION,
    TUNED_MODEL,
    FORECASTS,
    INTERVALS,
)
