"""The table `demand_accuracy`: how published demand has turned out, item by item."""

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
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.stages.data.extracts import calendar_of
from dtrs_pipeline.stages.data.labels import LABELS
from dtrs_pipeline.stages.data.panel import whole_panel
from dtrs_pipeline.stages.data.periods import panel_periods
from dtrs_pipeline.stages.forecasts.demand import DEMAND
from dtrs_pipeline.stages.model.testing import TEST_DEMAND, TEST_EVALUATION
from dtrs_pipeline.stages.review.forecast_accuracy import is_by
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.sets import PublishedSet, published_sets

SCORED, PUBLISHED_DEMAND = "demand_accuracy.parquet", Path(DEMAND.path).name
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


def sets_with_demand(workspace: Workspace, calendar: Calendar) -> list[PublishedSet]:
    sets = published_sets(workspace)
    return [each for each in sets if is_by(each, calendar) and each.has(PUBLISHED_DEMAND)]


def _as_published(
    workspace: Workspace, dates: list[date], calendar: Calendar
) -> list[pl.LazyFrame]:
    """Return the last demand that was published before each of `dates`.

    Each set carries on what was scored before it, so that none of it is lost with an old set.
    """
    sets, found, scored = sets_with_demand(workspace, calendar), [], []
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


DEMAND_ACCURACY = Stage(
    name="demand_accuracy",
    inputs=(TEST_EVALUATION, *LABELS),
    contracts=("demand_accuracy",),
    path=f"staged/{SCORED}",
    build=score_demand,
    output="file",
)
