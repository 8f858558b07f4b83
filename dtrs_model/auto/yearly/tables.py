"""Groups' sales as tables of years by places, from all sales down to single series.

A cell holds the log of a group's units over what was expected of it, less its level at the time:

    log((units + c) / (expected + c)) - moving mean of the same

So only what is sharp remains. The offset c keeps a zero finite, and gives the value 0 to a period
in which nothing was expected. Each grouping is set against what the coarser ones really sold. So a
product's table shows only how it differs from its category, and weather that moved all products is
no noise to it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.points import Points, group_by_period
from dtrs_model.auto.settings import AutoSettings
from dtrs_model.auto.yearly.grid import YearGrid
from dtrs_model.auto.yearly.smoothing import less_cycle, less_level
from dtrs_model.common.arrays import Bools, Floats, Ints, gather, spans, sum_by
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.grouping import Grouping, distinct_groupings
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import SERIES

# Tables are smoothed in blocks of about this many cells, which stay in the processor's cache.
_BLOCK_CELLS = 200_000


@dataclass(frozen=True)
class YearTable:
    """Some groups of one `grouping`, over whole years that end with the history.

    Attributes:
        codes: Those of a row of each group, by which its coarser groups are found.
        values: (groups, years, places) as the module says, and 0 where not `seen`.
        seen: (groups, years, places) whether the group had a row then.
        periods: (years, places) the period of each cell.
        offset: (groups,) c over the units of a mean period.
    """

    grouping: Grouping
    codes: dict[str, Ints]
    values: Floats
    seen: Bools
    periods: Ints
    offset: Floats

    def ratios(self, values: Floats) -> Floats:
        """Turn (groups, ...) `values` on the table's scale into ratios of units."""
        offset = self.offset.reshape(-1, *[1] * (values.ndim - 1))
        return (1 + offset) * np.exp(values) - offset


def year_tables(
    history: History,
    expected: Floats,
    groupings: Sequence[Sequence[str]],
    width: int,
    settings: AutoSettings,
) -> Iterator[YearTable]:
    """Yield a table for each of `groupings`, which go from coarse to fine.

    `expected` has the (rows,) units that the parts so far expect, up to a factor for each series.
    A level is the mean over a `width` of periods, which is odd.
    """
    tables = settings.yearly.tables
    grid = YearGrid.of(history.calendar, history.origin)
    periods = grid.periods(int(history.period.min()), history.origin)[-tables.years :]
    is_kept = history.period >= periods.min()
    history = history[is_kept]
    units, expected = _weighted(history, expected[is_kept], settings.weighting.volume_power)

    for grouping, group in distinct_groupings(history.codes, groupings):
        points, point_of_row = group_by_period(history, group)
        point_units = sum_by(point_of_row, units)
        point_expected = sum_by(point_of_row, expected)
        expected *= gather(point_units / (point_expected + 1e-30), point_of_row, np.float32)

        mean_units = sum_by(group, history.units) / points.lengths
        # A narrow group needs a second year to show anything that its peers do not.
        least_points = tables.least_points if is_broad(grouping) else grid.places + 1
        chosen = np.flatnonzero((points.lengths >= least_points) & (mean_units > 0))
        if not len(chosen):
            continue
        for_zeros = np.minimum(tables.offset_units / (mean_units + 1e-9), tables.slow_offset)
        offset = (tables.least_offset + for_zeros).astype(np.float32)
        shift = points.repeat(offset * points.means(point_units)) + 1e-30
        logs = np.log((point_units + shift) / (point_expected + shift))

        values, seen = _laid_out(points, logs, chosen, grid, periods)
        for block in spans(len(chosen), _BLOCK_CELLS // periods.size + 1):
            values[block] = _sharp(values[block], seen[block], periods, history.calendar, width)
        a_row = np.empty(len(grouping), np.intp)
        a_row[group] = np.arange(len(group))
        codes = history[a_row[chosen]].codes
        yield YearTable(grouping.only(chosen), codes, values, seen, periods, offset[chosen])


def is_broad(grouping: Grouping) -> bool:
    """Tell whether each group has all stores and several products, whose own deals average out."""
    return not set(grouping.names) & set(SERIES)


def _weighted(history: History, expected: Floats, volume_power: float) -> tuple[Floats, Floats]:
    """Scale `expected` to each series' sales, and weight both as the rows are weighted elsewhere.

    In plain sums, a best-seller's own deals would be those of its whole category.
    """
    _, series = Grouping.of(history.codes, SERIES)
    sold = sum_by(series, history.units)
    weight = (sold / sum_by(series) + 1e-9) ** (volume_power - 1)
    size = sold / sum_by(series, expected)
    return (
        history.units * gather(weight, series, np.float32),
        expected * gather(weight * size, series, np.float32),
    )


def _laid_out(
    points: Points, logs: Floats, groups: Ints, grid: YearGrid, periods: Ints
) -> tuple[Floats, Bools]:
    """Return the (groups, years, places) `logs` of some `groups`, and where they have any."""
    point, row = points.in_groups(groups)
    column = grid.count(points.period[point]) - grid.count(periods[0, 0])
    values = np.zeros((len(groups), periods.size), np.float32)
    seen = np.zeros(values.shape, bool)
    values[row, column] = logs[point]
    seen[row, column] = True
    return values.reshape(-1, *periods.shape), seen.reshape(-1, *periods.shape)


def _sharp(values: Floats, seen: Bools, periods: Ints, calendar: Calendar, width: int) -> Floats:
    """Take off each group's level, and its short cycles, such as the days of the week."""
    sharp = less_level(_filled(values, seen), seen, width)
    cycles = calendar.short_cycles(periods.ravel()).values()
    if not cycles:
        return sharp
    level = values - sharp
    for cycle in cycles:
        sharp = less_cycle(sharp, seen, cycle.position.reshape(periods.shape))
    # The cycles hid some peaks from the first estimate of the level.
    return less_level(_filled(level + sharp, seen), seen, width)


def _filled(values: Floats, seen: Bools) -> Floats:
    """Give each cell that was not `seen` the mean of its year, or else of its group."""
    sums = np.sum(values * seen, axis=2, keepdims=True)
    counts = seen.sum(axis=2, keepdims=True, dtype=np.float32)
    overall = sums.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
    return np.where(seen, values, (sums + overall) / (counts + 1))
