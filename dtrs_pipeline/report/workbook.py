"""The planner's workbook: exceptions, demand, totals, accuracy, adjustments, and a guide."""

from dataclasses import dataclass
from datetime import date
from itertools import chain
from pathlib import Path

import polars as pl

from dtrs_model.common.workers import Progress, with_progress
from dtrs_model.decisions.budget.launches import NOT_YET_KNOWN
from dtrs_model.decisions.demand import adjustments
from dtrs_model.panel.calendar import PERIODS, Calendar
from dtrs_model.panel.layout import SERIES
from dtrs_pipeline.report.base_period import BasePeriod
from dtrs_pipeline.report.page import render
from dtrs_pipeline.report.sheets import DAY, TEXT, Book, SheetColumn, Sum
from dtrs_pipeline.workspace.sets import WORKBOOK_PROPERTY

# Excel's number formats. Slow sellers keep a decimal, so that they do not all look like zero.
UNITS = "[>=100]#,##0;#,##0.0"
WHOLE = "#,##0"
SIGNED_UNITS = "+#,##0;-#,##0;0"
SHARE = "0%"
SIGNED = "+0%;-0%;0%"
# The columns of an adjustment that hold dates.
ENDS = ("first", "last")
# The columns that name an item, with their widths.
NAMES = {"store": 14, "product": 16, "description": 32, "market": 14, "category": 18}


@dataclass(frozen=True)
class Sheets:
    """All that the workbook shows.

    Attributes:
        items: Their rows of the overview, with the figures that are not by period.
        ahead: Their demand, with a column for each date.
        recent: Their last sales, likewise.
        left_out: How many further items there are.
        others: Their demand.
        totals: The overview's rows of some groupings, the overall one first.
        totals_ahead: Their forecasts, with a column for each date.
        accuracy: The errors of demand in each period.
        adjustments: The lines as they were typed.
    """

    base: BasePeriod
    origin: date
    exceptions: pl.DataFrame
    items: pl.DataFrame
    ahead: pl.DataFrame
    recent: pl.DataFrame
    left_out: int
    others: float
    totals: pl.DataFrame
    totals_ahead: pl.DataFrame
    accuracy: pl.DataFrame
    adjustments: pl.DataFrame


def write_workbook(path: Path, book_id: str, sheets: Sheets, progress: Progress) -> pl.DataFrame:
    """Write the workbook, and return each `sheet` with its number of `rows`."""
    with Book(path, {WORKBOOK_PROPERTY: book_id}) as book:
        _add_exceptions(book, sheets.exceptions)
        _add_demand(book, sheets, progress)
        _add_totals(book, sheets)
        _add_accuracy(book, sheets.accuracy)
        _add_adjustments(book, sheets.adjustments)
        book.add_text("How to read this", _guide(sheets, list(book.written)))
    return pl.DataFrame({"sheet": list(book.written), "rows": list(book.written.values())})


def _add_exceptions(book: Book, exceptions: pl.DataFrame) -> None:
    columns = [
        *_names(exceptions),
        SheetColumn("reason", TEXT, 26),
        SheetColumn("units at stake", f"{WHOLE}_W", 16),
        SheetColumn("detail", TEXT, 75),
    ]
    shown = [*(column.title for column in _names(exceptions)), "reason", "units", "detail"]
    book.add("Exceptions", columns, exceptions[shown].iter_rows())


def _add_adjustments(book: Book, lines: pl.DataFrame) -> None:
    choices = {"action": adjustments.ACTIONS, "per": PERIODS}
    columns = [
        SheetColumn(
            name,
            form=DAY if name in ENDS else TEXT,
            width=50 if name == "note" else 14,
            choices=choices.get(name, ()),
        )
        for name in lines.columns
    ]

    def cell(name: str, text: str | None) -> str | date | None:
        """A month stays text, or else it would be read back as its first day."""
        is_day = name in ENDS and text and len(text) > len("2024-01")
        return date.fromisoformat(str(text)) if is_day else text

    book.add("Adjustments", columns, ([*map(cell, lines.columns, row)] for row in lines.rows()))


def _names(table: pl.DataFrame) -> list[SheetColumn]:
    return [
        SheetColumn(name, TEXT, width)
        for name, width in NAMES.items()
        if name in table.columns and (name in SERIES or table[name].count())
    ]


def _key(calendar: Calendar, day: str) -> str:
    return calendar.key(date.fromisoformat(day))


