"""The planner's workbook: its tables gathered from the other stages, and checked."""

from datetime import date
from functools import partial
from pathlib import Path

import polars as pl

from dtrs_model.common.tables import streamed
from dtrs_model.common.workers import Progress, ignore_progress, on_a_worker
from dtrs_model.evaluation import review
from dtrs_model.panel.layout import SERIES, STANDARD_MODES
from dtrs_pipeline import limits
from dtrs_pipeline.report.workbook import Sheets, write_workbook
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, scan_table_of, table_of
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS, typed_table
from dtrs_pipeline.stages.data.extracts import calendar_of
from dtrs_pipeline.stages.data.labels import LABELS, MEMBER_LABELS, with_descriptions
from dtrs_pipeline.stages.data.periods import panel_periods
from dtrs_pipeline.stages.forecasts.demand import DEMAND, OUTLOOK
from dtrs_pipeline.stages.review.demand_accuracy import (
    DEMAND_ACCURACY,
    units_by_item,
)
from dtrs_pipeline.stages.review.exceptions import CHANGES, EXCEPTIONS
from dtrs_pipeline.workspace.adjustments import read_revision
from dtrs_pipeline.workspace.files import digest
from dtrs_pipeline.workspace.folder import Workspace

# The periods of sales that stand beside each item's demand.
RECENT_PERIODS = 4
# A larger workbook takes long to write and to open, so it is cut short unless xlsx is asked for.
USUAL_CELLS = 500_000
# About how many cells an item has besides those of its demand.
FURTHER_COLUMNS = 20
# Under this key the stage's record has the workbook's id.
BOOK_ID = "id"


def build_workbook(task: Task) -> Summary:
    # A worker cannot reach the listener.
    progress = ignore_progress if task.settings.cluster.address else task.listener.progress
    # It names the revision that the sheet shows, and tells this workbook from any other.
    book_id = f"{read_revision(task.workspace).number}-{digest(task.record.inputs)}"
    task.record.sources[BOOK_ID] = book_id
    work = partial(_written, task.workspace, task.settings, task.draft(), book_id, progress)
    sheets, written = on_a_worker(work)
    if sheets.left_out:
        task.notice(
            f"The workbook has the largest {len(sheets.items):,} items, and demand.parquet "
            f"{sheets.left_out:,} more. --formats xlsx raises its limit to {limits.XLSX_ROWS:,}."
        )
    total = float(sheets.totals.filter(grouping="all")["forecast"].sum())
    shown = float(sheets.ahead.sum_horizontal().sum()) + sheets.others
    task.gate(written, gap_to_totals=(shown - total) / (abs(total) + 1))
    return Summary.of(written, items=len(sheets.items))


def _written(
    workspace: Workspace, settings: Settings, path: Path, book_id: str, progress: Progress
) -> tuple[Sheets, pl.DataFrame]:
    sheets = _sheets(workspace, settings)
    return sheets, write_workbook(path, book_id, sheets, progress)


def largest_items(demand: pl.LazyFrame) -> pl.DataFrame:
    """Return each store's product with its `forecast` over all periods, the largest first."""
    sums = pl.sum("forecast", "model_forecast").round(6)
    size = pl.max_horizontal("forecast", "model_forecast")
    return streamed(demand.group_by(SERIES).agg(sums)).sort(-size, *SERIES)


def _sheets(workspace: Workspace, settings: Settings) -> Sheets:
    calendar = calendar_of(workspace)
    totals = pl.read_parquet(workspace / OUTLOOK, glob=False)
    ahead = totals["date"].unique().sort().to_list()
    past = list(panel_periods(workspace))
    demand = scan_table_of(workspace, DEMAND)
    scored = scan_table_of(workspace, DEMAND_ACCURACY)

    all_items = largest_items(demand)
    most_items = USUAL_CELLS // (len(ahead) + FURTHER_COLUMNS)
    if "xlsx" in settings.outputs.formats:
        most_items = limits.XLSX_ROWS
    if len(all_items) > most_items:
        totals = totals.filter(pl.col("grouping").is_in(["all", "market", "category"]))
    items = all_items.head(most_items).sort(SERIES)
    rows = streamed(demand.join(items.lazy(), SERIES, "semi"))

    recent = past[-RECENT_PERIODS:]
    year_before = [calendar.date_of(day, -calendar.year_before) for day in ahead]
    if not set(year_before) <= set(past):
        year_before = []
    sold = units_by_item(workspace, recent + year_before, items)
    if year_before:
        last_year = _by_date(items, sold, "units", year_before).sum_horizontal()
        items = items.with_columns(last_year=last_year)
    first_bounds = rows.filter(date=ahead[0]).select(*SERIES, "lower_95", "upper_95")
    items = items.join(first_bounds, SERIES, "left", maintain_order="left")
    items = _with_details(workspace, items, scored)

    return Sheets(
        calendar=calendar,
        origin=past[-1],
        exceptions=with_descriptions(workspace, table_of(workspace, EXCEPTIONS).head(most_items)),
        items=with_descriptions(workspace, items),
        ahead=_by_date(items, rows, "forecast", ahead),
        recent=_by_date(items, sold, "units", recent),
        left_out=len(all_items) - len(items),
        others=float(all_items["forecast"][most_items:].sum()),
        totals=totals,
        accuracy=review.accuracy(scored, ["date", "origin", "basis"]),
        adjustments=typed_table(read_revision(workspace)),
    )


def _by_date(
    items: pl.DataFrame, table: pl.DataFrame, values: str, dates: list[date]
) -> pl.DataFrame:
    """Lay out the `values` of `table` with a row for each of `items` and a column for each date."""
    wide = table.pivot("date", on_columns=pl.Series(dates), index=SERIES, values=values)
    in_order = items.select(SERIES).join(wide, SERIES, "left", maintain_order="left")
    return in_order.drop(SERIES).fill_null(0)


def _with_details(workspace: Workspace, items: pl.DataFrame, scored: pl.LazyFrame) -> pl.DataFrame:
    """Add the last run's forecast, the errors and the labels, wherever they say anything."""
    changes = pl.read_parquet(workspace / CHANGES, glob=False).rename({"forecast": "this_run"})
    errors = review.accuracy(scored.join(items.lazy(), SERIES, "semi"), SERIES)
    for details in (changes, errors.select(*SERIES, "wape", "naive_wape", "bias")):
        if len(details):
            items = items.join(details, SERIES, "left", maintain_order="left")
    for mode in SERIES:
        labels = table_of(workspace, MEMBER_LABELS[mode])
        if labels[STANDARD_MODES[mode]].n_unique() > 1:
            items = items.join(labels, mode, "left", maintain_order="left")
    return items


WORKBOOK = Stage(
    name="workbook",
    inputs=(DEMAND, EXCEPTIONS, DEMAND_ACCURACY, ADJUSTMENTS, *LABELS),
    contracts=("workbook",),
    path="staged/workbook.xlsx",
    build=build_workbook,
    output="file",
    settings=("outputs.formats",),
    derived=ADJUSTMENTS.derived,
)
