"""How far each point lies from its series' level of the year, and from its peers of the period."""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.points import Points
from dtrs_model.auto.weights import VOLUME_POWER
from dtrs_model.common.arrays import Floats, Ints, distinct, gather, sum_by
from dtrs_model.common.compiling import kernel
from dtrs_model.panel.history import History

# One series pulls its peers' shape no further than if it lay this far off, on the log scale.
LARGEST_PULL = 0.25
LEAST_PEERS = 3


@dataclass(frozen=True)
class Departures:
    """Log ratios by point. Unlike `unshared`, `own` ignores peers that are too few to tell."""

    own: Floats
    unshared: Floats

    @classmethod
    def of(cls, history: History, points: Points) -> "Departures":
        mean, usual = (points.totals(x) / points.lengths for x in (points.units, points.offset))
        floor = (np.minimum(0.5, mean / 4) + 0.03 * mean + 1e-9) / usual
        values = np.log(points.units / points.offset + points.spread(floor.astype(np.float32)))
        values -= _yearly_means(points.starts, points.period, values, history.calendar.year_before)
        first, period = points.first_rows(points.starts[:-1]), points.period - points.period.min()
        category = points.spread(history.codes.get("category", 0 * history.codes["store"])[first])
        _, cell = distinct([category, period], [int(category.max()) + 1, int(period.max()) + 1])
        weight = points.spread((mean**VOLUME_POWER + 1e-9).astype(np.float32))
        total = sum_by(cell, weight)
        shape = sum_by(cell, weight * values) / total
        for _ in range(3):
            pull = np.clip(values - gather(shape, cell, np.float32), -LARGEST_PULL, LARGEST_PULL)
            shape += sum_by(cell, weight * pull) / total
        trusted = shape * (sum_by(cell) >= LEAST_PEERS)
        return cls(*(values - gather(each, cell, np.float32) for each in (trusted, shape)))


@kernel
def _yearly_means(starts: Ints, period: Ints, values: Floats, year: int) -> Floats:
    """Return the mean over the year around each point, or over the nearest whole year."""
    means = np.empty_like(values)
    for series in range(len(starts) - 1):
        a, b = starts[series], starts[series + 1]
        first, end, total = a, a, 0.0
        for at in range(a, b):
            start = max(min(period[at] - year // 2, period[b - 1] - year + 1), period[a])
            while end < b and period[end] < start + year:
                total, end = total + values[end], end + 1
            while period[first] < start:
                total, first = total - values[first], first + 1
            means[at] = total / (end - first)
    return means
