"""A planner's adjustments: checked, and applied to the forecast or to the history."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats
from dtrs_model.common.errors import DataWarning, InputError
from dtrs_model.common.tables import as_text, column_names, list_rows, to_polars
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.planning.overlay import KEYS
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.layout import SERIES
from dtrs_model.panel.spelling import respelled

ACTIONS = ("set", "scale", "stop", "like", "ignore")
SELECTORS = ("store", "product", "market", "category")
COLUMNS = ("action", *SELECTORS, "first", "last", "value", "note")
SCHEMA = {"line": pl.Int64} | {n: pl.Date if n in ("first", "last") else pl.String for n in COLUMNS}
# A larger factor may have been meant as a percentage.
LARGE_FACTOR = 5
NO_LINES = pl.DataFrame(schema=SCHEMA)
_ACTION, _VALUE = pl.col("action"), pl.col("value")


@dataclass(frozen=True)
class Line:
    """One adjustment. `selection` has the ids and labels that it gives."""

    number: int
    action: str
    selection: dict[str, str]
    first: date
    last: date
    value: str

    @property
    def mode(self) -> str:
        """What a `like` line is about."""
        return "product" if "product" in self.selection else "store"

    @property
    def during(self) -> pl.Expr:
        return pl.col("date").is_between(self.first, self.last)

    def selects(self, columns: Iterable[str], **instead: str) -> pl.Expr:
        """Nothing has a label that the rows lack."""
        cells = (self.selection | instead).items()
        tests = (pl.col(n).eq_missing(v) if n in columns else False for n, v in cells)
        return pl.all_horizontal(pl.col("date").is_not_null(), *tests)

    def source(self, columns: Iterable[str]) -> pl.Expr:
        """Select the rows that a `like` line copies."""
        return self.selects(columns, **{self.mode: self.value})


def each_line(lines: pl.DataFrame, *actions: str) -> Iterator[Line]:
    for row in lines.filter(_ACTION.is_in(actions)).iter_rows(named=True):
        selection = {name: row[name] for name in SELECTORS if row[name] is not None}
        span = row["first"] or date.min, row["last"] or date.max
        yield Line(row["line"], row["action"], selection, *span, row["value"])


def read_adjustments(
    table: Any, calendar: Calendar, known: Mapping[str, Iterable[str]]
) -> pl.DataFrame:
    """Return checked lines in `SCHEMA`, with ids in their `known` spellings and periods' dates."""
    if unused := [name for name in column_names(table) if name not in SCHEMA]:
        raise InputError(f"Adjustments have no column {unused[0]!r}. Use {', '.join(COLUMNS)}.")
    given = to_polars(table, ["action"], list(SCHEMA))
    cells = [as_text(given[n]).str.strip_chars().replace("", None) for n in given.columns]
    lines = pl.concat(
        [pl.DataFrame(schema=dict.fromkeys(SCHEMA, pl.String)), pl.DataFrame(cells)], how="diagonal"
    )
    days = {
        n: pl.col(n).str.head(10).str.to_date("%Y-%m-%d", strict=False) for n in ("first", "last")
    }
    number, timed = _VALUE.cast(pl.Float64, strict=False), _ACTION.is_in(["set", "scale"])
    lines = lines.with_columns(
        _ACTION.str.to_lowercase(), pl.col("line").cast(pl.Int64).fill_null(pl.row_index() + 1)
    )
    faults = [
        (~_ACTION.is_in(ACTIONS).fill_null(False), "no known action", f"Use {', '.join(ACTIONS)}."),
        *(
            (day.is_null() & pl.col(n).is_not_null(), f"no date as {n}", "Write it as 2024-01-31.")
            for n, day in days.items()
        ),
        (days["first"] > days["last"], "first after last", "Swap them."),
        (
            timed & ~(number.is_finite() & (number >= 0)).fill_null(False),
            "no value of 0 or more",
            "Give set the units of each period, and scale a factor such as 1.2.",
        ),
        (
            _ACTION.is_in(["stop", "ignore"]) & _VALUE.is_not_null(),
            "a value, which stop and ignore do not take",
            "Clear it, or use scale.",
        ),
        (
            (_ACTION == "like") & (pl.coalesce("product", "store") != _VALUE).ne_missing(True),
            "like without two different products or stores",
            "Give the new one as product or store, and the one that it is like as value.",
        ),
    ]
    for faulty, fault, fix in faults:
        refuse_lines(lines.filter(faulty), f"have {fault}", fix)
    lines = lines.with_columns(**{name: calendar.dates(day) for name, day in days.items()})
    lines, notices = respelled(lines, known)
    if len(large := lines.filter(_ACTION == "scale", number >= LARGE_FACTOR)):
        notices.append(described(large, "multiply by a large factor", "For 20% more, give 1.2."))
    for notice in notices:
        warnings.warn(notice, DataWarning, stacklevel=3)
    return lines


