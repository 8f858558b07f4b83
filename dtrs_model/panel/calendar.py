"""Months, and how often a sales table reports."""

from collections import Counter
from dataclasses import dataclass, replace
from datetime import date, timedelta
from itertools import pairwise
from statistics import median_low
from typing import Literal

import polars as pl

Grain = Literal["daily", "weekly", "monthly"]

MONTH = pl.col("date").dt.month_start()
MONTH_NUMBER = pl.col("date").dt.year() * 12 + pl.col("date").dt.month().cast(pl.Int32) - 1
# A weekday with under this share of the commonest one's dates is not a trading day.
RARE_WEEKDAY = 0.2


def month_number(day: date) -> int:
    """Count months from January of year 0, so that the number modulo 12 is the season."""
    return day.year * 12 + day.month - 1


def month_start(number: int) -> date:
    return date(number // 12, number % 12 + 1, 1)


def add_months(day: date, months: int) -> date:
    return month_start(month_number(day) + months)


def iso_dates(text: pl.Expr, distinct: pl.Series) -> pl.Expr:
    """Parse ISO dates, with or without a time, and ISO months. Anything else becomes null.

    Each of the `distinct` values of `text` is parsed once, since patterns are slow row by row.
    """
    distinct = distinct.drop_nulls()
    days = distinct.str.replace(r"^(\d{4}-\d\d)$", "${1}-01")
    days = days.str.extract(r"^(\d{4}-\d\d-\d\d)(?:[T ]\d\d:\d\d.*)?$")
    parsed = days.str.to_date("%Y-%m-%d", strict=False)
    return text.replace_strict(distinct, parsed, default=None, return_dtype=pl.Date)


def doubt_about(months: list[date]) -> str | None:
    """Say why sorted `months` do not look like those of a monthly history, if they do not."""
    gaps = [month_number(later) - month_number(earlier) for earlier, later in pairwise(months)]
    if len(gaps) >= 3 and min(gaps) > 1:
        return (
            f"The sales have {len(months):,} months, all at least {min(gaps)} apart. Each would "
            "be read as one month's sales. Give daily, weekly or monthly figures."
        )
    if gaps and gaps[-1] > 12:
        return (
            f"The last month with sales, {months[-1]:%Y-%m}, comes {gaps[-1]:,} months after the "
            "one before, and forecasts would start from it. Correct its dates, or leave it out."
        )
    return None


@dataclass(frozen=True)
class Calendar:
    """The grain of a table, the weekdays (Monday is 0) that its lines fall on, and its extent."""

    grain: Grain
    weekdays: tuple[int, ...]
    first: date
    last: date

    @classmethod
    def detect(cls, dates: pl.Series, grain: Grain | None = None) -> "Calendar":
        """Tell the grain, unless given, from the typical gap between distinct dates."""
        days = dates.unique().sort()
        if grain is None:
            gap = median_low(days.diff().dt.total_days().drop_nulls().to_list() or [31])
            grain = "monthly" if gap >= 25 else "weekly" if gap >= 5 else "daily"
        counts = Counter(days.dt.weekday() - 1)
        ((commonest, most),) = counts.most_common(1)
        usual = [day for day in range(7) if counts[day] >= RARE_WEEKDAY * most]
        weekdays = {"monthly": [], "weekly": [commonest], "daily": usual}[grain]
        return cls(grain, tuple(weekdays), days[0], days[-1])

    def of_plan(self, dates: pl.Series) -> "Calendar":
        """Return a plan's own calendar where its `dates` show one, and else that of these sales."""
        days, own = dates.unique(), Calendar.detect(dates)
        weekdays, day = set(days.dt.weekday() - 1), days.dt.day()
        if own.grain == "daily" and self.grain != "daily":
            return own if len(own.weekdays) >= 5 else replace(own, weekdays=tuple(range(7)))
        if self.grain == "monthly" or (own.grain == "weekly" and len(weekdays) == 1):
            return own
        if own.grain == "monthly":
            # Dates a month apart may stand for months, or for lone days or weeks.
            on_edges = ((day == 1) | (days == days.dt.month_end())).all()
            lone = weekdays <= set(self.weekdays) and (self.grain == "weekly" or len(days) == 1)
            if on_edges or (day.n_unique() == 1 and not lone):
                return own
        return self

    def periods(self, month: date) -> list[date]:
        """Return the days of `month` on which lines are due."""
        days = (month + timedelta(n) for n in range((add_months(month, 1) - month).days))
        return [day for day in days if day.weekday() in self.weekdays]

    @property
    def incomplete_month(self) -> date | None:
        """The last month, if more lines are due in it. Monthly data cannot show this."""
        month = self.last.replace(day=1)
        return month if any(day > self.last for day in self.periods(month)) else None
