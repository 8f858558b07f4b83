"""Kalman filter and smoother for many series, in time linear in their rows.

A series is the sum of the first `DRIFTING` states, its season, and noise. The season is the state
of its month of the year or, for weeks and days, a weighted sum of the nearest months' states.
Each state decays by a fixed rate per period toward a stationary covariance `prior`. So the filter
keeps only `learnt`, the prior less the present covariance, and a gap of any length is one step.

Every series is filtered under several priors, four at a time in the lanes of a SIMD vector. They
share each row's bookkeeping, and only a triangle of the covariance is needed.

`design` is each period's (periods, states) weights, and `seasons` its (periods, k) seasonal states.
`decay` is (gaps, states): what is left of each state after a gap.
"""

from typing import Any

import numpy as np

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.compiling import kernel
from dtrs_model.common.simd import (
    LANES,
    aligned_lanes,
    any_above,
    filled4,
    load4,
    log,
    root,
    store,
    total,
)

# A constant, a slow level, a passing swing, the other half of a damped trend, and twelve months.
CONSTANT, LEVEL, SWING, TREND = range(4)
DRIFTING, STATES = 4, 16
# A value has stayed away if it is at least this share of a surprise off, on the same side.
STAYING = 0.5
# Series differ in scale. Their scales spread as if each had this many rows of the pooled scale.
SCALE_ROWS = 6.0


# The rows of the filter's table, after the lower triangle of `learnt`.
_MEAN, _DRIFT, _LAST_OUTLIER = (STATES * (STATES + n) for n in range(3))
_STREAK, _WORK = _LAST_OUTLIER + 1, _LAST_OUTLIER + 2
_PLACES = np.fromfunction(
    lambda i, j: STATES * np.maximum(i, j) + np.minimum(i, j), (STATES, STATES), dtype=np.intp
)
# What it finds for each value, after its covariance with the states.
_SURPRISE, _VARIANCE, _INVERSE, _FOUND = range(STATES, STATES + 4)

# Each series' start, and the rows' periods, values and noise, with `design` and `seasons`.
Rows = tuple[Ints, Ints, Floats, Floats, Floats, Ints]


def surprises(rows: Rows, decay: Floats, prior: Floats) -> tuple[Floats, Floats]:
    """Return each row's one-step error and its variance."""
    return _surprises(*rows, _in_lanes(decay[None])[0], _in_lanes(prior[None])[0])


def misfits(rows: Rows, shocks: Floats, decays: Floats, priors: Floats) -> Floats:
    """Filter under each of `priors`, with its decay, and its shock added to the noise.

    Return (2, priors, series): the sums of squared standardised errors, and of log variances.
    """
    lanes = map(_in_lanes, (shocks, decays, priors))
    return (
        _misfits(*rows, *lanes)
        .reshape(len(rows[0]) - 1, 2, -1)[..., : len(priors)]
        .transpose(1, 2, 0)
    )


def smooth(
    rows: Rows,
    recency: Floats,
    decay: Floats,
    priors: Floats,
    odds: Floats,
    limits: Floats,
    shares: Floats,
    scale: float,
) -> tuple[Floats, Floats, Floats]:
    """Smooth each series under every one of `priors`, and average by how well each foresaw it.

    `odds` are the priors' log odds, and `scale` the pooled mean square of standardised errors.
    A series' squared surprise may reach `limits` variances. A larger one is an outlier, or a jump
    in the level. `shares` has the share that is a jump: first if the values come back, and then by
    how many in a row have stayed away.

    Returns:
        Per row, the smoothed noise over its variance, and the standardised one-step error; and
        per series, the states at its last period.
    """
    lanes = _in_lanes(decay[None])[0], _in_lanes(priors)
    return _smooth(*rows, recency, *lanes, odds, limits, shares, scale)


