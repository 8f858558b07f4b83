"""The table `exceptions`: the items that need a planner's look, the largest first."""

from datetime import date

import polars as pl

from dtrs_model.common.tables import streamed
from dtrs_model.evaluation import review
from dtrs_model.panel.layout import SERIES
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, scan_table_of, table_of
from dtrs_pipeline.stages.data.extracts import calendar_of
from dtrs_pipeline.stages.data.labels import with_descriptions
from dtrs_pipeline.stages.data.periods import panel_periods
from dtrs_pipeline.stages.forecasts.demand import DEMAND
from dtrs_pipeline.stages.forecasts.set_aside import SET_ASIDE
from dtrs_pipeline.stages.review.demand_accuracy import (
    BACKTEST,
    DEMAND_ACCURACY,
    sets_with_demand,
)
from dtrs_pipeline.workspace.parquet import write_parquet

# Each item's demand in this run and the last, over the periods that both have.
CHANGES = "model/changes.parquet"


def list_exceptions(task: Task) -> Summary:
    workspace = task.workspace
    calendar = calendar_of(workspace)
    origin = max(panel_periods(workspace))
    demand = scan_table_of(workspace, DEMAND)
    # The last run is that of the period before, however often this one's is adjusted.
    sets = sets_with_demand(workspace, calendar)
    earlier = [published for published in sets if published.manifest.origin < origin]
    last_demand = demand.head(0)
    if earlier:
        last_demand = pl.scan_parquet(earlier[-1].folder / DEMAND.file_name, glob=False)
    changes = _changes(demand, last_demand)
    changes.write_parquet(task.draft(CHANGES))

    # The column is there only if some kind of forecast has failed its test.
    failed = demand.filter(pl.any_horizontal(False, pl.col("^failed_test$")))
    table = review.exceptions(
        changes,
        _without_old_news(scan_table_of(workspace, DEMAND_ACCURACY), calendar.date_of(origin, -1)),
        table_of(workspace, SET_ASIDE),
        streamed(failed.group_by(SERIES).agg(pl.sum("forecast"))),
        calendar,
        origin,
    )
    task.gate(table, in_order=(pl.col("units") <= pl.col("units").shift()).fill_null(True))
    write_parquet(table, task.draft())
    by_reason = dict(table["reason"].value_counts().sort("reason").rows())
    return Summary.of(with_descriptions(workspace, table), **by_reason)


def _without_old_news(scored: pl.LazyFrame, period_before: date) -> pl.LazyFrame:
    """Leave out a backtest's items that had been launched, or had ended, by the `period_before`.

    The backtest was made long before that, and could not know. Today's forecast does.
    """
    states = {"is_new": pl.col("model_forecast") == 0, "is_gone": pl.col("units") == 0}
    before = scored.filter(basis=BACKTEST, date=period_before).select(*SERIES, **states)
    rows = scored.join(before, SERIES, "left")
    is_old = pl.any_horizontal(pl.col(name) & still for name, still in states.items())
    return rows.remove(is_old & (pl.col("date") > period_before)).drop(*states)


def _changes(now: pl.LazyFrame, then: pl.LazyFrame) -> pl.DataFrame:
    """Return each item's `forecast` and that of the `last_run`, over the periods of both."""

    def has_date(demand: pl.LazyFrame) -> pl.Expr:
        return pl.col("date").is_in(streamed(demand.select("date").unique())["date"].implode())

    shared = has_date(now) & has_date(then)
    units = pl.sum("forecast").round(6)
    this_run = streamed(now.filter(shared).group_by(SERIES).agg(forecast=units))
    last_run = streamed(then.filter(shared).group_by(SERIES).agg(last_run=units))
    return this_run.join(last_run, SERIES, "full", coalesce=True).fill_null(0).sort(SERIES)


EXCEPTIONS = Stage(
    name="exceptions",
    inputs=(DEMAND, DEMAND_ACCURACY, SET_ASIDE),
    contracts=("exceptions",),
    path="staged/exceptions.parquet",
    build=list_exceptions,
    output="table",
)
