"""Which period of one year is like which of another. Like periods have the same *place*."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from dtrs_model.common.arrays import Ints
from dtrs_model.panel.calendar import YEAR, Calendar
from dtrs_model.storage.schema import stored

# A year has 52 weeks and a day and a quarter, which add up to a week in this many weeks.
WEEKS_BETWEEN_LEAPS = 292
# Shops keep many peaks to a week's number, and not to its date. So a week is matched with those a
# multiple of 52 weeks before it for this many weeks back, when they are nearly five days apart.
WEEKS_SINCE_LEAP = 195
DAYS_BETWEEN_LEAPS = 4 * 365 + 1
A_LEAP_DAY = date(2000, 2, 29)


@stored("year_grid", "places", "leap", "leap_every")
@dataclass(frozen=True)
class YearGrid:
    """Years of so many `places`.

    The period `leap` shares its place with the one before, as 29 February does with the 28th. So
    does every `leap_every`th period from it. With 0, none does.
    """

    places: int
    leap: int = 0
    leap_every: int = 0

    @classmethod
    def of(cls, calendar: Calendar, origin: int) -> "YearGrid":
        """Return the grid that best matches the year after `origin` with those before it."""
        if calendar.period == "day":
            return cls(365, calendar.number(A_LEAP_DAY), DAYS_BETWEEN_LEAPS)
        if calendar.period == "week":
            return cls(52, origin - WEEKS_SINCE_LEAP, WEEKS_BETWEEN_LEAPS)
        return cls(YEAR)

    def count(self, period: Ints) -> Ints:
        """Number the periods in order, except that a leap repeats the number before it."""
        since_leap = np.asarray(period, np.int64) - self.leap
        return since_leap - since_leap // self.leap_every if self.leap_every else since_leap

    def place(self, period: Ints) -> Ints:
        return self.count(period) % self.places

    def periods(self, first: int, last: int) -> Ints:
        """Return the (years, places) periods of the whole years up to `last` that hold `first`."""
        end = int(self.count(np.array(last))) + 1
        years = (end - 1 - int(self.count(np.array(first)))) // self.places + 1
        counts = np.arange(end - years * self.places, end)
        # Leaps are rare, so twice as many periods hold every count.
        candidates = np.arange(last - 2 * len(counts), last) + 1
        return candidates[self.count(candidates).searchsorted(counts)].reshape(years, -1)
