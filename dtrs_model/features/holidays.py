"""A region's holidays, and the periods before and after them."""

import re
from dataclasses import dataclass
from datetime import date, timedelta
from difflib import get_close_matches
from functools import lru_cache

import numpy as np

from dtrs_model.common.arrays import Ints
from dtrs_model.common.errors import InputError
from dtrs_model.panel.calendar import Calendar
from dtrs_model.storage.schema import stored

# Whether a period is before, at or after any holiday, and the same for each by its name.
ANY_HOLIDAY = "any holiday"
HOLIDAY = "named holiday"
# An observed day further than this from a holiday belongs to another occurrence of it.
FURTHEST_MOVE = timedelta(14)
# People shop for Christmas and the New Year by their dates, wherever the law puts the day off.
NEVER_MOVED = ((12, 25), (12, 26), (1, 1))


def region_of(code: str) -> tuple[str, str | None]:
    """Return the country and subdivision of a code such as US or DE-BW."""
    from holidays import list_supported_countries  # Slow, and most runs have no use for it.

    countries = list_supported_countries()
    country, _, part = str(code).strip().replace("_", "-").partition("-")
    country = country.upper()
    parts = {name.upper(): name for name in countries.get(country, ())}
    if country not in countries or (part and part.upper() not in parts):
        codes = [f"{country}-{name}" for name in parts.values()] or list(countries)
        like = get_close_matches(str(code).upper(), codes, n=1)
        hint = f" Did you mean {like[0]}?" if like else ""
        raise InputError(f"holidays is {code!r}; use an ISO code such as US or DE-BW.{hint}")
    return country, parts.get(part.upper())


@stored("holidays", "names", "first", "holiday", "offset")
@dataclass(frozen=True)
class Holidays:
    """For each period from the number `first`, the nearest `holiday` and its `offset` from it.

    Both count from 1, and are 0 far from any. They are saved with a model, so that its forecasts do
    not change with a later list of holidays.
    """

    names: tuple[str, ...]
    first: int
    holiday: Ints
    offset: Ints

    @classmethod
    def of(
        cls, code: str, calendar: Calendar, first: int, last: int, kept: tuple[str, ...] = ()
    ) -> "Holidays":
        """Place the holidays of the periods `first` to `last`. `kept` names keep their codes."""
        days = holiday_dates(code, calendar, first, last)
        if calendar.period == "month":
            # One that keeps to its month is part of that month's season.
            days = {n: d for n, d in days.items() if len({day.month for day in d}) > 1}
        names = tuple(dict.fromkeys([*kept, *sorted(days)]))
        holiday, offset = np.zeros((2, last - first + 1), np.int16)
        offsets = calendar.around_holidays
        # The nearest is written last, and of two as near, the one to come.
        for shift in sorted(offsets, key=lambda shift: (-abs(shift), -shift)):
            for name in sorted(days, reverse=True):
                places = np.array([calendar.number(day) for day in days[name]]) + shift - first
                places = places[(places >= 0) & (places < len(holiday))]
                holiday[places] = names.index(name) + 1
                offset[places] = offsets.index(shift) + 1
        return cls(names, first, holiday, offset)

    def codes(self, period: Ints, calendar: Calendar) -> dict[str, Ints]:
        """Return the holiday covariates of rows in these periods. 0 stands for none."""
        named = (self.holiday - 1) * len(calendar.around_holidays) + self.offset
        place = period - self.first
        inside = (place >= 0) & (place < len(named))
        place = np.where(inside, place, 0)
        codes = {HOLIDAY: np.where(inside, np.maximum(named, 0)[place], 0)}
        # Holidays are alike in what they do to a day. Most weeks are near one or another.
        if calendar.period == "day":
            codes[ANY_HOLIDAY] = np.where(inside, self.offset.astype(np.int8)[place], 0)
        return codes

    def levels(self, calendar: Calendar) -> tuple[str, ...]:
        """Name the codes of `HOLIDAY`."""

        def named(name: str, shift: int) -> str:
            periods = f"{abs(shift)} {calendar.period}{'s' if abs(shift) > 1 else ''}"
            return f"{periods} {'before' if shift < 0 else 'after'} {name}" if shift else name

        return ("", *(named(n, shift) for n in self.names for shift in calendar.around_holidays))


def holiday_dates(code: str, calendar: Calendar, first: int, last: int) -> dict[str, list[date]]:
    """List by name a region's holidays in and around the periods `first` to `last`."""
    return _days(code, range(calendar.date(first).year - 1, calendar.date(last).year + 2))


@lru_cache(maxsize=16)
def _days(code: str, years: range) -> dict[str, list[date]]:
    """List the dates by name. Days such as Mother's Day are no public holidays, but move sales."""
    from holidays import country_holidays

    country, part = region_of(code)
    kinds = {"public", "unofficial"} & set(country_holidays(country).supported_categories)

    def by_name(observed: bool) -> dict[str, list[date]]:
        listed = country_holidays(
            country, part, years, observed=observed, language="en_US", categories=sorted(kinds)
        )
        dates: dict[str, list[date]] = {}
        for day, names in listed.items():
            for name in names.split("; "):
                dates.setdefault(re.sub(r" \(.*", "", name), []).append(day)
        return dates

    observed = by_name(observed=True)
    return {
        name: [_as_kept(day, observed.get(name, []), days) for day in days]
        for name, days in by_name(observed=False).items()
    }


def _as_kept(day: date, observed: list[date], nominal: list[date]) -> date:
    """Follow a holiday that is moved. One that only gains a day off in lieu keeps its own date."""
    if day in observed or (day.month, day.day) in NEVER_MOVED:
        return day
    moves = [moved - day for moved in observed if moved not in nominal]
    return day + min((m for m in moves if abs(m) <= FURTHEST_MOVE), key=abs, default=timedelta())
