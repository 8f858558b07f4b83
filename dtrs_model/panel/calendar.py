"""What a period is: its number, its dates, its seasons, and how many make up a span of time."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats, Ints, numbered
from dtrs_model.storage.schema import stored

Period = Literal["month", "week", "day"]
Weekday = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
PERIODS: tuple[Period, ...] = get_args(Period)
WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)
# In months, which is how spans of time are given.
YEAR = 12

_DAYS = {"month": 365.25 / YEAR, "week": 7, "day": 1}
# A year of months, a quarter of weeks, and four weeks of days: the usual spans of a plan.
_HORIZONS = {"month": YEAR, "week": 13, "day": 28}
_MEAN_DAYS = np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
# NumPy and Polars count from 1970. Here day 0 is a Monday long ago, and month 0 a January.
_DAY_1970 = dt.date(1970, 1, 1).toordinal() - 1
_MONTH_1970 = 1970 * YEAR
# The Catmull-Rom spline: from powers of the fraction between two knots, to four knots' weights.
_SPLINE = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2
_DATE = pl.col("date")


@dataclass(frozen=True)
class Cycle:
    """A short season, such as the day of the week.

    Attributes:
        position: Each period's place in it.
        size: The number of places.
        window: The length, in periods, of a moving average that evens the season out.
    """

    position: Ints
    size: int
    window: int


@stored("calendar", "period", "week_start", "dated_on")
@dataclass(frozen=True)
class Calendar:
    """Months, weeks or days. Periods are numbered in order, and each is dated by one of its days.

    A month is dated by its first. A week runs from `week_start`, and is dated by its day
    `dated_on`. Monday is 0.
    """

    period: Period = "month"
    week_start: int = 0
    dated_on: int = 0

    def number(self, day: dt.date) -> int:
        """Return the number of the period that holds `day`."""
        if self.period == "month":
            return day.year * YEAR + day.month - 1
        return (day.toordinal() - 1 - self.week_start) // self._length

    def numbers(self, days: pl.Expr = _DATE) -> pl.Expr:
        """Like `number`, for a column of days."""
        if self.period == "month":
            return days.dt.year() * YEAR + days.dt.month().cast(pl.Int32) - 1
        return (days.cast(pl.Int32) + _DAY_1970 - self.week_start) // self._length

    def date(self, number: int) -> dt.date:
        """Return the date of the period with this number."""
        return self._starts(np.array(number)).item() + dt.timedelta(self._offset)

    def date_of(self, day: dt.date, later: int = 0) -> dt.date:
        """Return the date of the period that holds `day`, or of one that is `later`."""
        return self.date(self.number(day) + later)

    def dates(self, days: pl.Expr = _DATE) -> pl.Expr:
        """Return the date of the period that holds each of `days`."""
        if self.period == "month":
            return days.dt.month_start()
        first = self.numbers(days) * self._length + self.week_start
        return (first + self._offset - _DAY_1970).cast(pl.Date)

    def first_days(self, days: pl.Expr) -> pl.Expr:
        """Return the first day of the period that holds each of `days`."""
        return self.dates(days) - dt.timedelta(self._offset)

    def last_days(self, days: pl.Expr) -> pl.Expr:
        """Return the last day of the period that holds each of `days`."""
        if self.period == "month":
            return days.dt.month_end()
        return self.first_days(days) + dt.timedelta(self._length - 1)

    def last_day(self, day: dt.date) -> dt.date:
        """Return the last day of the period that holds `day`."""
        return self.days_in(day)[-1]

    def days_in(self, day: dt.date) -> list[dt.date]:
        """Return every day of the period that holds `day`."""
        return np.arange(*self._starts(self.number(day) + np.arange(2))).tolist()

    def dates_and_bits(self, days: np.ndarray) -> tuple[np.ndarray, Ints]:
        """Return the date of each day's period, and a bit for the day's place in it."""
        if self.period == "month":
            starts = days.astype("datetime64[M]").astype("datetime64[D]")
        else:
            starts = days - (days.astype(np.int64) + _DAY_1970 - self.week_start) % self._length
        return starts + self._offset, 1 << (days - starts).astype(np.uint32)

    @property
    def key_format(self) -> str:
        """The `strftime` format of `key`."""
        return "%Y-%m" if self.period == "month" else "%Y-%m-%d"

    def key(self, day: dt.date) -> str:
        """Name a period by its date: YYYY-MM for a month, and else YYYY-MM-DD."""
        return day.isoformat()[: 7 if self.period == "month" else 10]

    @property
    def adjective(self) -> str:
        """`monthly`, `weekly` or `daily`."""
        return "daily" if self.period == "day" else f"{self.period}ly"

    @property
    def days(self) -> float:
        """The days in an average period."""
        return _DAYS[self.period]

    @property
    def per_month(self) -> float:
        """The periods in an average month."""
        return _DAYS["month"] / self.days

    def span(self, months: float) -> int:
        """Return the number of periods that is nearest to a length of time."""
        return round(months * self.per_month)

    def months_in(self, periods: Ints) -> Ints:
        """Return the whole months in lengths of time that are given in `periods`."""
        if self.period == "month":
            return periods
        return (np.arange(periods.max(initial=0) + 1) / self.per_month).astype(np.int16)[periods]

    def graded(self, months: Sequence[float]) -> Floats:
        """Turn band edges from months into periods, as m^(log(periods in a year) / log(12)).

        One month becomes one period, and twelve months a year. So the bands of weeks and days tell
        short times apart too, as they would not if each edge kept its length.
        """
        return np.array(months) ** (np.log(self.span(YEAR)) / np.log(YEAR))

    @property
    def default_horizon(self) -> int:
        """The periods to forecast, unless the user says."""
        return _HORIZONS[self.period]

    @property
    def longest_horizon(self) -> int:
        """Far above real use, so that a mistyped horizon or date is refused at once."""
        return self.span(10 * YEAR)

    @property
    def season_length(self) -> int:
        """The periods in the strongest season: a week of days, and else a year."""
        return 7 if self.period == "day" else self.span(YEAR)

    @property
    def year_before(self) -> int:
        """How many periods back the like of a period lies, a year ago and on the same weekday."""
        return self.span(YEAR) // self.season_length * self.season_length

    def like_periods(self) -> Ints:
        """Return (cycles, 6) lags to three like periods each way: by date, weekday and season."""
        lengths = [_DAYS["month"] * YEAR / self.days, self.year_before, self.season_length]
        return np.unique(np.rint(np.outer(lengths, [-3, -2, -1, 1, 2, 3])).astype(int), axis=0)

    @property
    def around_holidays(self) -> range:
        """The periods, counted from a holiday's own, in which it may move sales."""
        return {"month": range(1), "week": range(-1, 2), "day": range(-3, 3)}[self.period]

    def at_least_weekly(self, last: dt.date) -> "Calendar":
        """Return a calendar whose periods compare with each other: for days, weeks up to `last`."""
        weeks = Calendar("week", (last.weekday() + 1) % 7, last.weekday())
        return weeks if self.period == "day" else self

    def weeks(self, dates: pl.Expr = _DATE) -> pl.Expr:
        """Return each period's length in weeks."""
        return (dates.dt.month_end().dt.day() if self.period == "month" else pl.lit(self.days)) / 7

    @property
    def season_name(self) -> str:
        """What `seasons` counts."""
        return "day_of_week" if self.period == "day" else "month_of_year"

    def seasons(self, dates: pl.Expr = _DATE) -> pl.Expr:
        """Return the time subgroup of each period, from 1: its `season_name`."""
        return dates.dt.weekday() if self.period == "day" else dates.dt.month()

    def in_months(self, numbers: Ints) -> Floats | Ints:
        """Return the middle of each period, on a scale where a month's middle is its number."""
        if self.period == "month":
            return numbers
        middle = self._starts(numbers) + self._length // 2
        month = middle.astype("datetime64[M]")
        first = month.astype("datetime64[D]")
        end = (month + 1).astype("datetime64[D]")
        fraction = ((middle - first).astype(int) + 0.5) / (end - first).astype(int)
        return month.astype(int) + _MONTH_1970 + fraction - 0.5

    def months_of_year(self, numbers: Ints) -> tuple[Ints, Floats]:
        """Return (periods, k) months of the year, and their weights in each period's season.

        Weeks and days lie on a smooth curve through the middles of the months. It goes by the
        date, so a 53rd week or a leap day shifts nothing.
        """
        if self.period == "month":
            return numbers[:, None] % YEAR, np.ones((len(numbers), 1))
        month, fraction = np.divmod(self.in_months(numbers), 1)
        around = (month.astype(int)[:, None] + np.arange(-1, 3)) % YEAR
        return around, fraction[:, None] ** np.arange(4) @ _SPLINE

    def year_basis(self, numbers: Ints) -> Floats:
        """Return `months_of_year` as (periods, 12) weights."""
        months, weights = self.months_of_year(numbers)
        basis = np.zeros((len(numbers), YEAR))
        np.put_along_axis(basis, months, weights, axis=1)
        return basis

    def short_cycles(self, numbers: Ints) -> dict[str, Cycle]:
        """Place weeks or days in the patterns that repeat within a month."""
        if self.period == "month":
            return {}
        middle = self._starts(numbers) + self._length // 2
        month = middle.astype("datetime64[M]")
        day = (middle - month).astype(int)
        if self.period == "week":
            return {"time_of_month": Cycle(day // 4, 8, 9)}
        # Counted back from the last day, which is 0. All days before the last three are 3.
        days_left = np.minimum((month + 1 - middle).astype(int) - 1, 3)
        return {
            "day_of_week": Cycle(numbers % 7, 7, 7),
            "end_of_month": Cycle(days_left, 4, 31),
            "time_of_month": Cycle(day, 31, 31),
        }

    def cycles(self, numbers: Ints) -> dict[str, Cycle]:
        """Return the `short_cycles`, and the time of year that model formats 4 to 6 have."""
        if self.period == "month":
            return {}
        middle = self._starts(numbers) + self._length // 2
        month = middle.astype("datetime64[M]")
        # Counted as in a leap year, so that a date keeps its place.
        firsts = np.append(0, np.ceil(_MEAN_DAYS).cumsum()).astype(int)
        day = firsts[month.astype(int) % YEAR] + (middle - month).astype(int)
        year = Cycle(day * 52 // 366, 52, 9) if self.period == "week" else Cycle(day, 366, 63)
        return self.short_cycles(numbers) | {"time_of_year": year}

    def first_day_numbers(self, numbers: Ints) -> Ints:
        """Return the first day of each period, as a number of the calendar by day."""
        return self._starts(numbers).astype(np.int64) + _DAY_1970

    def weekday_counts(self, numbers: Ints) -> Ints:
        """Return (periods, 7): how many Mondays to Sundays each has."""
        ends = self._starts(numbers), self._starts(numbers + 1)
        masks = np.eye(7, dtype=int)
        return np.column_stack([np.busday_count(*ends, weekmask=mask) for mask in masks])

    @property
    def has_trading_days(self) -> bool:
        """Whether like periods differ in their weekdays, as a month may have a fifth Friday."""
        return self.period == "month"

    def extra_weekdays(self, numbers: Ints) -> Floats:
        """Return (months, 7): each weekday's count, less its average in that month of the year."""
        months, place = numbered(numbers)
        return (self.weekday_counts(months) - _MEAN_DAYS[months % YEAR, None] / 7)[place]

    def lengths(self, numbers: Ints, weekdays: tuple[int, ...]) -> Floats:
        """Return each period's length relative to the average, counted in `weekdays`."""
        if not (weekdays and self.has_trading_days):
            return np.ones(len(numbers))
        counts = self.weekday_counts(numbers)[:, weekdays].sum(axis=1)
        return counts / (len(weekdays) * 365.25 / 7 / YEAR)

    @property
    def _length(self) -> int:
        """The days in a week or a day."""
        return 7 if self.period == "week" else 1

    @property
    def _offset(self) -> int:
        """The days from a period's start to its date."""
        return (self.dated_on - self.week_start) % 7

    def _starts(self, numbers: Ints) -> np.ndarray:
        """Return the first day of each period, as `datetime64`."""
        if self.period == "month":
            return (numbers - _MONTH_1970).astype("datetime64[M]").astype("datetime64[D]")
        return (numbers * self._length + self.week_start - _DAY_1970).astype("datetime64[D]")


MONTHS = Calendar("month")
DAYS = Calendar("day")
