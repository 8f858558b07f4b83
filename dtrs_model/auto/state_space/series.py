"""Many series in flat arrays, as the filter takes them."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from propcache import cached_property

from dtrs_model.auto.points import Points
from dtrs_model.auto.state_space.filter import FIRST_SEASON
from dtrs_model.auto.state_space.kalman import FilterInput
from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.panel.calendar import Calendar


@dataclass(frozen=True)
class Span:
    """A run of periods, from the number `first` to `last`."""

    calendar: Calendar
    first: int
    last: int

    def __len__(self) -> int:
        return self.last - self.first + 1

    @property
    def numbers(self) -> Ints:
        return np.arange(self.first, self.last + 1)

    @cached_property
    def design(self) -> tuple[Floats, Ints]:
        """The filter's (periods, states) `design`, and the seasonal states of each period."""
        months, _ = self.calendar.months_of_year(self.numbers)
        always_observed = np.ones((len(self), FIRST_SEASON))
        design = np.hstack([always_observed, self.calendar.year_basis(self.numbers)])
        return design, FIRST_SEASON + months


@dataclass(frozen=True)
class Series(Points):
    """Points with a `value` to filter. Their `period` counts from the start of `span`.

    `noise` is each value's variance, relative to a typical one's and without the shock.
    """

    value: Floats
    noise: Floats
    span: Span

    def blocks(self, points: int) -> list[slice]:
        """Divide the series into blocks of about so many `points`."""
        marks = np.append(np.arange(0, len(self.period), points), len(self.period))
        return [slice(*ends) for ends in pairwise(np.unique(self.starts.searchsorted(marks)))]

    def points_in(self, block: slice) -> slice:
        return slice(self.starts[block.start], self.starts[block.stop])

    def __getitem__(self, block: slice) -> "Series":
        """Return a `block` of the series. Its values and noise are views, and not copies."""
        points = self.points_in(block)
        starts = self.starts[block.start : block.stop + 1] - points.start
        return Series(
            starts, self.period[points], self.value[points], self.noise[points], self.span
        )

    def filter_input(self, shock: float) -> FilterInput:
        """Return the arrays for the filter, with the variance `shock` added to the noise."""
        design, seasons = self.span.design
        return self.starts, self.period, self.value, self.noise + shock, design, seasons