def _add_demand(book: Book, sheets: Sheets, progress: Progress) -> None:
    items = sheets.items.with_columns(model_forecast=pl.col("forecast") - pl.col("adjustments"))
    calendar = sheets.base.calendar
    names = _names(items)
    ahead = [SheetColumn(_key(calendar, day), UNITS, 12) for day in sheets.ahead.columns]
    bounds = [SheetColumn(f"{end} {ahead[0].title}", UNITS, 17) for end in ("low", "high")]
    recent = [
        SheetColumn(f"sold {_key(calendar, day)}", WHOLE, 17) for day in sheets.recent.columns
    ]
    further = {
        **_changes(sheets),
        "last_run": SheetColumn("last run's forecast", UNITS, 12),
        "this_run": SheetColumn("this run's, same periods", UNITS, 13),
        "model_forecast": SheetColumn("total before adjustments", UNITS, 14),
        "wape": SheetColumn("error", SHARE, 9),
        "naive_wape": SheetColumn("error of seasonal naive", SHARE, 12),
        "bias": SheetColumn("bias", SIGNED, 9),
    }
    further = {name: column for name, column in further.items() if name in items.columns}
    columns = [*names, SheetColumn("total", UNITS, 11), *ahead, *bounds, *recent, *further.values()]

    # Side by side, these have the cells of all columns but the total.
    tables = (
        items[[column.title for column in names]],
        sheets.ahead,
        items["lower_95", "upper_95"],
        sheets.recent,
        items[list(further)],
    )
    side_by_side = zip(*(table.iter_rows() for table in tables if table.width), strict=True)
    rows = (
        (*ids, Sum(len(units), sum(units)), *units, *chain(*rest))
        for ids, units, *rest in side_by_side
    )
    frozen = 2 + any(column.title == "description" for column in names)
    book.add("Demand", columns, with_progress(rows, len(items), progress), frozen)


def _changes(sheets: Sheets) -> dict[str, SheetColumn]:
    """Name the overview's columns that items and totals both show, if they say anything here."""
    base = sheets.base
    overall = sheets.totals.row(0, named=True)
    sold = "sold a year before" if base.is_last_year else f"sold in {base.name}"
    columns = {"base_units": SheetColumn(sold, WHOLE, 12)}
    if base.part:
        columns["compared_forecast"] = SheetColumn(f"forecast of {base.part}", UNITS, 14)
    columns["growth"] = SheetColumn("change", SIGNED, 9)
    if overall["planned"]:
        columns["plan_effect"] = SheetColumn("the plan adds", SIGNED_UNITS, 11)
    money = [name for name in ("revenue", "margin") if name in overall]
    return columns | {name: SheetColumn(name, WHOLE, 13) for name in money}


def _add_totals(book: Book, sheets: Sheets) -> None:
    totals = sheets.totals
    calendar = sheets.base.calendar
    texts = {"grouping": 12, "key": 24, "description": 32}
    # Launches stand once for each category.
    is_launch = pl.col("product") == NOT_YET_KNOWN
    launch = pl.when(is_launch).then(pl.format("{} in {}", "product", "category"))
    key = pl.coalesce(launch, "product", "store", "category", "market", "grouping")
    totals = totals.with_columns(key=key)
    names = [SheetColumn(n, TEXT, width) for n, width in texts.items() if n in totals.columns]
    ahead = [SheetColumn(calendar.key(day), UNITS, 12) for day in sheets.base.ahead]
    further = {
        "lower_95": SheetColumn("low total", UNITS, 12),
        "upper_95": SheetColumn("high total", UNITS, 12),
        "launches": SheetColumn("of it from products not yet known", UNITS, 16),
        **_changes(sheets),
        "adjustments": SheetColumn("adjustments add", SIGNED_UNITS, 14),
    }
    tables = (
        totals[[column.title for column in names]],
        sheets.totals_ahead,
        totals[list(further)],
    )
    rows = (
        (*ids, Sum(len(units), sum(units)), *units, *rest)
        for ids, units, rest in zip(*(table.iter_rows() for table in tables), strict=True)
    )
    columns = [*names, SheetColumn("total", UNITS, 12), *ahead, *further.values()]
    book.add("Totals", columns, rows, frozen=len(names))


def _add_accuracy(book: Book, accuracy: pl.DataFrame) -> None:
    columns = {
        "date": SheetColumn("period", DAY, 12),
        "origin": SheetColumn("made after", DAY, 12),
        "basis": SheetColumn("basis", TEXT, 12),
        "forecast": SheetColumn("forecast", WHOLE, 12),
        "units": SheetColumn("sold", WHOLE, 12),
        "bias": SheetColumn("bias", SIGNED, 9),
        "wape": SheetColumn("error", "0.0%", 9),
        "model_wape": SheetColumn("error before adjustments", "0.0%", 14),
        "naive_wape": SheetColumn("error of seasonal naive", "0.0%", 12),
        "coverage_95": SheetColumn("inside their range", SHARE, 12),
    }
    book.add("Accuracy", list(columns.values()), accuracy[list(columns)].iter_rows())


def _guide(sheets: Sheets, names: list[str]) -> list[tuple[str, str]]:
    """Each paragraph of the template is a title and its text."""
    text = render(
        "guide.txt",
        period=sheets.base.calendar.period,
        origin=sheets.base.calendar.key(sheets.origin),
        further=[name for name in names if name[-1].isdigit()],
        left_out=sheets.left_out,
        others=sheets.others,
    )
    paragraphs = (block.strip().partition("\n") for block in text.split("\n\n") if block.strip())
    return [(title, " ".join(body.split())) for title, _, body in paragraphs]
