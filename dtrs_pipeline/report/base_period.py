"""The past that a forecast is compared with."""

from dataclasses import dataclass
from datetime import date

from dtrs_model.panel.calendar import Calendar


@dataclass(frozen=True)
class BasePeriod:
    """The same periods a year before or, if the history lacks those, its last ones.

    Attributes:
        ahead: All periods of the forecast.
        dates: The past periods. They are compared with as many of the first `ahead`.
    """

    calendar: Calendar
    ahead: list[date]
    dates: list[date]
    is_last_year: bool

    @classmethod
    def of(cls, past: list[date], ahead: list[date], calendar: Calendar) -> "BasePeriod":
        first_year = ahead[: calendar.year_before]
        last_year = [calendar.date_of(day, -calendar.year_before) for day in first_year]
        if last_year[0] >= past[0]:
            return cls(calendar, ahead, last_year, is_last_year=True)
        return cls(calendar, ahead, past[-len(first_year) :], is_last_year=False)

    @property
    def compared(self) -> list[date]:
        """The periods of the forecast that have their like among `dates`."""
        return self.ahead[: len(self.dates)]

    @property
    def name(self) -> str:
        return "last year" if self.is_last_year else f"the last {self._length}"

    @property
    def part(self) -> str:
        """Name the part of the forecast that is compared, unless that is all of it."""
        return "" if self.compared == self.ahead else f"the first {self._length}"

    def ahead_within(self, first: date | None, last: date | None) -> list[date]:
        """Return the periods ahead that have a day from `first` to `last`. None is no end."""
        return [
            day
            for day, days in zip(self.ahead, map(self.calendar.days_in, self.ahead), strict=True)
            if (first or date.min) <= days[-1] and days[0] <= (last or date.max)
        ]

    @property
    def _length(self) -> str:
        period = self.calendar.period
        return f"{len(self.dates)} {period}s" if len(self.dates) > 1 else period
