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
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS, typed_table
from dtrs_pipeline.stages.data.extracts import calendar_of
from dtrs_pipeline.stages.data.labels import LABELS, MEMBER_LABELS, with_descriptions
from dtrs_pipeline.stages.data.periods import panel_periods
from dtrs_pipeline.stages.forecasts.demand import DEMAND, OUTLOOK
from dtrs_pipeline.stages.review.demand_accuracy import (
    DEMAND_ACCURACY,
    scored_demand,
    units_by_item,
)
from dtrs_pipeline.stages.review.exceptions import CHANGES, EXCEPTIONS
from dtrs_pipeline.workspace.adjustments import read_revision
from dtrs_pipeline.workspace.files import digest
from dtrs_pipeline.workspace.folder import Workspace

RECENT_PERIODS = 4
# A larger workbook takes long to write and to open, so it is cut short unless xlsx is asked for.
USUAL_CELLS = 500_000
FURTHER_COLUMNS = 20
BOOK_ID = "id"


def write(task: Task) -> Summary:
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
    total = sheets.totals.filter(grouping="all")["forecast"].sum()
    shown = float(sheets.ahead.sum_horizontal().sum()) + sheets.others
    task.gate(written, gap_to_totals=(shown - float(total)) / (abs(float(total)) + 1))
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
    dates, known = totals["date"].unique().sort().to_list(), list(panel_periods(workspace))
    demand = pl.scan_parquet(workspace / DEMAND.path, glob=False)
    every, most = largest_items(demand), USUAL_CELLS // (len(dates) + FURTHER_COLUMNS)
    most = limits.XLSX_ROWS if "xlsx" in settings.outputs.formats else most
    items = every.head(most).sort(SERIES)
    rows = streamed(demand.join(items.lazy(), SERIES, "semi"))

    def across(table: pl.DataFrame, values: str, days: list[date]) -> pl.DataFrame:
        """Return a row for each of `items`, with a column for each of `days`."""
        wide = table.pivot("date", on_columns=pl.Series(days), index=SERIES, values=values)
        return (
            items[list(SERIES)]
            .join(wide, SERIES, "left", maintain_order="left")
            .drop(SERIES)
            .fill_null(0)
        )

    recent = known[-RECENT_PERIODS:]
    before = [calendar.date_of(day, -calendar.year_before) for day in dates]
    before = before if set(before) <= set(known) else []
    sold, scored = (
        units_by_item(workspace, recent + before, items),
        scored_demand(workspace),
    )
    details = [
        rows.filter(date=dates[0]).select(*SERIES, "lower_95", "upper_95"),
        pl.read_parquet(workspace / CHANGES, glob=False).rename({"forecast": "this_run"}),
        review.accuracy(scored.join(items.lazy(), SERIES, "semi"), SERIES).select(
            *SERIES, "wape", "naive_wape", "bias"
        ),
    ]
    if before:
        items = items.with_columns(last_year=across(sold, "units", before).sum_horizontal())
    for table in (details[0], *filter(len, details[1:])):
        items = items.join(table, SERIES, "left", maintain_order="left")
    for mode in SERIES:
        if (labels := read_published(workspace, MEMBER_LABELS[mode]))[
            STANDARD_MODES[mode]
        ].n_unique() > 1:
            items = items.join(labels, mode, "left", maintain_order="left")
    exceptions = read_published(workspace, EXCEPTIONS)
    return Sheets(
        calendar=calendar,
        origin=known[-1],
        exceptions=with_descriptions(workspace, exceptions.head(most)),
        items=with_descriptions(workspace, items),
        ahead=across(rows, "forecast", dates),
        recent=across(sold, "units", recent),
        left_out=len(every) - len(items),
        others=float(every["forecast"][most:].sum()),
        totals=totals.filter(
            pl.col("grouping").is_in(["all", "market", "category"]) | (len(every) <= most)
        ),
        accuracy=review.accuracy(scored, ["date", "origin", "basis"]),
        adjustments=typed_table(read_revision(workspace)),
    )


WORKBOOK = Stage(
    name="workbook",
    inputs=(DEMAND, EXCEPTIONS, DEMAND_ACCURACY, ADJUSTMENTS, *LABELS),
    contracts=("workbook",),
    path="staged/workbook.xlsx",
    build=write,
    output="file",
    settings=("outputs.formats",),
    derived=ADJUSTMENTS.derived,
)
