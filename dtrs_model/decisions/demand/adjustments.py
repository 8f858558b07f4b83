"""A planner's adjustments, read and checked. Each is one line of a table.

`set`, `scale` and `stop` change the forecast, and `ignore` the history. `like` changes the history
if its product or store has already sold, and else the forecast.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import date

import polars as pl

from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import DataFrame, as_text, column_names, list_rows, to_polars
from dtrs_model.common.warn import warn
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.calendar import PERIODS, Calendar, Period
from dtrs_model.panel.layout import SERIES
from dtrs_model.panel.spelling import respelled

ACTIONS = ("set", "scale", "stop", "like", "ignore")
SELECTORS = ("store", "product", "market", "category")
COLUMNS = ("action", *SELECTORS, "first", "last", "value", "note", "per")
SCHEMA = {"line": pl.Int64} | {n: pl.Date if n in ("first", "last") else pl.String for n in COLUMNS}
# A factor of this size gets a warning: 5 or 20 is more likely meant as a percentage than as a
# multiple of the forecast. Set by judgement.
LARGE_FACTOR = 5
NO_LINES = pl.DataFrame(schema=SCHEMA)
_ACTION = pl.col("action")
_VALUE = pl.col("value")
_PER = pl.col("per")
_NUMBER = _VALUE.cast(pl.Float64, strict=False)


@dataclass(frozen=True)
class Line:
    """One adjustment.

    Attributes:
        selection: The ids and labels that it gives.
        first: Its first day.
        last: Its last day.
        periods: The dates of the periods that hold those two.
        per: For `set`, the length of time that its value is for.
    """

    number: int
    action: str
    selection: dict[str, str]
    first: date
    last: date
    periods: tuple[date, date]
    value: str
    per: Period | None

    @property
    def mode(self) -> str:
        """What a `like` line is about."""
        return "product" if "product" in self.selection else "store"

    @property
    def member(self) -> str:
        """The product or store that a `like` line is about."""
        return self.selection[self.mode]

    @property
    def source(self) -> dict[str, str]:
        """The selection that a `like` line copies."""
        return self.selection | {self.mode: self.value}

    @property
    def during(self) -> pl.Expr:
        """Select the periods that hold any of its days."""
        return pl.col("date").is_between(*self.periods)

    def selects(self, columns: Iterable[str], selection: dict[str, str] | None = None) -> pl.Expr:
        """Select the rows of this or another `selection`. A label not in `columns` selects none."""
        cells = (selection or self.selection).items()
        tests = (pl.col(n).eq_missing(v) if n in columns else False for n, v in cells)
        return pl.all_horizontal(pl.col("date").is_not_null(), *tests)


def each_line(lines: pl.DataFrame, calendar: Calendar, *actions: str) -> Iterator[Line]:
    """Yield the lines that have one of `actions`, in their order."""
    for row in lines.filter(_ACTION.is_in(actions)).iter_rows(named=True):
        first, last = row["first"], row["last"]
        yield Line(
            number=row["line"],
            action=row["action"],
            selection={name: row[name] for name in SELECTORS if row[name] is not None},
            first=first or date.min,
            last=last or date.max,
            periods=(
                calendar.date_of(first) if first else date.min,
                calendar.date_of(last) if last else date.max,
            ),
            value=row["value"],
            per=row.get("per"),
        )


def read_adjustments(
    table: DataFrame, calendar: Calendar, spellings: Mapping[str, Iterable[str]], finer_sales: bool
) -> pl.DataFrame:
    """Return checked lines in `SCHEMA`, with their first and last days, and ids respelt.

    A month such as `2024-01` stands for all its days. So does a period's own date, if the sales
    have one line for a whole period under that date, which `finer_sales` do not.
    """
    if unused := [name for name in column_names(table) if name not in SCHEMA]:
        raise InputError(f"Adjustments have no column {unused[0]!r}. Use {', '.join(COLUMNS)}.")
    given = to_polars(table, ["action"], list(SCHEMA))
    cells = [as_text(given[n]).str.strip_chars().replace("", None) for n in given.columns]
    lines = pl.concat(
        [pl.DataFrame(schema=dict.fromkeys(SCHEMA, pl.String)), pl.DataFrame(cells)], how="diagonal"
    )
    lines = lines.with_columns(
        pl.col("action", "per").str.to_lowercase(),
        pl.col("line").cast(pl.Int64).fill_null(pl.row_index() + 1),
    )
    _refuse_faults(lines)
    default_per = pl.when(_ACTION == "set").then(pl.lit(calendar.period))
    lines = lines.with_columns(_PER.fill_null(default_per), first=_day("first"), last=_day("last"))
    lines, notices = respelled(lines, spellings)
    notices += _likely_mistakes(lines, calendar, finer_sales)
    if not finer_sales:
        lines = lines.with_columns(_to_whole_periods(calendar))
    for notice in notices:
        warn(notice)
    return lines


def _refuse_faults(lines: pl.DataFrame) -> None:
    """Raise at the first kind of fault that any of `lines` has. Their cells are still text."""
    days = {name: _day(name) for name in ("first", "last")}
    faults = [
        (~_ACTION.is_in(ACTIONS).fill_null(False), "no known action", f"Use {', '.join(ACTIONS)}."),
        *(
            (day.is_null() & pl.col(n).is_not_null(), f"no date as {n}", "Write it as 2024-01-31.")
            for n, day in days.items()
        ),
        (days["first"] > days["last"], "first after last", "Swap them."),
        (
            _ACTION.is_in(["set", "scale"])
            & ~(_NUMBER.is_finite() & (_NUMBER >= 0)).fill_null(False),
            "no value of 0 or more",
            "Give set the units of each period, and scale a factor such as 1.2.",
        ),
        (
            _ACTION.is_in(["stop", "ignore"]) & _VALUE.is_not_null(),
            "a value, which stop and ignore do not take",
            "Clear it, or use scale.",
        ),
        (
            ~_PER.is_in(PERIODS) | (_PER.is_not_null() & (_ACTION != "set")),
            "a per that cannot be used",
            f"Only set takes one: {', '.join(PERIODS)}.",
        ),
        (
            (_ACTION == "like") & (pl.coalesce("product", "store") != _VALUE).ne_missing(True),
            "like without two different products or stores",
            "Give the new one as product or store, and the one that it is like as value.",
        ),
    ]
    for faulty, fault, fix in faults:
        refuse_lines(lines.filter(faulty), f"have {fault}", fix)


def _day(name: str) -> pl.Expr:
    """Parse the column `first` or `last`, in which a month stands for that end of it."""
    month = pl.col(name).str.extract(r"^(\d{4}-\d\d)$").str.to_date("%Y-%m", strict=False)
    day = pl.col(name).str.head(10).str.to_date("%Y-%m-%d", strict=False)
    return pl.coalesce(month if name == "first" else month.dt.month_end(), day)


def _to_whole_periods(calendar: Calendar) -> Iterator[pl.Expr]:
    """Widen a `first` or `last` that is a period's date to that end of the period."""
    for name, end in (("first", calendar.first_days), ("last", calendar.last_days)):
        day = pl.col(name)
        yield pl.when(day == calendar.dates(day)).then(end(day)).otherwise(day).alias(name)


