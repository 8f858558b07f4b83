"""Exponential smoothing of groups' sales, as it stood in any past period."""

from dataclasses import dataclass

import numpy as np

from dtrs_model.common.arrays import Floats, Ints, distinct, sum_by
from dtrs_model.common.compiling import kernel
from dtrs_model.panel.history import History

# In months, and shorter for shorter periods.
HALF_LIVES = (0.8, 1.4, 2.2, 3.5, 6, 12)
LAST, SHORT, RECENT, LEVEL, LONG, LASTING = range(len(HALF_LIVES))
WEEK, TRAITS = 7, 6


@dataclass(frozen=True)
class State:
    """Groups at some origins, with NaN for one that had no period by then.

    Attributes:
        ratios: (groups, half-lives) smoothed ratios.
        traits: (groups, 6) the recent and the lasting share of zeros, the size of errors, the
            periods seen, and those since the last and since the last sale.
        weekdays: (groups, 7) each day of the week's ratio to the level.
    """

    ratios: Floats
    traits: Floats
    weekdays: Floats

    @property
    def level(self) -> Floats:
        return _level(self.ratios[:, LEVEL], self.ratios[:, LASTING])

    def over_level(self, *half_lives: int) -> list[Floats]:
        return [self.ratios[:, each] / self.level for each in half_lives]


class Periods:
    """The periods in which each group has rows in `history`. One group's period is a *point*."""

    def __init__(self, history: History, group: Ints) -> None:
        self.first, self.span = int(history.period.min()), int(np.ptp(history.period)) + 1
        sizes = [int(group.max()) + 1, self.span]
        self.keys, self.point = distinct([group, history.period - self.first], sizes)
        self.fading = 0.5 ** (1 / history.calendar.graded(HALF_LIVES))

    def sums(self, *values: Floats) -> list[Floats]:
        return [sum_by(self.point, each) for each in values]

    def up_to(self, group: Ints, period: Ints) -> Ints:
        """Count the points before each `group`, and its own up to `period`."""
        offset = np.clip(period - self.first, -1, self.span - 1)
        return np.searchsorted(self.keys, group.astype(np.int64) * self.span + offset, "right")

    def smoothed(self, sums: list[Floats], group: Ints, origin: Ints) -> State:
        """Smooth the ratio of two `sums` by point, from each group's periods up to `origin`."""
        point = self.up_to(group, origin) - 1
        seen = np.flatnonzero((point >= 0) & (self.keys[point] // self.span == group))
        places = seen[np.argsort(point[seen], kind="stable")]
        found = np.full((len(group), len(HALF_LIVES) + TRAITS + WEEK), np.nan, np.float32)
        series, period = np.divmod(self.keys, self.span)
        asked = (places, point[places], origin[places].astype(np.int64))
        _smooth(series, period + self.first, *sums, self.fading, *asked, found)
        return State(*np.split(found, [len(HALF_LIVES), -WEEK], axis=1))


@kernel
def _level(usual: Floats, lasting: Floats) -> Floats:
    """A series that has stopped keeps a little of its lasting level, to which it may return."""
    return 0.97 * usual + 0.03 * lasting + 0.01


@kernel
def _smooth(
    group: Ints,
    period: Ints,
    units: Floats,
    expected: Floats,
    fading: Floats,
    places: Ints,
    points: Ints,
    origins: Ints,
    found: Floats,
) -> None:
    count, query = len(fading), 0
    sold, due, rows, zeros = np.zeros((4, count))
    by_day, due_by_day = np.zeros((2, WEEK))
    error, seen, last_sale, level, kept = 0.0, 0, 0, 1.0, fading[LONG] ** WEEK
    for point in range(len(group)):
        y, day = units[point], period[point] % WEEK
        if point == 0 or group[point] != group[point - 1]:
            sold[:], due[:], rows[:], zeros[:], by_day[:], due_by_day[:] = 0, 0, 0, 0, 0, 0
            error, seen, last_sale, level = 0.0, 0, period[point] - 1, y / expected[point]
        mean = level * expected[point]
        error = fading[LONG] * error + abs(y - mean) / (abs(y) + abs(mean) + 1e-9)
        for n in range(count):
            sold[n], due[n] = fading[n] * sold[n] + y, fading[n] * due[n] + expected[point]
            rows[n], zeros[n] = fading[n] * rows[n] + 1, fading[n] * zeros[n] + (y <= 0)
        level = _level(sold[LEVEL] / due[LEVEL], sold[LASTING] / due[LASTING])
        by_day[day] = kept * by_day[day] + y
        due_by_day[day] = kept * due_by_day[day] + level * expected[point]
        seen, last_sale = seen + 1, period[point] if y > 0 else last_sale
        while query < len(points) and points[query] == point:
            own = found[places[query]]
            for n in range(count):
                own[n] = sold[n] / due[n]
            own[count], own[count + 1] = zeros[RECENT] / rows[RECENT], zeros[-1] / rows[-1]
            own[count + 2], own[count + 3] = error / rows[LONG], seen
            own[count + 4], own[count + 5] = (
                origins[query] - period[point],
                origins[query] - last_sale,
            )
            for n in range(WEEK):
                own[count + TRAITS + n] = by_day[n] / due_by_day[n]
            query += 1
