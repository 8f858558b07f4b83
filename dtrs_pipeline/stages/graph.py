"""Every stage, in an order in which they can run."""

from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS
from dtrs_pipeline.stages.data.extracts import RAW_EXTRACTS
from dtrs_pipeline.stages.data.labels import LABELS
from dtrs_pipeline.stages.data.panel import MONTHLY_PANEL
from dtrs_pipeline.stages.data.splits import SPLIT
from dtrs_pipeline.stages.decisions.budget import BUDGET
from dtrs_pipeline.stages.decisions.effects import ELASTICITIES
from dtrs_pipeline.stages.decisions.past_promotions import PAST_PROMOTIONS
from dtrs_pipeline.stages.decisions.promotions import PROMOTION_RANKING
from dtrs_pipeline.stages.decisions.recommendations import RECOMMENDATIONS
from dtrs_pipeline.stages.forecasts.demand import DEMAND
from dtrs_pipeline.stages.forecasts.forecasts import FORECASTS
from dtrs_pipeline.stages.forecasts.intervals import INTERVALS
from dtrs_pipeline.stages.forecasts.set_aside import SET_ASIDE
from dtrs_pipeline.stages.forecasts.totals import TOTALS
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL
from dtrs_pipeline.stages.model.testing import TEST_EVALUATION
from dtrs_pipeline.stages.model.tuning import TUNING_RESULTS
from dtrs_pipeline.stages.publishing import publishing_stage
from dtrs_pipeline.stages.review.demand_accuracy import DEMAND_ACCURACY
from dtrs_pipeline.stages.review.exceptions import EXCEPTIONS
from dtrs_pipeline.stages.review.forecast_accuracy import FORECAST_ACCURACY
from dtrs_pipeline.stages.review.overview import OVERVIEW
from dtrs_pipeline.stages.review.reporting import REPORT
from dtrs_pipeline.stages.review.workbook import WORKBOOK

# A new stage goes into this list, anywhere after its inputs.
BEFORE_PUBLISHING = (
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
    BUDGET,
    PROMOTION_RANKING,
    PAST_PROMOTIONS,
    ELASTICITIES,
    RECOMMENDATIONS,
    SET_ASIDE,
    FORECAST_ACCURACY,
    DEMAND_ACCURACY,
    EXCEPTIONS,
    OVERVIEW,
    WORKBOOK,
    REPORT,
)
PUBLISHED_OUTPUTS = publishing_stage(BEFORE_PUBLISHING)
STAGES = (*BEFORE_PUBLISHING, PUBLISHED_OUTPUTS)
