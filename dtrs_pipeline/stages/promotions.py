"""The ranking of promotions."""

from collections.abc import Iterator

import polars as pl

from dtrs_model.api.common import bound_names, own_threads
from dtrs_model.api.models import MOST_PROMOTIONS, WhatIf, rank_promotions
from dtrs_pipeline.runner.chunks import chunk_writer, summary_of_file
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.stages.modelling import TUNED_MODEL, tuned_model
from dtrs_pipeline.stages.planning import regular_in

# For the report: each promotion's `lift`, with its `lower` and `upper` bounds, on average.
MEAN_LIFTS = "model/mean_lifts.parquet"


def rank(task: Task) -> Summary:
    level, forecast, sums = task.settings.forecast.levels[-1], pl.col("forecast"), []
    with chunk_writer(task.draft()) as write:
        for rows in _rankings(task, level):
            task.gate(
                rows,
                is_in_order=(pl.col("rank") == 1) | (forecast <= forecast.shift()),
                holds_lift=pl.col("lift").is_between(*bound_names(level)).fill_null(True),
            )
            write(rows)
            sums.append(_weighted_lifts(rows, level))
    # Rounded, because threads add in any order.
    means = (pl.sum("lift", "lower", "upper") / pl.sum("usual")).round(6)
    by_promotion = pl.concat(sums).group_by("promotion").agg(means, pl.sum("months"))
    by_promotion.sort("promotion").write_parquet(task.draft(MEAN_LIFTS))
    return summary_of_file(task.draft(), promotions=pl.max("rank").fill_null(0))


def _rankings(task: Task, level: float) -> Iterator[pl.DataFrame]:
    fitted = tuned_model(task)
    if "promotion" not in fitted.layout.modes:
        bounds = dict.fromkeys(bound_names(level), pl.Float64)
        yield task.stage.suites[0].blank().with_columns(pl.DataFrame(schema=bounds))
        return
    what_if = WhatIf.of(fitted, regular_in(fitted, task.settings), None)
    if (count := int((fitted.promotion_months() > 0).sum()) - 1) > MOST_PROMOTIONS:
        task.notice(f"Of {count:,} promotions, the {MOST_PROMOTIONS} that ran most are ranked.")
    with own_threads(task.settings.forecast.n_jobs) as threads:
        yield from rank_promotions(fitted, what_if, [level], threads)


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
    "promotion_ranking",
    (TUNED_MODEL,),
    ("promotion_ranking",),
    "staged/promotion_ranking.parquet",
    rank,
    settings=("forecast.levels", "sales.regular_promotion"),
)
