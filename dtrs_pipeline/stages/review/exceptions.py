"""The table `exceptions`: the items that need a planner's look, the largest first."""

import polars as pl

from dtrs_model.common.tables import streamed
from dtrs_model.evaluation import review
from dtrs_model.panel.layout import SERIES
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.stages.data.extracts import calendar_of
from dtrs_pipeline.stages.data.labels import with_descriptions
from dtrs_pipeline.stages.data.periods import panel_periods
from dtrs_pipeline.stages.forecasts.demand import DEMAND
from dtrs_pipeline.stages.forecasts.set_aside import SET_ASIDE
from dtrs_pipeline.stages.review.demand_accuracy import (
    DEMAND_ACCURACY,
    PUBLISHED_DEMAND,
    scored_demand,
    sets_with_demand,
)
from dtrs_pipeline.workspace.parquet import write_parquet

# Each item's demand in this run and the last, over the periods that both have.
CHANGES = "model/changes.parquet"


def list_exceptions(task: Task) -> Summary:
    workspace, calendar = task.workspace, calendar_of(task.workspace)
    demand, origin = (
        pl.scan_parquet(workspace / DEMAND.path, glob=False),
        max(panel_periods(workspace)),
    )
    # The last run is that of the period before, however often this one's is adjusted.
    earlier = [s for s in sets_with_demand(workspace, calendar) if s.manifest.origin < origin]
    then = (
        pl.scan_parquet(earlier[-1].folder / PUBLISHED_DEMAND, glob=False)
        if earlier
        else demand.head(0)
    )
    (changes := _changes(demand, then)).write_parquet(task.draft(CHANGES))
    failed = demand.filter(pl.any_horizontal(False, pl.col("^failed_test$")))
    table = review.exceptions(
        changes,
        scored_demand(workspace),
        read_published(workspace, SET_ASIDE),
        streamed(failed.group_by(SERIES).agg(pl.sum("forecast"))),
        calendar,
        origin,
    )
    task.gate(table, in_order=(pl.col("units") <= pl.col("units").shift()).fill_null(True))
    write_parquet(table, task.draft())
    return Summary.of(
        with_descriptions(workspace, table),
        **dict(table["reason"].value_counts().sort("reason").rows()),
    )


def _changes(now: pl.LazyFrame, then: pl.LazyFrame) -> pl.DataFrame:
    first, last = (streamed(each.select("date").unique())["date"] for each in (now, then))
    shared = pl.col("date").is_in(first.implode()) & pl.col("date").is_in(last.implode())
    sums = (
        streamed(each.filter(shared).group_by(SERIES).agg(pl.sum("forecast").round(6).alias(name)))
        for name, each in (("forecast", now), ("last_run", then))
    )
    return next(sums).join(next(sums), SERIES, "full", coalesce=True).fill_null(0).sort(SERIES)


EXCEPTIONS = Stage(
    name="exceptions",
    inputs=(DEMAND, DEMAND_ACCURACY, SET_ASIDE),
    contracts=("exceptions",),
    path="staged/exceptions.parquet",
    build=list_exceptions,
    output="table",
)