def _likely_mistakes(lines: pl.DataFrame, calendar: Calendar, finer_sales: bool) -> Iterator[str]:
    """Name the lines that are valid, but may not mean what the planner thinks."""
    period = calendar.period
    if len(large := lines.filter(_ACTION == "scale", _NUMBER >= LARGE_FACTOR)):
        yield described(large, "multiply by a large factor", "For 20% more, give 1.2.")
    if len(other := lines.filter(period != _PER)):
        yield described(other, f"are not per {period}", "Their units are spread over their days.")
    on_first_day = pl.col("last") == calendar.first_days(pl.col("last"))
    if finer_sales and len(short := lines.filter(on_first_day, _ACTION != "ignore")):
        yield described(
            short,
            f"end on the first day of a {period}, and hold for just that day of it",
            f"For the whole {period}, give its last day.",
        )


def refuse_lines(lines: pl.DataFrame, fault: str, fix: str) -> None:
    """Raise if there are any `lines`."""
    if len(lines):
        raise InputError(described(lines, fault, fix))


def described(lines: pl.DataFrame, fault: str, fix: str) -> str:
    """Say that `lines` have a `fault`, and list the first few without their empty cells."""
    rows = lines.drop("note", "in_history", strict=False).head(5).iter_slices(1)
    listed = "\n".join(list_rows(row.select(cell for cell in row if cell.count())) for row in rows)
    return f"{len(lines):,} adjustment(s) {fault}:\n{listed}\n{fix}"


def in_history(spellings: Mapping[str, Iterable[str]], last: date) -> pl.Expr:
    """Tell which lines change the history, whose last day is `last`.

    A `like` for what has not sold yet, or from a later period on, only copies a forecast.
    """
    sold = pl.coalesce(pl.col(mode).is_in(list(spellings[mode])) for mode in reversed(SERIES))
    begun = (pl.col("first") <= last).fill_null(True)
    return (_ACTION == "ignore") | ((_ACTION == "like") & sold & begun)


def for_the_forecast(table: DataFrame | None, fitted: FittedForecaster) -> pl.DataFrame:
    """Read the lines that change demand, and warn of others that the fit has not seen."""
    if table is None:
        return NO_LINES
    calendar = fitted.calendar
    lines = read_adjustments(table, calendar, fitted.spellings, fitted.finer_sales)
    changes_history = in_history(fitted.spellings, calendar.last_day(calendar.date(fitted.origin)))
    unseen = lines.filter(changes_history, ~identity(calendar).is_in(fitted.adjustments))
    if len(unseen):
        fix = "Give them to fit too, as fit(sales, adjustments=...)."
        warn(described(unseen, "change the history", fix))
    return lines.remove(changes_history)


def identity(calendar: Calendar) -> pl.Expr:
    """Write out what a line does to which periods, without its place or its note."""
    periods = (calendar.dates(pl.col(name)) for name in ("first", "last"))
    cells = (*map(pl.col, ("action", *SELECTORS)), *periods, _VALUE)
    return pl.concat_str((cell.cast(pl.String).fill_null("") for cell in cells), separator="\t")
