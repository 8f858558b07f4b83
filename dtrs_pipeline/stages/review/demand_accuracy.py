"""The table `demand_accuracy`: how published demand has turned out, item by item."""

from datetime import date
from functools import partial

import polars as pl

from dtrs_model.common.tables import streamed, value_of
from dtrs_model.decisions.demand.overlay import KEYS
from dtrs_model.evaluation import review
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.layout import SERIES
from dtrs_pipeline.runner.parts import TablePart, in_parts, key_counts, part_slices, summary_of_file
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

SCORED = "demand_accuracy.parquet"
# The `basis` of a row: demand as it was published or, until there is any, as the test forecast it.
PUBLISHED = "published"
BACKTEST = "backtest"
# About how many rows of sales are read to score an item in one period.
ROWS_TO_AN_ITEM = 4
_COLUMNS = (*KEYS, "origin", *review.FORECASTS)


def score_demand(task: Task) -> Summary:
    workspace = task.workspace
    calendar = calendar_of(workspace)
    dates = list(panel_periods(workspace))
    published = _as_published(workspace, dates[-calendar.default_horizon :], calendar)
    if published and value_of(pl.concat(published), pl.len()):
        basis = PUBLISHED
        forecasts = pl.concat(published)
    else:
        basis = BACKTEST
        forecasts = pl.scan_parquet(workspace / TEST_DEMAND, glob=False)

    periods = streamed(forecasts.group_by("date", "origin").len()).sort("date")
    periods = periods.filter(pl.col("date").is_in(dates))
    parts = part_slices(len(periods), max(periods["len"], default=0) * ROWS_TO_AN_ITEM)
    # The seasonal naive forecast of each period repeats the sales of its `like`.
    likes = [
        review.like_period(day, origin, dates[0], calendar) for day, origin, _ in periods.rows()
    ]
    periods = periods.drop("len").with_columns(like=pl.Series(likes, dtype=pl.Date))
    work = partial(_scored_part, workspace, forecasts, basis)
    in_parts(task, work, [periods[part] for part in parts])

    overall = review.accuracy(pl.scan_parquet(task.draft(), glob=False))
    figures = overall.drop("units", "forecast").row(0, named=True)
    facts = {name: pl.lit(value) for name, value in figures.items() if value is not None}
    return summary_of_file(task.draft(), basis=pl.lit(basis), **facts)


def _scored_part(
    workspace: Workspace,
    forecasts: pl.LazyFrame,
    basis: str,
    part: TablePart,
    periods: pl.DataFrame,
) -> None:
    sold = units_by_item(workspace, [*periods["date"], *periods["like"]])
    rows = streamed(forecasts.filter(pl.col("date").is_in(periods["date"].implode())))
    table = review.against_sales(rows, sold, periods).with_columns(basis=pl.lit(basis))
    is_ahead = pl.col("date") > pl.col("origin")
    part.gate(table, rows_with_this_key=key_counts(table, KEYS), is_ahead=is_ahead)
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


def sets_with_demand(workspace: Workspace, calendar: Calendar) -> list[PublishedSet]:
    """Return the sets whose demand is undamaged and by the present periods, the latest last."""
    return [
        published
        for published in published_sets(workspace)
        if is_by(published, calendar) and published.has(DEMAND.file_name)
    ]


def _as_published(
    workspace: Workspace, dates: list[date], calendar: Calendar
) -> list[pl.LazyFrame]:
    """Return the last demand that was published before each of `dates`.

    Each set carries on what was scored before it, so that none of it is lost with an old set.
    """
    sets = sets_with_demand(workspace, calendar)
    carried_dates = []
    if sets and sets[-1].has(SCORED):
        carried = pl.scan_parquet(sets[-1].folder / SCORED, glob=False).filter(basis=PUBLISHED)
        carried_dates = streamed(carried.select("date").unique())["date"].to_list()
    by_date = []
    for day in dates:
        earlier = [published for published in sets if published.manifest.origin < day]
        if day in carried_dates:
            by_date.append(carried.filter(date=day))
        elif earlier:
            demand = pl.scan_parquet(earlier[-1].folder / DEMAND.file_name, glob=False)
            by_date.append(demand.filter(date=day).with_columns(origin=earlier[-1].manifest.origin))
    return [rows.select(_COLUMNS) for rows in by_date]


DEMAND_ACCURACY = Stage(
    name="demand_accuracy",
    inputs=(TEST_EVALUATION, *LABELS),
    contracts=("demand_accuracy",),
    path=f"staged/{SCORED}",
    build=score_demand,
    output="file",
)
