"""Months, and how often a sales table reports."""

from dataclasses import dataclass
from datetime import date, timedelta
from statistics import median_low, mode
from typing import Literal

import polars as pl

Grain = Literal["daily", "weekly", "monthly"]

MONTH = pl.col("date").dt.month_start()
MONTH_NUMBER = pl.col("date").dt.year() * 12 + pl.col("date").dt.month().cast(pl.Int32) - 1


def month_number(day: date) -> int:
    """Count months from January of year 0, so that the number modulo 12 is the season."""
    return day.year * 12 + day.month - 1


def month_start(number: int) -> date:
    return date(number // 12, number % 12 + 1, 1)


def add_months(day: date, months: int) -> date:
    return month_start(month_number(day) + months)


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
        seen = (days.dt.weekday() - 1).to_list()
        weekdays = {"monthly": [], "weekly": [mode(seen)], "daily": sorted(set(seen))}[grain]
        return cls(grain, tuple(weekdays), days[0], days[-1])

    def periods(self, month: date) -> list[date]:
        """Return the days of `month` on which lines are due."""
        days = (month + timedelta(n) for n in range((add_months(month, 1) - month).days))
        return [day for day in days if day.weekday() in self.weekdays]

    @property
    def incomplete_month(self) -> date | None:
        """The last month, if more lines are due in it. Monthly data cannot show this."""
        month = self.last.replace(day=1)
        return month if any(day > self.last for day in self.periods(month)) else None
