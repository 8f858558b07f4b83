"""Sales summed over offers. A *point* is one period of one series, store or product."""

from dataclasses import dataclass

import numpy as np

from dtrs_model.common.arrays import Floats, Ints, distinct, gather, run_starts, sum_by
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import SERIES


@dataclass(frozen=True)
class Points:
    """Groups end to end, from their `starts`, and the point `of_row` in the history.

    Sales would follow `offset` if the group's level never moved.
    """

    starts: Ints
    period: Ints
    units: Floats
    offset: Floats
    of_row: Ints

    @classmethod
    def of_series(cls, history: History, offset: Floats) -> "Points":
        series = [history.codes[mode] for mode in SERIES]
        first = run_starts([*series, history.period])
        of_row = np.zeros(len(history), np.int32)
        of_row[first[1:]] = 1
        starts = np.append(first.searchsorted(run_starts(series)), len(first))
        units, due = (np.add.reduceat(each, first) for each in (history.units, offset))
        return cls(starts, history.period[first], units, due, of_row.cumsum(dtype=np.int32))

    @classmethod
    def of_members(cls, history: History, offset: Floats, mode: str) -> "Points":
        first, member = history.period.min(), history.codes[mode]
        span = int(history.origin - first) + 1
        keys, of_row = distinct([member, history.period - first], [int(member.max()) + 1, span])
        units, due = (sum_by(of_row, each).astype(np.float32) for each in (history.units, offset))
        starts = np.append(run_starts([keys // span]), len(keys))
        return cls(starts, (keys % span + first).astype(history.period.dtype), units, due, of_row)

    @property
    def lengths(self) -> Ints:
        return np.diff(self.starts)

    @property
    def group(self) -> Ints:
        return self.spread(np.arange(len(self.lengths), dtype=np.int32))

    def of_groups(self, groups: Ints) -> tuple[Ints, Ints]:
        """Return the points of some `groups`, and the place of each one's group among them."""
        first, lengths = self.starts[groups], self.starts[groups + 1] - self.starts[groups]
        place = np.arange(len(groups)).repeat(lengths)
        return np.arange(len(place)) + (first - lengths.cumsum() + lengths)[place], place

    def spread(self, by_group: np.ndarray) -> np.ndarray:
        return np.repeat(by_group, self.lengths)

    def totals(self, by_point: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_point, self.starts[:-1])

    def rows(self, by_point: np.ndarray) -> np.ndarray:
        return gather(by_point, self.of_row)

    def first_rows(self, points: Ints) -> Ints:
        """Return the first row of some points of series."""
        return self.of_row.searchsorted(points.astype(self.of_row.dtype))
