"""Exponential smoothing of groups' sales, as it stood at any past origin.

With d the decay of a half-life, and k the number of points back from the origin:

    smoothed ratio = sum(d**k * units) / sum(d**k * expected)
"""

from dataclasses import dataclass

import numpy as np
from propcache import cached_property

from dtrs_model.auto.points import Points
from dtrs_model.common.arrays import Floats, Ints, lexical_order
from dtrs_model.common.compiling import kernel
from dtrs_model.panel.calendar import Calendar

# In months (graded). They span about one period to a year, and the trees choose among them.
HALF_LIVES = (0.8, 1.4, 2.2, 3.5, 6, 12)
LATEST, SHORT, RECENT, MEDIUM, LONG, LONGEST = range(len(HALF_LIVES))
# A level is mostly the MEDIUM ratio. A little of the LONGEST, and a floor, leave a series that has
# stopped something for the trees to multiply, should it return.
MEDIUM_SHARE, LONGEST_SHARE, LEVEL_FLOOR = 0.97, 0.03, 0.01
WEEK = 7
_STATISTICS = 6


@dataclass(frozen=True)
class Smoothed:
    """Some groups, each at an origin. One that had no point by then has NaN throughout.

    Attributes:
        ratios: (groups, half-lives) the smoothed ratios.
        statistics: (groups, 6) the recent and the long-run share of zeros, the mean relative error,
            the points so far, and the periods since the last point and since the last sale.
        weekdays: (groups, 7) each day of the week's ratio to the level.
    """

    ratios: Floats
    statistics: Floats
    weekdays: Floats

    @cached_property
    def level(self) -> Floats:
        return _level(self.ratios[:, MEDIUM], self.ratios[:, LONGEST])

    def over_level(self, *half_lives: int) -> list[Floats]:
        return [self.ratios[:, half_life] / self.level for half_life in half_lives]


class Smoother:
    """Smooths ratios over some `points`, for each `group` up to its `origin`."""

    def __init__(self, points: Points, group: Ints, origin: Ints, calendar: Calendar) -> None:
        self._count = len(group)
        self._points = points.group, points.period.astype(np.int64)
        self._decay = 0.5 ** (1 / calendar.graded(HALF_LIVES))
        last_point = points.first_after(group, origin) - 1
        answerable = np.flatnonzero(last_point >= points.starts[group])
        # One pass over the points answers all queries, in the order of their last points.
        queries = answerable[lexical_order([last_point[answerable]])]
        self._queries = queries, last_point[queries], origin[queries].astype(np.int64)

    def smooth(self, units: Floats, expected: Floats) -> Smoothed:
        """Smooth the ratio of the (points,) `units` to those `expected`."""
        results = np.full((self._count, len(HALF_LIVES) + _STATISTICS + WEEK), np.nan, np.float32)
        _smooth(*self._points, units, expected, self._decay, *self._queries, results)
        return Smoothed(*np.split(results, [len(HALF_LIVES), -WEEK], axis=1))


@kernel
def _level(medium: Floats, longest: Floats) -> Floats:
    return MEDIUM_SHARE * medium + LONGEST_SHARE * longest + LEVEL_FLOOR


@kernel
def _smooth(
    group: Ints,
    period: Ints,
    units: Floats,
    expected: Floats,
    decay: Floats,
    result_rows: Ints,
    last_points: Ints,
    origins: Ints,
    results: Floats,
) -> None:
    """Fill in `results`. `result_rows`, `last_points` and `origins` are by query."""
    half_lives = len(decay)
    weekly_decay = decay[LONG] ** WEEK
    # Decayed sums, by half-life and by day of the week.
    sums = np.zeros((4, half_lives))
    unit_sums, expected_sums, point_counts, zero_counts = sums
    weekday_sums = np.zeros((2, WEEK))
    weekday_units, weekday_expected = weekday_sums
    error_sum = 0.0
    points_seen = 0
    last_sale = 0
    level = 1.0
    query = 0
    for point in range(len(group)):
        sold = units[point]
        if point == 0 or group[point] != group[point - 1]:
            sums[:] = 0
            weekday_sums[:] = 0
            error_sum = 0.0
            points_seen = 0
            last_sale = period[point] - 1
            level = sold / expected[point]

        forecast = level * expected[point]
        relative_error = abs(sold - forecast) / (abs(sold) + abs(forecast) + 1e-9)
        error_sum = decay[LONG] * error_sum + relative_error
        for n in range(half_lives):
            unit_sums[n] = decay[n] * unit_sums[n] + sold
            expected_sums[n] = decay[n] * expected_sums[n] + expected[point]
            point_counts[n] = decay[n] * point_counts[n] + 1
            zero_counts[n] = decay[n] * zero_counts[n] + (sold <= 0)
        level = _level(
            unit_sums[MEDIUM] / expected_sums[MEDIUM], unit_sums[LONGEST] / expected_sums[LONGEST]
        )
        day = period[point] % WEEK
        weekday_units[day] = weekly_decay * weekday_units[day] + sold
        weekday_expected[day] = weekly_decay * weekday_expected[day] + level * expected[point]
        points_seen += 1
        if sold > 0:
            last_sale = period[point]

        while query < len(last_points) and last_points[query] == point:
            result = results[result_rows[query]]
            for n in range(half_lives):
                result[n] = unit_sums[n] / expected_sums[n]
            result[half_lives] = zero_counts[RECENT] / point_counts[RECENT]
            result[half_lives + 1] = zero_counts[LONGEST] / point_counts[LONGEST]
            result[half_lives + 2] = error_sum / point_counts[LONG]
            result[half_lives + 3] = points_seen
            result[half_lives + 4] = origins[query] - period[point]
            result[half_lives + 5] = origins[query] - last_sale
            for n in range(WEEK):
                result[half_lives + _STATISTICS + n] = weekday_units[n] / weekday_expected[n]
            query += 1
