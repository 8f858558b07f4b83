"""Many series in flat arrays, as the filter takes them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from dtrs_model.auto.state_space.filter import DRIFTING
from dtrs_model.auto.state_space.kalman import Rows
from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.panel.calendar import Calendar

BLOCK_ROWS = 100_000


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
        """The filter's `design` and `seasons`."""
        months, _ = self.calendar.months_of_year(self.numbers)
        weights = [np.ones((len(self), DRIFTING)), self.calendar.year_basis(self.numbers)]
        return np.hstack(weights), DRIFTING + months


@dataclass(frozen=True)
class Series:
    """Series end to end, by their `period` in `span`.

    `noise` is each row's relative variance, without the shock.
    """

    span: Span
    starts: Ints
    period: Ints
    value: Floats
    noise: Floats

    @property
    def lengths(self) -> Ints:
        return np.diff(self.starts)

    def blocks(self) -> list[slice]:
        """Divide the series into runs of about `BLOCK_ROWS` rows."""
        marks = np.append(np.arange(0, len(self.period), BLOCK_ROWS), len(self.period))
        return [slice(*ends) for ends in pairwise(np.unique(self.starts.searchsorted(marks)))]

    def rows(self, block: slice) -> slice:
        return slice(self.starts[block.start], self.starts[block.stop])

    def __getitem__(self, block: slice) -> "Series":
        rows, starts = self.rows(block), self.starts[block.start : block.stop + 1]
        return Series(
            self.span, starts - starts[0], self.period[rows], self.value[rows], self.noise[rows]
        )

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Give each row its series' value."""
        return np.repeat(values, self.lengths, axis=0)

    def totals(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts[:-1])

    def arrays(self, shock: float) -> Rows:
        """Return the rows as the filter takes them."""
        design, seasons = self.span.design
        return self.starts, self.period, self.value, self.noise + shock, design, seasons