def refuse_lines(lines: pl.DataFrame, fault: str, fix: str) -> None:
    if len(lines):
        raise InputError(described(lines, fault, fix))


def described(lines: pl.DataFrame, fault: str, fix: str) -> str:
    rows = (each.select(c for c in each if c.count()) for each in lines.head(5).iter_slices(1))
    listed = "\n".join(list_rows(row.drop("note", "in_history", strict=False)) for row in rows)
    return f"{len(lines):,} adjustment(s) {fault}:\n{listed}\n{fix}"


def in_history(known: Mapping[str, Iterable[str]], last: date) -> pl.Expr:
    """Tell which lines change the history, which ends in the period `last`.

    A `like` for what has not sold yet, or from a later period on, only copies a forecast.
    """
    sold = pl.coalesce(pl.col(mode).is_in(list(known[mode])) for mode in reversed(SERIES))
    begun = (pl.col("first") <= last).fill_null(True)
    return (_ACTION == "ignore") | ((_ACTION == "like") & sold & begun)


def for_the_forecast(table: Any, fitted: FittedForecaster) -> pl.DataFrame:
    """Read the lines that change demand, and warn of others that the fit has not seen."""
    if table is None:
        return NO_LINES
    lines = read_adjustments(table, fitted.calendar, fitted.spellings)
    past = in_history(fitted.spellings, fitted.calendar.date(fitted.origin))
    if len(unseen := lines.filter(past, ~identity().is_in(fitted.adjustments))):
        fix = "Give them to fit too, as fit(sales, adjustments=...)."
        warnings.warn(described(unseen, "change the history", fix), DataWarning, stacklevel=3)
    return lines.remove(past)


def identity() -> pl.Expr:
    """Write out what a line does, without its place or its note."""
    cells = (pl.col(name).cast(pl.String).fill_null("") for name in COLUMNS if name != "note")
    return pl.concat_str(cells, separator="\t")


def with_copies(rows: pl.DataFrame, lines: pl.DataFrame) -> pl.DataFrame:
    """Add the rows that `like` lines copy. Those that they replace keep only their `own_weight`."""
    rows = rows.with_columns(own_weight=pl.col("weight"))
    for line in each_line(lines, "like"):
        copies = rows.filter(line.source(rows.columns), line.during).with_columns(
            pl.lit(line.selection[line.mode]).alias(line.mode), own_weight=0.0
        )
        replaced = pl.struct(KEYS).is_in(copies[KEYS].to_struct().implode())
        rows = pl.concat([rows.with_columns(pl.col("weight") * ~replaced), copies])
    return rows


def adjusted(
    items: pl.DataFrame, own: Floats, copied: Floats, lines: pl.DataFrame, end: date
) -> tuple[Floats, set[int]]:
    """Apply `lines` in turn to the `own` forecasts of `items`, which have ids, labels and a date.

    Also return the lines that matched. One that starts after the `end` needs only its ids.
    """
    units, live, matched = own.copy(), np.ones(len(own), bool), set()
    period = items["date"].rank("dense").to_numpy()
    for line in each_line(lines, "set", "scale", "stop", "like"):
        named = line.source if line.action == "like" else line.selects
        if items.select((named(items.columns) & (line.during | (line.first > end))).any()).item():
            matched.add(line.number)
        chosen = (
            live & items.select(line.selects(items.columns) & line.during).to_series().to_numpy()
        )
        if line.action == "stop":
            units[chosen], live[chosen] = 0, False
        elif line.action == "like":
            units[chosen] = copied[chosen]
        elif line.action == "scale":
            units[chosen] *= float(line.value)
        else:
            # What an earlier line has made zero is spread as the model would.
            total = np.bincount(period, chosen * units)[period]
            share = np.where(total > 0, units, np.abs(copied))[chosen]
            total = np.bincount(period[chosen], share)[period[chosen]]
            units[chosen] = float(line.value) * share / np.where(total > 0, total, 1)
    return units, matched
