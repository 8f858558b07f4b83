"""The search for the best calendar: through every one if there are few, and else a local search.

The local search makes the best single flip until none gains. It then forces each option in turn to
flip, lets those near it in time settle, and keeps the outcome if that is better.
"""

from collections.abc import Iterator

import numpy as np

from dtrs_model.common.arrays import Bools, Ints
from dtrs_model.decisions.promotions.interactions import DealCalendar

# With up to so many options, every calendar is tried. Each one more doubles the time.
MOST_FOR_ALL = 12
# No more flips are forced once so many changes to cells have been looked at: some seconds' worth.
MOST_WORK = 100_000_000
# A gain must exceed this share of the worth of all cells, or else it is rounding.
LEAST_GAIN = 1e-10


class CalendarSearch:
    """Looks among the `allowed` options. `runs` is (options, periods): when each one runs."""

    def __init__(
        self, calendar: DealCalendar, runs: Bools, allowed: Bools, most: int | None
    ) -> None:
        self.calendar = calendar
        self.runs = runs
        self.allowed = allowed
        self.most = len(runs) if most is None else most
        self.least_gain = LEAST_GAIN * float(np.abs(calendar.cells.worth).sum())

    def best(self, count: int) -> list[Bools]:
        """Return up to `count` good choices, the best first."""
        options = np.flatnonzero(self.allowed).tolist()
        if len(options) > MOST_FOR_ALL:
            return [self._searched()]
        ranked = sorted(self._every_choice(options), key=lambda each: -each[0])
        return [chosen for _, chosen in ranked[:count]]

    def full_periods(self, chosen: Bools) -> Bools:
        return self.runs[chosen].sum(axis=0) >= self.most

    def _every_choice(self, options: list[int]) -> Iterator[tuple[float, Bools]]:
        """Yield the present choice, and each that adds some of the `options` to it."""
        calendar = self.calendar
        yield calendar.value, calendar.chosen.copy()
        for place, option in enumerate(options):
            if self._may_flip(range(option, option + 1))[0]:
                calendar.flip(option)
                yield from self._every_choice(options[place + 1 :])
                calendar.flip(option)

    def _searched(self) -> Bools:
        calendar = self.calendar
        everything = range(len(self.runs))
        self._settle(everything)
        before = -np.inf
        while calendar.value > before + self.least_gain:
            before = calendar.value
            others = np.flatnonzero(self.allowed & ~calendar.chosen)
            promising_first = others[np.argsort(-calendar.gains(everything)[others], kind="stable")]
            for option in (*np.flatnonzero(calendar.chosen), *promising_first):
                if calendar.work < MOST_WORK:
                    self._force(int(option))
            self._settle(everything)
        return calendar.chosen.copy()

    def _may_flip(self, options: range) -> Bools:
        calendar = self.calendar
        has_room = ~(self.runs[options] & self.full_periods(calendar.chosen)).any(axis=1)
        may_add = self.allowed[options] & has_room & ~calendar.are_overlapped(options)
        return may_add | calendar.chosen[options]

    def _settle(self, options: range, held: int | None = None) -> list[int]:
        """Flip the best of some `options`, but for one `held`, while any gains. Return those."""
        flips: list[int] = []
        while True:
            gains = np.where(self._may_flip(options), self.calendar.gains(options), 0)
            if held is not None:
                gains[held - options.start] = 0
            if gains.max() <= self.least_gain:
                return flips
            flips.append(options[int(gains.argmax())])
            self.calendar.flip(flips[-1])

    def _force(self, option: int) -> None:
        """Flip an option, after those in its way. Take all back unless the value ends higher."""
        calendar = self.calendar
        before = calendar.value
        is_added = not calendar.chosen[option]
        flips = self._make_room(option) if is_added else []
        if not is_added or self._gain(option) > 0:
            flips.append(option)
            calendar.flip(option)
            flips += self._settle(self._near(flips), held=option)
        if calendar.value <= before + self.least_gain:
            for each in reversed(flips):
                calendar.flip(each)

    def _make_room(self, option: int) -> list[int]:
        """Drop what overlaps with an option, and the least gainful in its full periods."""
        calendar = self.calendar
        dropped = calendar.overlapping(option)
        for each in dropped:
            calendar.flip(each)
        while (is_full := self.full_periods(calendar.chosen) & self.runs[option]).any():
            in_the_way: Ints = np.flatnonzero(calendar.chosen & self.runs[:, is_full].any(axis=1))
            dropped.append(max(in_the_way.tolist(), key=self._gain))
            calendar.flip(dropped[-1])
        return dropped

    def _gain(self, option: int) -> float:
        return float(self.calendar.gains(range(option, option + 1))[0])

    def _near(self, options: list[int]) -> range:
        """Return a range that has every option within a period of any of these."""
        periods = np.flatnonzero(self.runs[options].any(axis=0))
        is_near = self.runs[:, max(periods[0] - 1, 0) : periods[-1] + 2].any(axis=1)
        first, last = np.flatnonzero(is_near)[[0, -1]]
        return range(first, last + 1)
