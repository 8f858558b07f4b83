"""How often a sales table reports, and which periods it can be summed into."""

from collections import Counter
from dataclasses import dataclass, replace
from datetime import date, timedelta
from itertools import pairwise
from statistics import median_low
from typing import Literal

import polars as pl

from dtrs_model.common.errors import InputError
from dtrs_model.panel.calendar import PERIODS, WEEKDAYS, YEAR, Calendar, Period, Weekday

Grain = Literal["daily", "weekly", "monthly"]
PERIOD_OF: dict[Grain, Period] = {"daily": "day", "weekly": "week", "monthly": "month"}
# A weekday with under this share of the commonest one's dates is not a trading day, so that a few
# open Sundays before Christmas do not make a week of seven days. Set by judgement.
RARE_WEEKDAY = 0.2
# Typical gaps between dates, from which sales are weekly or monthly: a little under 7 and 28.
WEEKLY_GAP_DAYS = 5
MONTHLY_GAP_DAYS = 25


@dataclass(frozen=True)
class Frequency:
    """The grain of a table, the weekdays (Monday is 0) that its lines fall on, and its extent."""

    grain: Grain
    weekdays: tuple[int, ...]
    first: date
    last: date

    @classmethod
    def detect(cls, dates: pl.Series, grain: Grain | None = None) -> "Frequency":
        """Tell the grain, unless given, from the typical gap between distinct dates."""
        days = dates.unique().sort()
        if grain is None:
            grain = _grain_of(days)
        counts = Counter(days.dt.weekday() - 1)
        ((commonest, most),) = counts.most_common(1)
        usual = [day for day in range(7) if counts[day] >= RARE_WEEKDAY * most]
        weekdays = {"monthly": [], "weekly": [commonest], "daily": usual}[grain]
        return cls(grain, tuple(weekdays), days[0], days[-1])

    def of_plan(self, dates: pl.Series, period: Period = "month") -> "Frequency":
        """Return a plan's own frequency where its `dates` show one, and else that of the sales."""
        days = dates.unique()
        planned = Frequency.detect(dates)
        weekdays = set(days.dt.weekday() - 1)
        if period == "week" and len(weekdays) == 1:
            return Frequency.detect(dates, "weekly")
        if planned.grain == "daily" and self.grain != "daily":
            # A few planned days say nothing of the days on which the stores are open.
            shows_week = len(planned.weekdays) >= 5
            return planned if shows_week else replace(planned, weekdays=tuple(range(7)))
        if self.grain == "monthly" or (planned.grain == "weekly" and len(weekdays) == 1):
            return planned
        if planned.grain == "monthly":
            # Dates a month apart may stand for months, or for lone days or weeks.
            day = days.dt.day()
            on_edges = ((day == 1) | (days == days.dt.month_end())).all()
            lone = weekdays <= set(self.weekdays) and (self.grain == "weekly" or len(days) == 1)
            if on_edges or (day.n_unique() == 1 and not lone):
                return planned
        return self

    def is_finer_than(self, period: Period) -> bool:
        """Whether several lines make up one `period`, as days do a month."""
        return PERIODS.index(PERIOD_OF[self.grain]) > PERIODS.index(period)

    def is_coarser_than(self, period: Period) -> bool:
        """Whether a line covers several of `period`."""
        return PERIODS.index(PERIOD_OF[self.grain]) < PERIODS.index(period)

    def calendar(self, period: Period, week_start: Weekday | None = None) -> Calendar:
        """Return the calendar of these sales by `period`.

        Weekly sales keep their dates, and their weeks start on them unless `week_start` is given.
        """
        if self.is_coarser_than(period):
            raise InputError(
                f"The sales are {self.grain}, so they cannot be forecast by {period}. Give "
                f"{Calendar(period).adjective} sales, or use the period {PERIOD_OF[self.grain]}."
            )
        if period != "week":
            return Calendar(period)
        usual = self.weekdays[0] if self.grain == "weekly" else 0
        start = usual if week_start is None else WEEKDAYS.index(week_start)
        return Calendar(period, start, usual if self.grain == "weekly" else start)

    def placing(self, calendar: Calendar) -> Calendar:
        """Return the calendar that puts these lines into the periods of `calendar`.

        A weekly line that is dated a day early, as before a holiday, belongs to the nearest week.
        """
        if self.grain == "weekly" and calendar.period == "week":
            return replace(calendar, week_start=(calendar.dated_on - 3) % 7)
        return calendar

    def days_in(self, calendar: Calendar, period: date) -> list[date]:
        """Return the days of a `period` on which lines are expected."""
        return [day for day in calendar.days_in(period) if day.weekday() in self.weekdays]

    def days_after(self, calendar: Calendar, period: date) -> int:
        """Return how many days the lines go on for after a `period`. A week starts on its date."""
        if not self.is_finer_than(calendar.period):
            return 0
        last_day = self.last + timedelta(6 if self.grain == "weekly" else 0)
        return max((last_day - calendar.last_day(period)).days, 0)

    def incomplete(self, calendar: Calendar) -> date | None:
        """Return the last period, if it should have more lines. Only finer sales can show this."""
        if not self.is_finer_than(calendar.period):
            return None
        period = calendar.date_of(self.last)
        return period if any(day > self.last for day in self.days_in(calendar, period)) else None


def _grain_of(days: pl.Series) -> Grain:
    """Judge sorted, distinct days by their median gap. A single one is taken for a month."""
    gaps = days.diff().dt.total_days().drop_nulls().to_list()
    if not gaps or median_low(gaps) >= MONTHLY_GAP_DAYS:
        return "monthly"
    return "weekly" if median_low(gaps) >= WEEKLY_GAP_DAYS else "daily"


def iso_dates(text: pl.Expr, distinct: pl.Series) -> pl.Expr:
    """Parse ISO dates, with or without a time, and ISO months. Anything else becomes null.

    Each of the `distinct` values of `text` is parsed once, since patterns are slow row by row.
    """
    distinct = distinct.drop_nulls()
    days = distinct.str.replace(r"^(\d{4}-\d\d)$", "${1}-01")
    days = days.str.extract(r"^(\d{4}-\d\d-\d\d)(?:[T ]\d\d:\d\d.*)?$")
    parsed = days.str.to_date("%Y-%m-%d", strict=False)
    return text.replace_strict(distinct, parsed, default=None, return_dtype=pl.Date)


def gap_notice(dates: list[date], calendar: Calendar) -> str | None:
    """Say why the sorted `dates` of periods do not look like a history of them, if they do not."""
    gaps = [later - earlier for earlier, later in pairwise(map(calendar.number, dates))]
    period = calendar.period
    if len(gaps) >= 3 and min(gaps) > 1:
        return (
            f"The sales have {len(dates):,} {period}s, all at least {min(gaps)} apart. Each would "
            f"be read as one {period}'s sales. Give daily, weekly or monthly figures."
        )
    if gaps and gaps[-1] > calendar.span(YEAR):
        return (
            f"The last {period} with sales, {calendar.key(dates[-1])}, comes {gaps[-1]:,} "
            f"{period}s after the one before, and forecasts would start from it. Correct its "
            "dates, or leave it out."
        )
    return None
