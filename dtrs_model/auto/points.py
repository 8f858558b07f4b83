"""Many time series in flat arrays.

A *row* of a history is one offer in one period. A *point* is one period of one group, such as a
series, a store or a category, and sums the rows that fall in it. Each group's points lie together,
in order of time, and the groups lie end to end.
"""

from dataclasses import dataclass

import numpy as np
from propcache import cached_property

from dtrs_model.common.arrays import Floats, Ints, distinct, gather, run_starts, sum_by
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import SERIES


@dataclass(frozen=True)
class Points:
    """Where each group's points lie, and when. Subclasses add the values.

    Attributes:
        starts: (groups + 1,) group g has the points from starts[g] up to starts[g + 1].
        period: (points,) the period of each. A group may skip periods.
    """

    starts: Ints
    period: Ints

    @property
    def lengths(self) -> Ints:
        """The number of points in each group."""
        return np.diff(self.starts)

    @property
    def group(self) -> Ints:
        """The group of each point."""
        return self.repeat(np.arange(len(self.lengths), dtype=np.int32))

    def repeat(self, by_group: np.ndarray) -> np.ndarray:
        """Give each point its group's value."""
        return np.repeat(by_group, self.lengths, axis=0)

    def totals(self, by_point: np.ndarray) -> np.ndarray:
        """Sum each group's points."""
        return np.add.reduceat(by_point, self.starts[:-1])

    def means(self, by_point: np.ndarray) -> Floats:
        """Average each group's points."""
        return self.totals(by_point) / self.lengths

    def in_groups(self, groups: Ints) -> tuple[Ints, Ints]:
        """Return the points of some `groups`, and for each point its group's place among those."""
        first = self.starts[groups]
        lengths = self.starts[groups + 1] - first
        place = np.arange(len(groups)).repeat(lengths)
        first_in_result = lengths.cumsum() - lengths
        return np.arange(len(place)) + (first - first_in_result)[place], place

    def first_after(self, group: Ints, period: Ints) -> Ints:
        """Return each `group`'s first point after `period`, or the group's end if it has none."""
        first, span, keys = self._search_keys
        elapsed = np.clip(period - first, -1, span - 1)
        return np.searchsorted(keys, group.astype(np.int64) * span + elapsed, "right")

    @cached_property
    def _search_keys(self) -> tuple[int, int, Ints]:
        """The first period, the number of periods, and a rising key for each point."""
        first = int(self.period.min())
        span = int(self.period.max()) - first + 1
        return first, span, self.group.astype(np.int64) * span + (self.period - first)


def group_by_period(history: History, group: Ints) -> tuple[Points, Ints]:
    """Gather rows by their `group` and period. Return the points, and the point of each row.

    A group without rows is skipped, so the groups keep their numbers only if each has a row.
    """
    first = history.period.min()
    span = int(history.origin - first) + 1
    keys, point_of_row = distinct([group, history.period - first], [int(group.max()) + 1, span])
    starts = np.append(run_starts([keys // span]), len(keys))
    period = (keys % span + first).astype(history.period.dtype)
    return Points(starts, period), point_of_row


@dataclass(frozen=True)
class SalesPoints(Points):
    """A history's sales, summed by point.

    Attributes:
        units: (points,) what sold.
        expected: (points,) what the parts so far expect. Before the baseline is fitted, only its
            ratios within a group mean anything.
        of_row: (rows,) the point of each row of the history.
    """

    units: Floats
    expected: Floats
    of_row: Ints

    @classmethod
    def by_series(cls, history: History, expected: Floats) -> "SalesPoints":
        """Sum over each series' offers. The history is sorted that way, so this takes one pass."""
        series = [history.codes[mode] for mode in SERIES]
        first_rows = run_starts([*series, history.period])
        opens_a_point = np.zeros(len(history), np.int32)
        opens_a_point[first_rows[1:]] = 1
        return cls(
            starts=np.append(first_rows.searchsorted(run_starts(series)), len(first_rows)),
            period=history.period[first_rows],
            units=np.add.reduceat(history.units, first_rows),
            expected=np.add.reduceat(expected, first_rows),
            of_row=opens_a_point.cumsum(dtype=np.int32),
        )

    @classmethod
    def by_mode(cls, history: History, expected: Floats, mode: str) -> "SalesPoints":
        """Sum over all rows of each store, or of each product."""
        points, of_row = group_by_period(history, history.codes[mode])
        return cls(
            starts=points.starts,
            period=points.period,
            units=sum_by(of_row, history.units).astype(np.float32),
            expected=sum_by(of_row, expected).astype(np.float32),
            of_row=of_row,
        )

    def to_rows(self, by_point: np.ndarray) -> np.ndarray:
        """Give each row of the history its point's value."""
        return gather(by_point, self.of_row)

    def first_rows(self, points: Ints) -> Ints:
        """Return the first row of each of some `points`, which must have been made `by_series`."""
        return self.of_row.searchsorted(points.astype(self.of_row.dtype))
