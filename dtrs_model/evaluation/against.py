"""A user's own past forecasts, matched to the rows of a backtest."""

from collections.abc import Collection
from dataclasses import dataclass

import polars as pl

from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import (
    DataFrame,
    column_names,
    list_rows,
    refuse_blanks,
    text_of,
    to_polars,
)
from dtrs_model.evaluation.methods import MODEL, bounds_of, figures_in, renamed
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.frequency import PERIOD_OF, Frequency
from dtrs_model.panel.layout import SERIES
from dtrs_model.panel.nixtla import OURS, is_nixtla
from dtrs_model.panel.sales import days_of
from dtrs_model.panel.spelling import folded

# The method of the column `forecast`.
YOURS = "yours"
# What may stand between a store and a product in an id that names both.
SEPARATORS = ("_", "/", "-", "|", ":", ".", "")
# Their own record of the sales may be rounded by this much.
ROUNDING = 0.01


@dataclass(frozen=True)
class OwnForecasts:
    """A user's forecasts, each dated as its period is.

    Attributes:
        rows: Their ids, `date`, `origin`, any `units`, and a column for each of `methods`.
        methods: The names of the forecasts.
        notices: What the user should know of how they were read.
    """

    rows: pl.DataFrame
    methods: list[str]
    notices: list[str]

    @classmethod
    def read(cls, table: DataFrame, calendar: Calendar, taken: Collection[str]) -> "OwnForecasts":
        """Read either layout. A method whose name is `taken` becomes `your` and that name."""
        names = column_names(table)
        rows = to_polars(table, [], names)
        if rows.is_empty():
            raise InputError("The forecasts to compare with have no rows.")
        if is_nixtla(table):
            rows = rows.rename(OURS | {"cutoff": "origin"}, strict=False)
        has_forecast = "forecast" in names and rows.schema["forecast"].is_numeric()
        if has_forecast:
            rows = renamed(rows, "forecast", YOURS)
            rows = rows.rename(lambda name: name.replace("forecast-", f"{YOURS}-", 1))
        figures = figures_in(rows)
        methods = [YOURS] if has_forecast and not is_nixtla(table) else figures
        if "date" not in rows.columns or not methods:
            raise InputError(
                f"The forecasts to compare with have the columns {names}. Give store, product, "
                "date and a forecast in numbers, or unique_id, ds and a column for each model."
            )
        bounds = [n for m in methods for pair in bounds_of(m, rows.columns).values() for n in pair]
        ids = [mode for mode in SERIES if mode in rows.columns]
        dates = [name for name in ("date", "origin") if name in rows.columns]
        units = ["units"] if "units" in rows.columns and rows.schema["units"].is_numeric() else []
        numbers = [*units, *methods, *bounds]
        notices = []
        if unused := [name for name in rows.columns if name not in (*ids, *dates, *numbers)]:
            notices.append(f"These columns of your forecasts are not used: {', '.join(unused)}.")

        refuse_blanks(rows, [*ids, *dates])
        rows = rows.select(
            *(text_of(mode, rows.schema[mode]) for mode in ids),
            *(days_of(rows.lazy(), name) for name in dates),
            *(_finite(name) for name in numbers),
        )
        rows, dating = _by_period(rows, calendar)
        new_names = {m: f"your {m}" if m in (*taken, MODEL) else m for m in methods}
        for old, new in new_names.items():
            rows = renamed(rows, old, new)
        return cls(rows, list(new_names.values()), notices + dating)

    def refuse_unless_about(self, items: pl.DataFrame) -> None:
        """Raise now what `beside` would raise only after a backtest of these `items`."""
        theirs = _with_our_ids(self.rows, items).drop_nulls([*SERIES, *self.methods])
        if theirs.is_empty():
            raise InputError(
                f"None of your forecasts is for an item of the sales. Yours are such as\n"
                f"{list_rows(self.rows.head(1))}\nand the items such as\n"
                f"{list_rows(items.sort(SERIES).head(1))}\nIf the sales have several stores, name "
                "the store too."
            )
        _refuse_repeats(theirs, [*SERIES, "date", "origin"])

    def beside(self, rows: pl.DataFrame) -> tuple[pl.DataFrame, list[str]]:
        """Return those `rows` that all methods forecast, with their forecasts. Add notices.

        The last notice counts the rows, if any were left out. `rows` has one for each item,
        period and any origin.
        """
        keys = [name for name in (*SERIES, "date", "origin") if name in rows.columns]
        ids = [mode for mode in SERIES if mode in keys]
        theirs = _with_our_ids(self.rows, rows.select(ids).unique()) if ids else self.rows
        theirs = theirs.drop_nulls([*ids, *self.methods])
        _refuse_repeats(theirs, keys)
        theirs = theirs.drop({*SERIES, "origin"} - set(keys), strict=False)
        both = rows.join(theirs, keys, suffix="_theirs", maintain_order="left")
        if both.is_empty():
            raise InputError(_nothing_in_common(rows.select(keys), self.rows))

        notices = list(self.notices)
        if "units_theirs" in both.columns:
            differing = both.filter((pl.col("units") - pl.col("units_theirs")).abs() > ROUNDING)
            if len(differing):
                notices.append(
                    f"In {len(differing):,} of {len(both):,} rows your forecasts come with other "
                    "sales than those that are scored. Check that dates and units mean the same:\n"
                    + list_rows(differing.select(*keys, "units", yours="units_theirs").head(3))
                )
        if len(both) < max(len(rows), len(self.rows)):
            notices.append(self.count(len(both), len(rows)))
        return both.drop("units_theirs", strict=False), notices

    def count(self, compared: int, ours: int) -> str:
        """Say how many rows were `compared`, and how many were left out on each side."""
        if compared == ours == len(self.rows):
            return f"All {compared:,} rows are compared."
        return (
            f"{compared:,} rows are compared. Left out: {ours - compared:,} of the backtest's for "
            f"which you have no forecast, and {len(self.rows) - compared:,} of yours that are "
            "empty, or have another item, date or origin."
        )


