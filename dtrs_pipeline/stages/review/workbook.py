"""The planner's workbook: its tables gathered from the other stages, and checked."""

from datetime import date
from functools import partial
from pathlib import Path

import polars as pl

from dtrs_model.common.tables import streamed
from dtrs_model.common.workers import Progress, ignore_progress, on_a_worker
from dtrs_model.evaluation import review
from dtrs_model.panel.layout import SERIES
from dtrs_pipeline import limits
from dtrs_pipeline.report.groupings import ITEM, NAMES, SIZE
from dtrs_pipeline.report.workbook import Sheets, write_workbook
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, scan_table_of, table_of
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS, typed_table
from dtrs_pipeline.stages.data.labels import LABELS, with_descriptions
from dtrs_pipeline.stages.data.periods import panel_periods
from dtrs_pipeline.stages.forecasts.demand import DEMAND
from dtrs_pipeline.stages.review.demand_accuracy import (
    DEMAND_ACCURACY,
    units_by_item,
)
from dtrs_pipeline.stages.review.exceptions import CHANGES, EXCEPTIONS
from dtrs_pipeline.stages.review.overview import OVERVIEW, base_period, scan_by_period
from dtrs_pipeline.workspace.adjustments import read_revision
from dtrs_pipeline.workspace.files import digest
from dtrs_pipeline.workspace.folder import Workspace

# The periods of sales that stand beside each item's demand.
RECENT_PERIODS = 4
# A larger workbook takes long to write and to open, so it is cut short unless xlsx is asked for.
USUAL_CELLS = 500_000
# About how many cells an item has besides those of its demand.
FURTHER_COLUMNS = 20
# The groupings on the sheet of totals, unless one has more rows than the items may.
TOTALS = ("all", "market", "category", "store", "product")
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
    overall = sheets.totals.row(0, named=True)
    total = overall["forecast"] - overall["launches"]
    shown = float(sheets.ahead.sum_horizontal().sum()) + sheets.others
    task.gate(written, gap_to_totals=(shown - total) / (abs(total) + 1))
    return Summary.of(written, items=len(sheets.items))


def _written(
    workspace: Workspace, settings: Settings, path: Path, book_id: str, progress: Progress
) -> tuple[Sheets, pl.DataFrame]:
    sheets = _sheets(workspace, settings)
    return sheets, write_workbook(path, book_id, sheets, progress)


def _sheets(workspace: Workspace, settings: Settings) -> Sheets:
    base = base_period(workspace)
    past = list(panel_periods(workspace))
    overview = table_of(workspace, OVERVIEW)
    scored = scan_table_of(workspace, DEMAND_ACCURACY)
    most_rows = USUAL_CELLS // (len(base.ahead) + FURTHER_COLUMNS)
    if "xlsx" in settings.outputs.formats:
        most_rows = limits.XLSX_ROWS

    all_items = overview.filter(grouping=ITEM).sort(-SIZE, *SERIES)
    items = all_items.head(most_rows).sort(SERIES)
    rows = streamed(scan_table_of(workspace, DEMAND).join(items.lazy(), SERIES, "semi"))
    first_bounds = rows.filter(date=base.ahead[0]).select(*SERIES, "lower_95", "upper_95")
    items = items.drop("^(lower|upper)_.*$").join(
        first_bounds, SERIES, "left", maintain_order="left"
    )
    recent = past[-RECENT_PERIODS:]

    sizes = dict(overview["grouping"].value_counts().rows())
    groupings = [name for name in TOTALS if sizes.get(name, 0) <= most_rows]
    is_listed = pl.col("grouping").is_in(groupings)
    totals = overview.filter(is_listed).sort(pl.col("grouping").cast(pl.Enum(groupings)), *NAMES)
    by_period = streamed(scan_by_period(workspace).filter(is_listed))

    return Sheets(
        base=base,
        origin=past[-1],
        exceptions=with_descriptions(workspace, table_of(workspace, EXCEPTIONS).head(most_rows)),
        items=with_descriptions(workspace, _with_details(workspace, items, scored)),
        ahead=_by_date(items.select(SERIES), rows, "forecast", base.ahead),
        recent=_by_date(
            items.select(SERIES), units_by_item(workspace, recent, items), "units", recent
        ),
        left_out=len(all_items) - len(items),
        others=float(all_items["forecast"][most_rows:].sum()),
        totals=with_descriptions(workspace, totals),
        totals_ahead=_by_date(totals["grouping", *NAMES], by_period, "forecast", base.ahead),
        accuracy=review.accuracy(scored, ["date", "origin", "basis"]),
        adjustments=typed_table(read_revision(workspace)),
    )


def _by_date(
    keys: pl.DataFrame, table: pl.DataFrame, values: str, dates: list[date]
) -> pl.DataFrame:
    """Lay out the `values` of `table` with a row for each of `keys` and a column for each date."""
    wide = table.pivot("date", on_columns=pl.Series(dates), index=keys.columns, values=values)
    in_order = keys.join(wide, keys.columns, "left", nulls_equal=True, maintain_order="left")
    return in_order.drop(keys.columns).fill_null(0)


def _with_details(workspace: Workspace, items: pl.DataFrame, scored: pl.LazyFrame) -> pl.DataFrame:
    """Add the last run's forecast and the errors, if there are any."""
    changes = pl.read_parquet(workspace / CHANGES, glob=False).rename({"forecast": "this_run"})
    errors = review.accuracy(scored.join(items.lazy(), SERIES, "semi"), SERIES)
    for details in (changes, errors.select(*SERIES, "wape", "naive_wape", "bias")):
        if len(details):
            items = items.join(details, SERIES, "left", maintain_order="left")
    return items


WORKBOOK = Stage(
    name="workbook",
    inputs=(OVERVIEW, DEMAND, EXCEPTIONS, DEMAND_ACCURACY, ADJUSTMENTS, *LABELS),
    contracts=("workbook",),
    path="staged/workbook.xlsx",
    build=build_workbook,
    output="file",
    settings=("outputs.formats",),
    derived=ADJUSTMENTS.derived,
)