def _in_lanes(values: Floats) -> Floats:
    """Turn (n, ...) into (groups, values, LANES). The last fills up any spare lanes."""
    filled = np.minimum(np.arange(-(-len(values) // LANES) * LANES), len(values) - 1)
    return np.ascontiguousarray(
        values[filled].reshape(len(filled) // LANES, LANES, -1).swapaxes(1, 2)
    )


@kernel
def _filter(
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
        store(work, _MEAN + i, filled4(0.0))
        store(work, _DRIFT + i, a + b + c + d)
        store(found, i, a + b + c + d)
    store(work, _LAST_OUTLIER, filled4(-2.0))
    for row in range(len(period)):
        # The row before has left the covariance with the drifting states. Add the season's.
        at, step = np.uint64(period[row]), row * _FOUND
        surprise, variance = filled4(value[row]), filled4(noise[row]) + load4(shock, 0)
        for n in range(seasons.shape[1]):
            season = np.uint64(seasons[at, n])
            share, first = filled4(design[at, season]), np.intp(season) * STATES
            surprise -= load4(work, _MEAN + np.intp(season)) * share
            for i in range(STATES):
                own = load4(prior, first + i) - load4(work, _PLACES[season, i])
                store(found, step + i, load4(found, step + i) + own * share)
        for n in range(seasons.shape[1]):
            season = np.uint64(seasons[at, n])
            variance += load4(found, step + np.intp(season)) * filled4(design[at, season])
        for i in range(DRIFTING):
            surprise -= load4(work, _MEAN + i)
            variance += load4(found, step + i)

        store(found, step + _SURPRISE, surprise)
        store(found, step + _VARIANCE, variance)
        if any_above(surprise * surprise, variance * filled4(limit)):
            _allow_for_outliers(row, period, value, design, limit, shares, work, found)
        inverse = filled4(1.0) / load4(found, step + _VARIANCE)
        store(found, step + _INVERSE, inverse)

        # Learn, and decay to the next row: four columns at a time, the drifting states' first.
        kept = STATES * (period[min(row + 1, len(period) - 1)] - period[row])
        a, b, c, d = _four(found, step, inverse)
        fading, pull = _four(decay, kept, filled4(1.0)), surprise * inverse
        for i in range(STATES):
            own, moved, n = load4(decay, kept + i), load4(found, step + i), i * STATES
            store(work, _MEAN + i, (load4(work, _MEAN + i) + moved * pull) * own)
            e = (load4(work, n) + moved * a) * fading[0] * own
            f = (load4(work, n + 1) + moved * b) * fading[1] * own
            g = (load4(work, n + 2) + moved * c) * fading[2] * own
            h = (load4(work, n + 3) + moved * d) * fading[3] * own
            _store_four(work, n, e, f, g, h)
            store(found, step + _FOUND + i, load4(work, _DRIFT + i) - ((e + f) + (g + h)))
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
    step = row * _FOUND
    for lane in range(LANES):
        surprise = found[step + _SURPRISE, lane]
        excess = surprise**2 / limit - found[step + _VARIANCE, lane]
        if excess <= 0:
            continue
        follows = work[_LAST_OUTLIER, lane] == row - 1
        again = follows and surprise * found[step - _FOUND + _SURPRISE, lane] > 0
        stayed, later = int(work[_STREAK, lane]) + 1 if again else 1, row + 1
        work[_LAST_OUTLIER, lane], work[_STREAK, lane] = row, stayed
        while stayed < len(shares) - 1 and later < len(period):
            away = value[later]
            for i in range(STATES):
                away -= work[_MEAN + i, lane] * design[np.uint64(period[later]), i]
            if away / surprise < STAYING:
                stayed = 0
                break
            stayed, later = stayed + 1, later + 1
        jump = excess * shares[min(stayed, len(shares) - 1)]
        found[step + _VARIANCE, lane] += excess
        found[step + LEVEL, lane] += jump
        work[LEVEL * STATES + LEVEL, lane] -= jump


@kernel
def _surprises(
    starts: Ints,
    period: Ints,
    value: Floats,
    noise: Floats,
    design: Floats,
    seasons: Ints,
    decay: Floats,
    prior: Floats,
) -> tuple[Floats, Floats]:
    work, found = aligned_lanes(_WORK), aligned_lanes((len(design) + 1) * _FOUND)
    errors, variances = np.empty(len(period)), np.empty(len(period))
    shock, shares = np.zeros((1, LANES)), np.zeros(1)
    for series in range(len(starts) - 1):
        a, b = starts[series], starts[series + 1]
        rows = period[a:b], value[a:b], noise[a:b], design, seasons
        _filter(*rows, shock, decay, prior, np.inf, shares, work, found)
        for row in range(b - a):
            errors[a + row] = found[row * _FOUND + _SURPRISE, 0]
            variances[a + row] = found[row * _FOUND + _VARIANCE, 0]
    return errors, variances


@kernel
def _misfits(
    starts: Ints,
    period: Ints,
    value: Floats,
    noise: Floats,
    design: Floats,
    seasons: Ints,
    shocks: Floats,
    decays: Floats,
    priors: Floats,
) -> Floats:
    work, found = aligned_lanes(_WORK), aligned_lanes((len(design) + 1) * _FOUND)
    sums, ones = np.empty((len(starts) - 1, 2, len(priors), LANES)), np.ones(len(design))
    for series in range(len(starts) - 1):
        a, b = starts[series], starts[series + 1]
        rows = period[a:b], value[a:b], noise[a:b], design, seasons
        for n in range(len(priors)):
            _filter(*rows, shocks[n], decays[n], priors[n], np.inf, ones, work, found)
            _sum_misfits(found, ones[: b - a], sums[series], n)
    return sums


@kernel
def _sum_misfits(found: Floats, weight: Floats, sums: Floats, group: int) -> None:
    """Put the weighted squares, and log variances, into the (2, groups, LANES) `sums`."""
    squares, logs = filled4(0.0), filled4(0.0)
    for row in range(len(weight)):
        step, counts = row * _FOUND, filled4(weight[row])
        surprise = load4(found, step + _SURPRISE)
        squares += counts * surprise * surprise * load4(found, step + _INVERSE)
        logs += counts * log(load4(found, step + _VARIANCE))
    store(sums, group, squares)
    store(sums, sums.shape[1] + group, logs)


@kernel
def _smooth(
    starts: Ints,
    period: Ints,
    value: Floats,
    noise: Floats,
    design: Floats,
    seasons: Ints,
    recency: Floats,
    decay: Floats,
    priors: Floats,
    odds: Floats,
    limits: Floats,
    shares: Floats,
    scale: float,
) -> tuple[Floats, Floats, Floats]:
    groups, shock, later = len(priors), np.zeros((1, LANES)), aligned_lanes(STATES)
    work = aligned_lanes(groups * _WORK).reshape(groups, _WORK, LANES)
    found = aligned_lanes(groups * (len(design) + 1) * _FOUND).reshape(groups, -1, LANES)
    pulls, errors = np.zeros(len(period)), np.zeros(len(period))
    states, sums = np.zeros((len(starts) - 1, STATES)), np.empty((2, groups, LANES))
    chances = np.zeros(groups * LANES)
    for series in range(len(starts) - 1):
        a, b = starts[series], starts[series + 1]
        own = period[a:b], value[a:b], noise[a:b], design, seasons
        for n in range(groups):
            _filter(*own, shock, decay, priors[n], limits[series], shares, work[n], found[n])
            _sum_misfits(found[n], recency[a:b], sums, n)
        rows, best = SCALE_ROWS + recency[a:b].sum(), -np.inf
        for prior in range(len(odds)):
            n, lane = divmod(prior, LANES)
            misfit = sums[1, n, lane] + rows * np.log1p(sums[0, n, lane] / scale / SCALE_ROWS)
            chances[prior] = odds[prior] - misfit / 2
            best = max(best, chances[prior])
        for prior in range(len(odds)):
            chances[prior] = np.exp(chances[prior] - best)

        for n in range(groups):
            chance, steps = load4(chances, n) / filled4(chances.sum()), found[n]
            for i in range(STATES):
                states[series, i] += total(chance * load4(work, n * _WORK + _MEAN + i))
                store(later, i, filled4(0.0))
            for at in range(b - 1, a - 1, -1):
                step, now = (at - a) * _FOUND, np.uint64(period[at])
                kept = STATES * (period[at] - period[max(at - 1, a)])
                surprise, inverse = load4(steps, step + _SURPRISE), load4(steps, step + _INVERSE)
                # Two sums, since one would wait on itself.
                pull, rest = surprise, filled4(0.0)
                for i in range(0, STATES, 2):
                    pull -= load4(steps, step + i) * load4(later, i)
                    rest += load4(steps, step + i + 1) * load4(later, i + 1)
                pull = (pull - rest) * inverse
                pulls[at] += total(chance * pull)
                errors[at] += total(chance * surprise * root(inverse))
                for i in range(STATES):
                    moved = load4(later, i) + pull * filled4(design[now, i])
                    store(later, i, moved * load4(decay, kept + i))
    return pulls, errors, states
