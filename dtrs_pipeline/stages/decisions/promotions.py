"""The ranking of promotions."""

from functools import partial

import polars as pl

from dtrs_model.common.tables import plain_text
from dtrs_model.decisions.promotions.ranking import (
    MOST_PROMOTIONS,
    PromotionScenarios,
    has_promotions,
    rank_promotions,
)
from dtrs_model.uncertainty.levels import bound_names
from dtrs_pipeline.runner.parts import TablePart, in_parts, part_slices, summary_of_file
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.stages.forecasts.planning import regular_in
from dtrs_pipeline.stages.model.model_file import ModelFile
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL, tuned_model_file

# For the report: each promotion's `lift`, with its `lower` and `upper` bounds, on average.
MEAN_LIFTS = "model/mean_lifts.parquet"


def build_ranking(task: Task) -> Summary:
    level = task.settings.forecast.levels[-1]
    model = tuned_model_file(task)
    fitted = model.fitted
    # Sales without deals get an empty table, from one empty part.
    scenarios = None
    shelves = part_slices(0)
    if has_promotions(fitted):
        scenarios = PromotionScenarios.of(fitted, regular_in(fitted, task.settings), None)
        shelves = part_slices(len(fitted.offers.current_items), len(scenarios.promotions))
    if "promotion" in fitted.layout.modes:
        count = int((fitted.promotion_months > 0).sum()) - 1
        if count > MOST_PROMOTIONS:
            task.notice(f"Of {count:,} promotions, the {MOST_PROMOTIONS} that ran most are ranked.")
    sums = in_parts(task, partial(_rank_part, model, scenarios, level), shelves)

    # Rounded, because threads add in any order.
    means = (pl.sum("lift", "lower", "upper") / pl.sum("usual")).round(6)
    by_promotion = pl.concat(sums).group_by("promotion").agg(means, pl.sum("months"))
    by_promotion.sort("promotion").write_parquet(task.draft(MEAN_LIFTS))
    return summary_of_file(task.draft(), promotions=pl.max("rank").fill_null(0))


def _rank_part(
    model: ModelFile,
    scenarios: PromotionScenarios | None,
    level: float,
    part: TablePart,
    shelves: slice,
) -> pl.DataFrame:
    """Draft the ranking of some `shelves`, and return their `_weighted_lifts`."""
    bounds = bound_names(level)
    forecast = pl.col("forecast")
    if scenarios is None:
        blank = pl.DataFrame(schema=dict.fromkeys(bounds, pl.Float64))
        rows = PROMOTION_RANKING.suites[0].blank().with_columns(blank)
    else:
        rows = rank_promotions(model.fitted, scenarios, [level], part.threads, shelves)
    part.gate(
        rows,
        is_in_order=(pl.col("rank") == 1) | (forecast <= forecast.shift()),
        holds_lift=pl.col("lift").is_between(*bounds).fill_null(True),
    )
    part.write(rows)
    return plain_text(_weighted_lifts(rows, level))


def _weighted_lifts(rows: pl.DataFrame, level: float) -> pl.DataFrame:
    """Sum by promotion. Each store's product counts by its `usual` units, without a promotion."""
    lower, upper = map(pl.col, bound_names(level))
    usual = pl.col("forecast") / (1 + pl.col("lift"))
    ends = {"lift": pl.col("lift"), "lower": lower, "upper": upper}
    sums = {name: (usual * end).sum() for name, end in ends.items()}
    # Only the regular promotion is beyond doubt.
    promoted = rows.filter(usual.is_finite(), lower < upper)
    return promoted.group_by("promotion").agg(pl.sum("months"), usual=usual.sum(), **sums)


PROMOTION_RANKING = Stage(
    name="promotion_ranking",
    inputs=(TUNED_MODEL,),
    contracts=("promotion_ranking",),
    path="staged/promotion_ranking.parquet",
    build=build_ranking,
    output="table",
    settings=("forecast.levels", "sales.regular_promotion"),
)
