"""The Kalman filter of one series, in time linear in its rows.

A series is the sum of the first `DRIFTING` states, its season, and noise. The season is the state
of its month of the year or, for weeks and days, a weighted sum of the nearest months' states.
Each state decays by a fixed rate per period toward a stationary covariance `prior`. So the filter
keeps only `learnt`, the prior less the present covariance, and a gap of any length is one step.

It runs under four priors at once, in the lanes of a SIMD vector. They share each row's
bookkeeping, and only a triangle of the covariance is needed.

`design` is each period's (periods, states) weights, and `seasons` its (periods, k) seasonal states.
`decay` is (gaps, states): what is left of each state after a gap.
"""

from typing import Any

import numpy as np

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.compiling import kernel
from dtrs_model.common.simd import LANES, any_above, filled4, load4, store

# A constant, a slow level, a passing swing, the other half of a damped trend, and twelve months.
CONSTANT, LEVEL, SWING, TREND = range(4)
DRIFTING, STATES = 4, 16
# A value has stayed away if it is at least this share of a surprise off, on the same side.
STAYING = 0.5

# The rows of the filter's table, after the lower triangle of `learnt`.
MEAN, _DRIFT, _LAST_OUTLIER = (STATES * (STATES + n) for n in range(3))
_STREAK, WORK = _LAST_OUTLIER + 1, _LAST_OUTLIER + 2
_PLACES = np.fromfunction(
    lambda i, j: STATES * np.maximum(i, j) + np.minimum(i, j), (STATES, STATES), dtype=np.intp
)
# What it finds for each value, after its covariance with the states.
SURPRISE, VARIANCE, INVERSE, FOUND = range(STATES, STATES + 4)


@kernel
def filter_series(
    period: Ints,
    value: Floats,
    noise: Floats,
    design: Floats,
    seasons: Ints,
    shock: Floats,
    decay: Floats,
    prior: Floats,
    limit: float,
    shares: Floats,
    work: Floats,
    found: Floats,
) -> None:
    """Filter one series. `work` is left with its last state, and `found` with each value's rows."""
    for i in range(STATES):
        for j in range(i // 4 * 4 + 4):
            store(work, i * STATES + j, filled4(0.0))
        a, b, c, d = _four(prior, i * STATES, filled4(1.0))
        store(work, MEAN + i, filled4(0.0))
        store(work, _DRIFT + i, a + b + c + d)
        store(found, i, a + b + c + d)
    store(work, _LAST_OUTLIER, filled4(-2.0))
    for row in range(len(period)):
        # The row before has left the covariance with the drifting states. Add the season's.
        at, step = np.uint64(period[row]), row * FOUND
        surprise, variance = filled4(value[row]), filled4(noise[row]) + load4(shock, 0)
        for n in range(seasons.shape[1]):
            season = np.uint64(seasons[at, n])
            share, first = filled4(design[at, season]), np.intp(season) * STATES
            surprise -= load4(work, MEAN + np.intp(season)) * share
            for i in range(STATES):
                own = load4(prior, first + i) - load4(work, _PLACES[season, i])
                store(found, step + i, load4(found, step + i) + own * share)
        for n in range(seasons.shape[1]):
            season = np.uint64(seasons[at, n])
            variance += load4(found, step + np.intp(season)) * filled4(design[at, season])
        for i in range(DRIFTING):
            surprise -= load4(work, MEAN + i)
            variance += load4(found, step + i)

        store(found, step + SURPRISE, surprise)
        store(found, step + VARIANCE, variance)
        if any_above(surprise * surprise, variance * filled4(limit)):
            _allow_for_outliers(row, period, value, design, limit, shares, work, found)
        inverse = filled4(1.0) / load4(found, step + VARIANCE)
        store(found, step + INVERSE, inverse)

        # Learn, and decay to the next row: four columns at a time, the drifting states' first.
        kept = STATES * (period[min(row + 1, len(period) - 1)] - period[row])
        a, b, c, d = _four(found, step, inverse)
        fading, pull = _four(decay, kept, filled4(1.0)), surprise * inverse
        for i in range(STATES):
            own, moved, n = load4(decay, kept + i), load4(found, step + i), i * STATES
            store(work, MEAN + i, (load4(work, MEAN + i) + moved * pull) * own)
            e = (load4(work, n) + moved * a) * fading[0] * own
            f = (load4(work, n + 1) + moved * b) * fading[1] * own
            g = (load4(work, n + 2) + moved * c) * fading[2] * own
            h = (load4(work, n + 3) + moved * d) * fading[3] * own
            _store_four(work, n, e, f, g, h)
            store(found, step + FOUND + i, load4(work, _DRIFT + i) - ((e + f) + (g + h)))
        # All seasons decay alike.
        own = load4(decay, kept + DRIFTING) * load4(decay, kept + DRIFTING)
        for j in range(DRIFTING, STATES, 4):
            a, b, c, d = _four(found, step + j, inverse * own)
            for i in range(j, STATES):
                moved, n = load4(found, step + i), i * STATES + j
                e, f, g, h = _four(work, n, own)
                _store_four(work, n, e + moved * a, f + moved * b, g + moved * c, h + moved * d)


@kernel
def _four(table: Floats, row: int, times: Any) -> tuple[Any, Any, Any, Any]:
    a, b = load4(table, row) * times, load4(table, row + 1) * times
    return a, b, load4(table, row + 2) * times, load4(table, row + 3) * times


@kernel
def _store_four(table: Floats, row: int, a: Any, b: Any, c: Any, d: Any) -> None:
    store(table, row, a)
    store(table, row + 1, b)
    store(table, row + 2, c)
    store(table, row + 3, d)


@kernel
def _allow_for_outliers(
    row: int,
    period: Ints,
    value: Floats,
    design: Floats,
    limit: float,
    shares: Floats,
    work: Floats,
    found: Floats,
) -> None:
    """Widen the variance of a large surprise, and give the level its share as a jump."""
    step = row * FOUND
    for lane in range(LANES):
        surprise = found[step + SURPRISE, lane]
        excess = surprise**2 / limit - found[step + VARIANCE, lane]
        if excess <= 0:
            continue
        follows = work[_LAST_OUTLIER, lane] == row - 1
        again = follows and surprise * found[step - FOUND + SURPRISE, lane] > 0
        stayed, later = int(work[_STREAK, lane]) + 1 if again else 1, row + 1
        work[_LAST_OUTLIER, lane], work[_STREAK, lane] = row, stayed
        while stayed < len(shares) - 1 and later < len(period):
            away = value[later]
            for i in range(STATES):
                away -= work[MEAN + i, lane] * design[np.uint64(period[later]), i]
            if away / surprise < STAYING:
                stayed = 0
                break
            stayed, later = stayed + 1, later + 1
        jump = excess * shares[min(stayed, len(shares) - 1)]
        found[step + VARIANCE, lane] += excess
        found[step + LEVEL, lane] += jump
        work[LEVEL * STATES + LEVEL, lane] -= jump
