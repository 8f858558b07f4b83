"""Seasons finer than a month: the day of the week, the time of the month, and dates of the year.

Each series is set against its own moving average, and what is left is averaged by position in the
cycle. A period counts once, however many rows it has, so one odd day makes no season.
"""

import numpy as np

from dtrs_model.auto.state_space.series import Series
from dtrs_model.common.arrays import Floats
from dtrs_model.panel.calendar import Cycle

# A series needs this many values beyond the first of each position, or its noise is unknown.
LEAST_REPEATS = 6
# The spread of a series' effects borrows this many positions from that of all series.
PRIOR_POSITIONS = 7
# An effect this many standard errors from zero stands alone, as a closure on Christmas Day does.
CLEAR = 4


def fit_cycle(series: Series, cycle: Cycle, recency: Floats, importance: Floats) -> Floats:
    """Return (series, positions) shrunken effects. `recency` weighs each period of the span."""
    sums = (_sums(series[block], cycle, recency) for block in series.blocks())
    w, ww, wy, wyy = np.concatenate(list(sums), axis=1)
    seen = w > 0
    w, ww = np.where(seen, w, 1), np.where(seen, ww, 1)
    mean, count = wy / w, w**2 / ww
    squares, freedom = np.maximum(wyy - mean * wy, 0), w - ww / w + 1e-9 * w
    known = seen & ((count - 1).sum(axis=1, keepdims=True) >= LEAST_REPEATS)
    if not known.any():
        return np.zeros(w.shape, np.float32)
    noise = (squares.sum(axis=1) / freedom.sum(axis=1))[:, None] + 1e-9
    error = noise / count

    spread, positions = np.zeros((len(w), 1)), known.sum(axis=1, keepdims=True)
    for _ in range(8):
        # A few large effects must not vouch for all the small ones.
        excess = known * (np.minimum(mean**2, CLEAR**2 * (spread + error)) - error)
        weight = known * importance[:, None] / (spread + error) ** 2
        prior = PRIOR_POSITIONS * np.sum(weight * excess) / weight.sum()
        spread = np.maximum(excess.sum(axis=1, keepdims=True) + prior, 0)
        spread /= positions + PRIOR_POSITIONS
    own_error = np.maximum(error, squares / freedom / count)
    clear = (count > 1.5) * (1 - CLEAR**2 * own_error / (mean**2 + 1e-30))
    return (known * mean * np.maximum(spread / (spread + error), clear)).astype(np.float32)


def _sums(series: Series, cycle: Cycle, recency: Floats) -> Floats:
    """Return (4, series, positions) sums of w, w^2, wy and wy^2, for y less its moving average."""
    count, rows, reach = len(series.lengths), np.arange(len(series.value)), cycle.window // 2
    first = np.maximum(rows - reach, series.spread(series.starts[:-1]))
    end = np.minimum(rows + reach + 1, series.spread(series.starts[1:]))
    weight = 1 / series.noise
    weight /= series.spread(series.totals(weight) / series.lengths)
    sums, totals = (np.append(0, np.cumsum(each)) for each in (weight * series.value, weight))
    y = series.value - (sums[end] - sums[first]) / (totals[end] - totals[first] + 1e-9)
    w = weight * recency[series.period]
    cell = series.spread(np.arange(count)) * cycle.size + cycle.position[series.period]
    sums = np.array(
        [np.bincount(cell, x, count * cycle.size) for x in (w, w * w, w * y, w * y * y)]
    )
    return sums.reshape(4, count, cycle.size)
