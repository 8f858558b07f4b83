"""Every stage, in an order in which they can run."""

from dtrs_pipeline.stages.accuracy import FORECAST_ACCURACY
from dtrs_pipeline.stages.adjustments import ADJUSTMENTS
from dtrs_pipeline.stages.demand import DEMAND
from dtrs_pipeline.stages.effects import ELASTICITIES
from dtrs_pipeline.stages.extracts import RAW_EXTRACTS
from dtrs_pipeline.stages.labels import LABELS
from dtrs_pipeline.stages.modelling import TEST_EVALUATION, TUNED_MODEL, TUNING_RESULTS
from dtrs_pipeline.stages.outputs import FORECASTS, INTERVALS
from dtrs_pipeline.stages.panel import MONTHLY_PANEL
from dtrs_pipeline.stages.promotions import PROMOTION_RANKING
from dtrs_pipeline.stages.publishing import PUBLISHED_OUTPUTS
from dtrs_pipeline.stages.reporting import REPORT
from dtrs_pipeline.stages.review import DEMAND_ACCURACY, EXCEPTIONS
from dtrs_pipeline.stages.set_aside import SET_ASIDE
from dtrs_pipeline.stages.splits import SPLIT
from dtrs_pipeline.stages.totals import TOTALS
from dtrs_pipeline.stages.workbook import WORKBOOK

STAGES = (
    RAW_EXTRACTS,
    MONTHLY_PANEL,
    *LABELS,
    *SPLIT.values(),
    ADJUSTMENTS,
    TUNING_RESULTS,
    TEST_EVALUATION,
    TUNED_MODEL,
    FORECASTS,
    INTERVALS,
    DEMAND,
    TOTALS,
    PROMOTION_RANKING,
    ELASTICITIES,
    SET_ASIDE,
    FORECAST_ACCURACY,
    DEMAND_ACCURACY,
    EXCEPTIONS,
    WORKBOOK,
    REPORT,
    PUBLISHED_OUTPUTS,
)
