"""The planner's workbook: exceptions, demand, totals, accuracy, adjustments, and a guide."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from dtrs_model.common.workers import Progress, watched
from dtrs_model.decisions.demand import adjustments
from dtrs_model.panel.calendar import PERIODS, Calendar
from dtrs_pipeline.report.page import render
from dtrs_pipeline.report.sheets import DAY, TEXT, Book, Column, Sum
from dtrs_pipeline.workspace.sets import WORKBOOK_PROPERTY

# Slow sellers keep a decimal, so that they do not all look like zero.
UNITS, WHOLE = "[>=100]#,##0;#,##0.0", "#,##0"
SHARE, SIGNED = "0%", "+0%;-0%;0%"
ENDS = ("first", "last")
NAMES = {"store": 14, "product": 16, "description": 32, "market": 14, "category": 18}


@dataclass(frozen=True)
class Sheets:
    """All that the workbook shows.

    Attributes:
        items: Each store's product, with its labels and the figures that are not by period.
        ahead, recent: Its demand and its last sales, with a column for each date.
        left_out, others: How many further items there are, and their demand.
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
    """Return each `sheet` and its `rows`."""
    with Book(path, {WORKBOOK_PROPERTY: book_id}) as book:
        own = [
            Column("reason", TEXT, 26),
            Column("units at stake", f"{WHOLE}_W", 16),
            Column("detail", TEXT, 75),
        ]
        book.add("Exceptions", [*_names(sheets.exceptions), *own], sheets.exceptions.iter_rows())
        _add_demand(book, sheets, progress)
        _add_totals(book, sheets)
        _add_accuracy(book, sheets.accuracy)
        _add_adjustments(book, sheets.adjustments)
        book.add_text("How to read this", _guide(sheets, list(book.written)))
    return pl.DataFrame({"sheet": list(book.written), "rows": list(book.written.values())})


def _add_adjustments(book: Book, lines: pl.DataFrame) -> None:
    choices = {"action": adjustments.ACTIONS, "per": PERIODS}
    columns = [
        Column(
            name, DAY if name in ENDS else TEXT, 50 if name == "note" else 14, choices.get(name, ())
        )
        for name in lines.columns
    ]

    def cell(name: str, text: str | None) -> str | date | None:
        """A month stays text, or else it would be read back as its first day."""
        is_day = name in ENDS and text and len(text) > len("2024-01")
        return date.fromisoformat(str(text)) if is_day else text

    book.add("Adjustments", columns, ([*map(cell, lines.columns, row)] for row in lines.rows()))


def _names(table: pl.DataFrame) -> list[Column]:
    return [Column(name, TEXT, width) for name, width in NAMES.items() if name in table.columns]


def _key(calendar: Calendar, day: str) -> str:
    return calendar.key(date.fromisoformat(day))


def _add_demand(book: Book, sheets: Sheets, progress: Progress) -> None:
    items, calendar, names = sheets.items, sheets.calendar, _names(sheets.items)
    ahead = [Column(_key(calendar, day), UNITS, 12) for day in sheets.ahead.columns]
    recent = [Column(f"sold {_key(calendar, day)}", WHOLE, 17) for day in sheets.recent.columns]
    ranges = {"lower_95": f"low {ahead[0].title}", "upper_95": f"high {ahead[0].title}"}
    further = {
        "last_year": Column("sold a year before", WHOLE, 12),
        "last_run": Column("last run's forecast", UNITS, 12),
        "this_run": Column("this run's, same periods", UNITS, 13),
        "model_forecast": Column("total before adjustments", UNITS, 14),
        "wape": Column("error", SHARE, 9),
        "naive_wape": Column("error of seasonal naive", SHARE, 12),
        "bias": Column("bias", SIGNED, 9),
    }
    further = {name: column for name, column in further.items() if name in items.columns}
    parts = (
        items[[c.title for c in names]],
        sheets.ahead,
        items[list(ranges)],
        sheets.recent,
        items[list(further)],
    )

    def rows() -> Iterator[tuple[Any, ...]]:
        for ids, units, *rest in zip(
            *(part.iter_rows() for part in parts if part.width), strict=True
        ):
            yield (
                *ids,
                Sum(len(units), sum(units)),
                *units,
                *(cell for each in rest for cell in each),
            )

    columns = [
        *names,
        Column("total", UNITS, 11),
        *ahead,
        *(Column(t, UNITS, 17) for t in ranges.values()),
    ]
    frozen = 2 + ("description" in items.columns)
    lines = watched(rows(), len(items), progress)
    book.add("Demand", [*columns, *recent, *further.values()], lines, frozen)


def _add_totals(book: Book, sheets: Sheets) -> None:
    totals = sheets.totals
    # A label that all share would only repeat the overall total.
    totals = totals.filter(
        (pl.col("grouping") == "all") | (pl.n_unique("key").over("grouping") > 1)
    )
    days = totals["date"].unique().sort()
    wide = totals.pivot(
        "date", on_columns=days, index=["grouping", "key"], values="forecast"
    ).fill_null(0)
    first = totals.filter(date=days[0]).select("grouping", "key", "lower_95", "upper_95")
    wide = wide.join(first, ["grouping", "key"], "left", maintain_order="left")
    keys = list(map(sheets.calendar.key, days))
    titles = ("total", *keys, f"low {keys[0]}", f"high {keys[0]}")
    columns = [
        Column("grouping", TEXT, 12),
        Column("key", TEXT, 24),
        *(Column(t, WHOLE, max(len(t) + 2, 12)) for t in titles),
    ]
    rows = ((*row[:2], Sum(len(days), sum(row[2:-2])), *row[2:]) for row in wide.iter_rows())
    book.add("Totals", columns, rows, 2)


def _add_accuracy(book: Book, accuracy: pl.DataFrame) -> None:
    columns = {
        "date": Column("period", DAY, 12),
        "origin": Column("made after", DAY, 12),
        "basis": Column("basis", TEXT, 12),
        "forecast": Column("forecast", WHOLE, 12),
        "units": Column("sold", WHOLE, 12),
        "bias": Column("bias", SIGNED, 9),
        "wape": Column("error", "0.0%", 9),
        "model_wape": Column("error before adjustments", "0.0%", 14),
        "naive_wape": Column("error of seasonal naive", "0.0%", 12),
        "coverage_95": Column("inside their range", SHARE, 12),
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
    paragraphs = (each.strip().partition("\n") for each in text.split("\n\n") if each.strip())
    return [(title, " ".join(body.split())) for title, _, body in paragraphs]
