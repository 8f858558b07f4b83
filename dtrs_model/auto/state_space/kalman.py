"""Kalman filter and smoother for many series, in time linear in their rows.

A series is the sum of the first `DRIFTING` states, its season, and noise. The season is the state
of its month of the year or, for weeks and days, a weighted sum of the nearest months' states.
Each state decays by a fixed rate per period toward a stationary covariance `prior`. So the filter
keeps only `learnt`, the prior less the present covariance, and a gap of any length is one step.
The sixteen states are one SIMD vector.

`design` is each period's (periods, states) weights, and `seasons` its (periods, k) seasonal states.
"""

import numpy as np

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.compiling import kernel
from dtrs_model.common.simd import WIDTH, aligned_strip, filled, load, store, total

# A constant, a slow level, a passing swing, the other half of a damped trend, and twelve months.
CONSTANT, LEVEL, SWING, TREND = range(4)
DRIFTING, STATES = 4, WIDTH
# A value has stayed away if it is at least this share of a surprise off, on the same side.
STAYING = 0.5
# Series differ in scale. Their scales spread as if each had this many rows of the pooled scale.
SCALE_ROWS = 6.0


@kernel
def _filter(
    period: Ints,
    value: Floats,
    noise: Floats,
    design: Floats,
    seasons: Ints,
    decay: Floats,
    prior: Floats,
    limit: float,
    shares: Floats,
    work: Floats,
    steps: Floats,
    found: Floats,
) -> None:
    """Filter one series. `decay` is (gaps, states); a squared surprise may reach `limit` variances.

    A larger one is an outlier, or a jump in the level. `shares` has the share that is a jump: first
    if the values come back, and then by how many in a row have stayed away.

    Leaves `learnt` and then the last state in the (states + 1, states) `work`. For each value,
    `steps` gets its covariance with the states, and `found` its surprise and their variance.
    """
    for i in range(STATES + 1):
        store(work, i, filled(0.0))
    streak = 0
    for row in range(len(period)):
        gap = np.uint64(period[row] - period[max(row - 1, 0)])
        at, kept = np.uint64(period[row]), load(decay, gap)
        store(work, STATES, load(work, STATES) * kept)
        season = np.uint64(seasons[at, 0])
        share = design[at, season]
        step = load(prior, season) * filled(share)
        learnt = load(work, season) * filled(decay[gap, season] * share)
        for i in range(DRIFTING):
            step += load(prior, i)
            learnt += load(work, i) * filled(decay[gap, i])
        for n in range(1, seasons.shape[1]):
            season = np.uint64(seasons[at, n])
            step += load(prior, season) * filled(design[at, season])
            learnt += load(work, season) * filled(decay[gap, season] * design[at, season])
        store(steps, row, step - learnt * kept)
        surprise, variance = value[row], noise[row]
        for n in range(seasons.shape[1]):
            season = np.uint64(seasons[at, n])
            surprise -= work[STATES, season] * design[at, season]
            variance += steps[row, season] * design[at, season]
        for i in range(DRIFTING):
            surprise -= work[STATES, i]
            variance += steps[row, i]
        excess, jump = surprise**2 / limit - variance, 0.0
        if excess > 0:
            streak = streak + 1 if streak and surprise * found[row - 1, 0] > 0 else 1
            stayed, later = streak, row + 1
            while stayed < len(shares) - 1 and later < len(period):
                away = value[later] - total(load(work, STATES) * load(design, period[later]))
                if away / surprise < STAYING:
                    stayed = 0
                    break
                stayed, later = stayed + 1, later + 1
            jump = excess * shares[min(stayed, len(shares) - 1)]
            variance += excess
            steps[row, LEVEL] += jump
        else:
            streak = 0
        gain = load(steps, row) * filled(1 / variance)
        store(work, STATES, load(work, STATES) + gain * filled(surprise))
        for i in range(STATES):
            faded = load(work, i) * kept * filled(decay[gap, i])
            store(work, i, faded + gain * filled(steps[row, i]))
        if jump:
            work[LEVEL, LEVEL] -= jump
        found[row, 0], found[row, 1] = surprise, variance


@kernel
def surprises(
    starts: Ints,
    period: Ints,
    value: Floats,
    noise: Floats,
    design: Floats,
    seasons: Ints,
    decay: Floats,
    prior: Floats,
) -> tuple[Floats, Floats]:
    """Return each row's one-step error and its variance."""
    work, steps = aligned_strip(STATES + 1), aligned_strip(len(decay))
    found = np.empty((len(period), 2))
    for series in range(len(starts) - 1):
        a, b = starts[series], starts[series + 1]
        rows = period[a:b], value[a:b], noise[a:b], design, seasons
        _filter(*rows, decay, prior, np.inf, np.zeros(1), work, steps, found[a:b])
    return found[:, 0], found[:, 1]


@kernel
def smooth(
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
    """Smooth each series under every one of `priors`, and average by how well each foresaw it.

    `odds` are the priors' log odds, and `scale` the pooled mean square of standardised errors.

    Returns:
        Per row, the smoothed noise over its variance, and the standardised one-step error; and
        per series, the states at its last period.
    """
    work, steps = aligned_strip(STATES + 1), aligned_strip(len(decay))
    pulls, errors = np.zeros(len(period)), np.zeros(len(period))
    states, found = np.zeros((len(starts) - 1, STATES)), np.empty((len(decay), 2))
    for series in range(len(starts) - 1):
        a, b = starts[series], starts[series + 1]
        best, mass, limit = -np.inf, 0.0, limits[series]
        own = period[a:b], value[a:b], noise[a:b], design, seasons
        for n in range(len(priors)):
            _filter(*own, decay, priors[n], limit, shares, work, steps, found)
            rows, squares, evidence = SCALE_ROWS, 0.0, odds[n]
            for row in range(b - a):
                weight, variance = recency[a + row], found[row, 1]
                rows += weight
                squares += weight * found[row, 0] ** 2 / variance
                evidence -= weight * np.log(variance) / 2
            evidence -= rows * np.log1p(squares / scale / SCALE_ROWS) / 2
            # A running average, so that no prior's results need keeping.
            top = max(best, evidence)
            mass = mass * np.exp(best - top) + np.exp(evidence - top)
            best, share = top, np.exp(evidence - top) / mass

            mean, later = load(states, series), filled(0.0)
            store(states, series, mean + filled(share) * (load(work, STATES) - mean))
            for row in range(b - a - 1, -1, -1):
                at, surprise, inverse = a + row, found[row, 0], 1 / found[row, 1]
                pull = (surprise - total(load(steps, row) * later)) * inverse
                pulls[at] += share * (pull - pulls[at])
                errors[at] += share * (surprise * np.sqrt(inverse) - errors[at])
                later += filled(pull) * load(design, period[at])
                later *= load(decay, period[at] - period[max(at - 1, a)])
    return pulls, errors, states