def _finite(name: str) -> pl.Expr:
    number = pl.selectors.by_name(name).as_expr().cast(pl.Float64)
    return pl.when(number.is_finite()).then(number)


def _by_period(rows: pl.DataFrame, calendar: Calendar) -> tuple[pl.DataFrame, list[str]]:
    """Date rows as their periods are. Without an origin, they were made one period ahead."""
    days = rows["date"].unique().sort()
    periods = days.to_frame().select(calendar.dates()).to_series()
    period = calendar.period
    fit_months = (days.dt.day().n_unique() == 1) or (days == days.dt.month_end()).all()
    fit_weeks = days.dt.weekday().n_unique() == 1
    if (
        periods.is_duplicated().any()
        or (period == "month" and not fit_months)
        or (period == "week" and fit_months and not fit_weeks)
    ):
        theirs = PERIOD_OF[Frequency.detect(days).grain]
        raise InputError(
            f"The backtest is by {period}, but your forecasts have dates such as "
            f"{', '.join(map(str, days[:3]))}. Set the period to {theirs}, or date each "
            f"forecast by its {period}."
        )
    notices = []
    least_gap = days.to_frame().select(calendar.numbers().diff().min()).item()
    if least_gap and least_gap > 1:
        notices.append(
            f"The dates of your forecasts are at least {least_gap} {period}s apart, and each is "
            f"taken for one {period}. If they cover more than that, the comparison is wrong."
        )
    if period == "week" and len(off := days.filter(days != periods)):
        first, *_, last = calendar.days_in(off[0])
        notices.append(
            f"Your forecasts are not dated on a {periods[0]:%A}, as the weeks are. {off[0]} stands "
            f"for the week from {first} to {last}."
        )
    date = calendar.dates()
    one_before = date.dt.offset_by({"month": "-1mo", "week": "-1w", "day": "-1d"}[period])
    origin = calendar.dates(pl.col("origin")) if "origin" in rows.columns else one_before
    return rows.with_columns(date=date, origin=origin), notices


def _with_our_ids(theirs: pl.DataFrame, items: pl.DataFrame) -> pl.DataFrame:
    """Give their rows the ids of our `items`, or nulls.

    A lone id may be the product, the store or both together: whichever names the most items.
    """
    given = [mode for mode in SERIES if mode in theirs.columns]
    if not given:
        if len(items) > 1:
            raise InputError("The sales have several items. Give your forecasts a product column.")
        return theirs.join(items, how="cross")
    ids = theirs.select(given).unique()
    spellings = [items.columns]
    if len(items.columns) == len(SERIES) > len(given):
        spellings = [["product"], ["store"], list(SERIES), list(SERIES[::-1])]
    elif len(given) > len(items.columns):
        given = items.columns

    matches = []
    for is_loose in (False, True):
        for names in spellings:
            for separator in SEPARATORS if len(names) > len(given) else ["\t"]:
                ours = items.with_columns(_key(items[names], separator, is_loose))
                keyed = ids.rename(lambda mode: f"given_{mode}")
                keyed = keyed.with_columns(_key(ids[given], "\t", is_loose))
                matches.append(keyed.join(ours.filter(pl.col("key_").is_unique()), "key_"))
    best = max(matches, key=len).drop("key_")
    keys = [f"given_{mode}" for mode in ids.columns]
    theirs = theirs.rename({mode: f"given_{mode}" for mode in ids.columns})
    return theirs.join(best, keys, "left", maintain_order="left").drop(keys)


def _key(ids: pl.DataFrame, separator: str, is_loose: bool) -> pl.Series:
    """Join ids. Loosely, case and spacing do not count, nor zeros that a number would drop."""
    if is_loose:
        ids = pl.DataFrame(folded(column).str.replace(r"^0+(\d+)$", "${1}") for column in ids)
    return ids.select(key_=pl.concat_str(pl.all(), separator=separator)).to_series()


def _refuse_repeats(theirs: pl.DataFrame, keys: list[str]) -> None:
    repeats = theirs.select(keys).filter(pl.struct(keys).is_duplicated()).sort(keys)
    if len(repeats):
        raise InputError(
            f"{len(repeats):,} of your forecasts share their {', '.join(keys)} with another:\n"
            f"{list_rows(repeats.head(4))}\nKeep one of each. If they were made at different "
            "times, give each its origin: the last period of sales that it knew."
        )


def _nothing_in_common(ours: pl.DataFrame, theirs: pl.DataFrame) -> str:
    def described(rows: pl.DataFrame) -> str:
        example = list_rows(rows.select("^(store|product|date|origin)$").head(1))
        return f"run from {rows['date'].min()!s} to {rows['date'].max()!s}, such as\n{example}"

    return (
        f"None of your forecasts matches a row of the backtest. Yours {described(theirs)}\nThe "
        f"backtest's {described(ours)}\nThe ids, the date and the origin must agree. An origin is "
        "the last period of sales that a forecast knew: by default, the one before its date. If "
        "the sales have several stores, name the store too."
    )
