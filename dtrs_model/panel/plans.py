"""What is done to a plan's rows wherever they come from: a file, or a table in memory."""

from collections.abc import Iterable, Mapping

import polars as pl

from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.spelling import respelled

# The further columns of a plan of options.
OPTION = "option"
FIXED_COST = "fixed_cost"
NO_CHANCES = "The column weight is not used: a row's weight is its chance, from 0 to 1."


def tidied(
    rows: pl.DataFrame, spellings: Mapping[str, Iterable[str]]
) -> tuple[pl.DataFrame, list[str]]:
    """Return the rows in the sales' `spellings`, and notices.

    A `weight` stays only if it is a chance. A column of that name may be kilograms.
    """
    rows, notices = respelled(rows, spellings)
    if "weight" not in rows.columns:
        return rows, notices
    weights = rows["weight"]
    if weights.dtype.is_numeric() and weights.is_between(0, 1).fill_null(False).all():
        return rows.cast({"weight": pl.Float64}), notices
    return rows.drop("weight"), [*notices, NO_CHANCES]


def with_weights(rows: pl.DataFrame) -> pl.DataFrame:
    """Take planned rows as certain, unless they have a `weight` of their own."""
    return rows if "weight" in rows.columns else rows.with_columns(weight=1.0)


def redated_notices(days: pl.Series, calendar: Calendar) -> list[str]:
    """Say in which week some planned `days` land. That is not plain from the day, as a month is."""
    if calendar.period != "week":
        return []
    off = days.filter(days.dt.weekday() - 1 != calendar.dated_on)
    if off.is_empty():
        return []
    first, *_, last = calendar.days_in(off[0])
    return [
        f"{len(off):,} planned row(s) are not dated on a {calendar.date_of(first):%A}, as the "
        f"weeks are. {off[0]} stands for the week from {first} to {last}."
    ]
