"""How published demand has turned out, and the items that need a planner's look."""

from datetime import date
from functools import partial
from pathlib import Path

import polars as pl

from dtrs_model.common.tables import streamed, value_of
from dtrs_model.decisions.demand.overlay import KEYS
from dtrs_model.evaluation import review
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.layout import SERIES
from dtrs_pipeline.runner.parts import Part, copies, in_parts, runs_of, summary_of_file
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.stages.data.extracts import calendar_of
from dtrs_pipeline.stages.data.labels import LABELS, panel_periods, whole_panel, with_descriptions
from dtrs_pipeline.stages.forecasts.demand import DEMAND
from dtrs_pipeline.stages.forecasts.set_aside import SET_ASIDE
from dtrs_pipeline.stages.model.modelling import TEST_DEMAND, TEST_EVALUATION
from dtrs_pipeline.stages.review.accuracy import is_by
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.parquet import write_parquet
from dtrs_pipeline.workspace.sets import PublishedSet, published_sets

SCORED, PUBLISHED_DEMAND = "demand_accuracy.parquet", Path(DEMAND.path).name
# Each item's demand in this run and the last, over the periods that both have.
CHANGES = "model/changes.parquet"
PUBLISHED, BACKTEST = "published", "backtest"
# About how many rows of sales are read to score an item in one period.
ROWS_TO_AN_ITEM = 4
_COLUMNS = (*KEYS, "origin", *review.FORECASTS)


def score_demand(task: Task) -> Summary:
    workspace, calendar = task.workspace, calendar_of(task.workspace)
    dates = list(panel_periods(workspace))
    found = _as_published(workspace, dates[-calendar.default_horizon :], calendar)
    forecasts, basis = pl.scan_parquet(workspace / TEST_DEMAND, glob=False), BACKTEST
    if found and value_of(pl.concat(found), pl.len()):
        forecasts, basis = pl.concat(found), PUBLISHED
    periods = streamed(forecasts.group_by("date", "origin").len()).sort("date")
    periods = periods.filter(pl.col("date").is_in(dates))
    likes = [review.like_period(day, at, dates[0], calendar) for day, at, _ in periods.rows()]
    runs = runs_of(len(periods), max(periods["len"], default=0) * ROWS_TO_AN_ITEM)
    periods = periods.drop("len").with_columns(like=pl.Series(likes, dtype=pl.Date))
    work = partial(_scored_part, workspace, forecasts, basis)
    in_parts(task, work, [periods[run] for run in runs])
    scored = review.accuracy(pl.scan_parquet(task.draft(), glob=False))
    figures = scored.drop("units", "forecast").row(0, named=True)
    facts = {name: pl.lit(value) for name, value in figures.items() if value is not None}
    return summary_of_file(task.draft(), basis=pl.lit(basis), **facts)


def _scored_part(
    workspace: Workspace, forecasts: pl.LazyFrame, basis: str, part: Part, periods: pl.DataFrame
) -> None:
    sold = units_by_item(workspace, [*periods["date"], *periods["like"]])
    own = streamed(forecasts.filter(pl.col("date").is_in(periods["date"].implode())))
    table = review.against_sales(own, sold, periods).with_columns(basis=pl.lit(basis))
    is_ahead = pl.col("date") > pl.col("origin")
    part.gate(table, rows_with_this_key=copies(table, KEYS), is_ahead=is_ahead)
    part.write(table)


def units_by_item(
    workspace: Workspace, dates: list[date], items: pl.DataFrame | None = None
) -> pl.DataFrame:
    """Return what each store's product sold on `dates`, over all promotions."""
    rows = whole_panel(workspace, dates).filter(
        pl.col("date").is_in(pl.Series(dates, dtype=pl.Date).implode())
    )
    if items is not None:
        rows = rows.join(items.lazy().select(SERIES), SERIES, "semi")
    # Rounded, because the streaming engine adds its batches in any order.
    return streamed(rows.group_by(KEYS).agg(pl.sum("units").round(6)))


def scored_demand(workspace: Workspace) -> pl.LazyFrame:
    return pl.scan_parquet(workspace / DEMAND_ACCURACY.path, glob=False)


def _sets_with_demand(workspace: Workspace, calendar: Calendar) -> list[PublishedSet]:
    sets = published_sets(workspace)
    return [each for each in sets if is_by(each, calendar) and each.has(PUBLISHED_DEMAND)]


def _as_published(
    workspace: Workspace, dates: list[date], calendar: Calendar
) -> list[pl.LazyFrame]:
    """Return the last demand that was published before each of `dates`.

    Each set carries on what was scored before it, so that none of it is lost with an old set.
    """
    sets, found, scored = _sets_with_demand(workspace, calendar), [], []
    if sets and sets[-1].has(SCORED):
        carried = pl.scan_parquet(sets[-1].folder / SCORED, glob=False).filter(basis=PUBLISHED)
        scored = streamed(carried.select("date").unique())["date"].to_list()
    for day in dates:
        if day in scored:
            found.append(carried.filter(date=day))
        elif earlier := [each for each in sets if each.manifest.origin < day]:
            demand = pl.scan_parquet(earlier[-1].folder / PUBLISHED_DEMAND, glob=False)
            found.append(demand.filter(date=day).with_columns(origin=earlier[-1].manifest.origin))
    return [each.select(_COLUMNS) for each in found]


def list_exceptions(task: Task) -> Summary:
    workspace, calendar = task.workspace, calendar_of(task.workspace)
    demand, origin = (
        pl.scan_parquet(workspace / DEMAND.path, glob=False),
        max(panel_periods(workspace)),
    )
    # The last run is that of the period before, however often this one's is adjusted.
    earlier = [s for s in _sets_with_demand(workspace, calendar) if s.manifest.origin < origin]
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


DEMAND_ACCURACY = Stage(
    "demand_accuracy",
    (TEST_EVALUATION, *LABELS),
    ("demand_accuracy",),
    f"staged/{SCORED}",
    score_demand,
)
EXCEPTIONS = Stage(
    "exceptions",
    (DEMAND, DEMAND_ACCURACY, SET_ASIDE),
    ("exceptions",),
    "staged/exceptions.parquet",
    list_exceptions,
)
