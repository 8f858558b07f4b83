"""Numbered weeks and periods as dates."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache
from itertools import accumulate
from typing import Literal

from dtrs_model.panel.calendar import MONTHS

Kind = Literal["week", "period"]
# The kind, the year, and the number within it.
Numbered = tuple[Kind, int, int]

_MARKS = {"week": "week|woche|semaine|semana|wk|kw|cw|w|s", "period": "periode?|per|p"}
_YEAR, _GAP = r"(?:fy\s*)?(?P<year>(?:19|20)\d\d|(?<=fy)\d\d)", r"[\s,./_-]*"
_QUARTER_WEEKS = (4, 4, 5)


@lru_cache(maxsize=2**14)
def numbered(text: str, kind: Kind | None = None) -> Numbered | None:
    """Read `2024-W05` or `P3 FY24`. Where the column's `kind` is known, `202405` will do."""
    for own in ("week", "period"):
        number = rf"(?:(?:{_MARKS[own]})\.?\s*){'?' * (own == kind)}0?(?P<number>\d\d?)"
        for pattern in (_YEAR + _GAP + number, number + _GAP.replace("*", "+") + _YEAR):
            if found := re.fullmatch(pattern, text.strip().lower()):
                year = int(found["year"])
                return own, year + 2000 * (year < 100), int(found["number"])
    return None


@dataclass(frozen=True)
class Years:
    """How a file numbers its years.

    Attributes:
        start: The first day of any one of them. Unset: ISO years, or January for twelve periods.
        thirteen: Whether a year has thirteen periods of four weeks.
        from_january: Whether weeks are counted as spreadsheets do, from Sunday to Saturday with
            week 1 holding the first of January.
    """

    start: date | None
    thirteen: bool
    from_january: bool

    @classmethod
    def of(cls, every: Collection[Numbered], start: date | None) -> "Years":
        weeks = [(year, number) for kind, year, number in every if kind == "week"]
        not_iso = any(number > date(year, 12, 28).isocalendar().week for year, number in weeks)
        thirteen = any(kind == "period" and number == 13 for kind, _, number in every)
        return cls(start, thirteen, not_iso and start is None)

    def day(self, kind: Kind, year: int, number: int) -> date | None:
        """Return the last day of a week or period, or the first of a period that is a month."""
        if not 1 <= number <= (54 if kind == "week" else 12 + self.thirteen):
            return None
        if kind == "week" and self.from_january:
            first = date(year, 1, 1)
            saturday = first + timedelta((5 - first.weekday()) % 7 + 7 * (number - 1))
            return min(saturday, date(year, 12, 31))
        if kind == "period" and self.by_months:
            return MONTHS.date_of(self._about(year), number - 1)
        lengths = [1] * 54 if kind == "week" else [4] * 13 if self.thirteen else _QUARTER_WEEKS * 4
        end, following = (
            self._first(year) + timedelta(weeks=list(accumulate(lengths))[number - 1]),
            self._first(year + 1),
        )
        if kind == "period" and number == len(lengths):
            end = following
        return end - timedelta(1) if end <= following else None

    @property
    def by_months(self) -> bool:
        return not self.thirteen and (self.start is None or self.start.day == 1)

    def note(self, kind: Kind) -> str:
        if kind == "week":
            reading = "weeks from the first of January" if self.from_january else "ISO weeks"
            reading = "weeks" if self.start else reading
        else:
            lengths = "four weeks" if self.thirteen else "4, 4 and 5 weeks"
            reading = "months" if self.by_months else f"periods of {lengths}"
        if self.start:
            return f"The numbered {kind}s are read as {reading}, with a year from {self.start}."
        return (
            f"The numbered {kind}s are read as {reading}, in years that start in January. If yours "
            "do not, give the first day of one as reading.year_start."
        )

    def _about(self, year: int) -> date:
        """A fiscal year is named after the calendar year that holds most of it."""
        start = self.start or date(year, 1, 1)
        return date(year - (start.month > 6), start.month, 1) + timedelta(start.day - 1)

    def _first(self, year: int) -> date:
        about, weekday = self._about(year), self.start.weekday() if self.start else 0
        return about + timedelta((weekday - about.weekday() + 3) % 7 - 3)
