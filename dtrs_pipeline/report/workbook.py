"""The planner's workbook: exceptions, demand, totals, accuracy, adjustments, and a guide."""

from dataclasses import dataclass
from datetime import date
from itertools import chain
from pathlib import Path

import polars as pl

from dtrs_model.common.workers import Progress, with_progress
from dtrs_model.decisions.demand import adjustments
from dtrs_model.panel.calendar import PERIODS, Calendar
from dtrs_pipeline.report.page import render
from dtrs_pipeline.report.sheets import DAY, TEXT, Book, SheetColumn, Sum
from dtrs_pipeline.workspace.sets import WORKBOOK_PROPERTY

# Excel's number formats. Slow sellers keep a decimal, so that they do not all look like zero.
UNITS = "[>=100]#,##0;#,##0.0"
WHOLE = "#,##0"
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
        items: Each store's product, with its labels and the figures that are not by period.
        ahead: Its demand, with a column for each date.
        recent: Its last sales, likewise.
        left_out: How many further items there are.
        others: Their demand.
        accuracy: The errors of demand in each period.
        adjustments: The lines as they were typed.
    """

    calendar: Calendar
    origin: date
    exceptions: pl.DataFrame
    items: pl.DataFrame
    ahead: pl.DataFrame
    recent: pl.DataFrame
    left_out: int
    others: float
    totals: pl.DataFrame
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
    book.add("Exceptions", columns, exceptions.iter_rows())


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
        SheetColumn(name, TEXT, width) for name, width in NAMES.items() if name in table.columns
    ]


def _key(calendar: Calendar, day: str) -> str:
    return calendar.key(date.fromisoformat(day))


def _add_demand(book: Book, sheets: Sheets, progress: Progress) -> None:
    items = sheets.items
    calendar = sheets.calendar
    names = _names(items)
    ahead = [SheetColumn(_key(calendar, day), UNITS, 12) for day in sheets.ahead.columns]
    bounds = [SheetColumn(f"{end} {ahead[0].title}", UNITS, 17) for end in ("low", "high")]
    recent = [
        SheetColumn(f"sold {_key(calendar, day)}", WHOLE, 17) for day in sheets.recent.columns
    ]
    further = {
        "last_year": SheetColumn("sold a year before", WHOLE, 12),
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
    frozen = 3 if "description" in items.columns else 2
    book.add("Demand", columns, with_progress(rows, len(items), progress), frozen)


def _add_totals(book: Book, sheets: Sheets) -> None:
    # A label that all share would only repeat the overall total.
    says_more = (pl.col("grouping") == "all") | (pl.n_unique("key").over("grouping") > 1)
    totals = sheets.totals.filter(says_more)
    dates = totals["date"].unique().sort()
    wide = totals.pivot("date", on_columns=dates, index=["grouping", "key"], values="forecast")
    first = totals.filter(date=dates[0]).select("grouping", "key", "lower_95", "upper_95")
    wide = wide.fill_null(0).join(first, ["grouping", "key"], "left", maintain_order="left")

    periods = list(map(sheets.calendar.key, dates))
    titles = ("total", *periods, f"low {periods[0]}", f"high {periods[0]}")
    columns = [
        SheetColumn("grouping", TEXT, 12),
        SheetColumn("key", TEXT, 24),
        *(SheetColumn(title, WHOLE, max(len(title) + 2, 12)) for title in titles),
    ]
    rows = (
        (grouping, key, Sum(len(units), sum(units)), *units, low, high)
        for grouping, key, *units, low, high in wide.iter_rows()
    )
    book.add("Totals", columns, rows, frozen=2)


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
        period=sheets.calendar.period,
        origin=sheets.calendar.key(sheets.origin),
        further=[name for name in names if name[-1].isdigit()],
        left_out=sheets.left_out,
        others=sheets.others,
    )
    paragraphs = (block.strip().partition("\n") for block in text.split("\n\n") if block.strip())
    return [(title, " ".join(body.split())) for title, _, body in paragraphs]
