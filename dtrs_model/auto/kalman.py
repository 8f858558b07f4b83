"""Kalman filter and smoother for many short monthly series, in time linear in their rows.

A series is the sum of the first `DRIFTING` states, the state of its month of the year, and noise.
Each state decays by a fixed rate per month toward a stationary covariance `prior`. So the filter
keeps only `learnt`, the prior less the present covariance, and a gap of any length is one step.
"""

import numpy as np
from numba import njit

from dtrs_model.arrays import Floats, Ints

# A constant, a slow level, a passing swing, the other half of a damped trend, and twelve months.
CONSTANT, LEVEL, SWING, TREND = range(4)
DRIFTING, STATES = 4, 16
# Of a surprise too large for the model, this share may be a lasting jump. The rest is an outlier.
JUMP_SHARE = 0.15
# Series differ in scale. Their scales spread as if each had this many rows of the pooled scale.
SCALE_ROWS = 6.0

kernel = njit(nogil=True, cache=True, fastmath={"contract", "reassoc"}, error_model="numpy")


@kernel
def _filter(
    month: Ints,
    value: Floats,
    noise: Floats,
    decay: Floats,
    prior: Floats,
    limit: float,
    work: Floats,
    steps: Floats,
) -> None:
    """Filter one series. `decay` is (gaps, states); a squared surprise may reach `limit` variances.

    Leaves `learnt` and then the last state in the (states + 1, states) `work`. Each row of
    `steps` gets the covariance of the states with that value, its surprise and their variance.
    """
    for i in range(STATES + 1):
        for j in range(STATES):
            work[i, j] = 0.0
    for row in range(len(month)):
        gap, season = month[row] - month[max(row - 1, 0)], DRIFTING + month[row] % 12
        for j in range(STATES):
            work[STATES, j] *= decay[gap, j]
            total = prior[season, j] - work[season, j] * decay[gap, season] * decay[gap, j]
            for i in range(DRIFTING):
                total += prior[i, j] - work[i, j] * decay[gap, i] * decay[gap, j]
            steps[row, j] = total
        surprise, variance = value[row] - work[STATES, season], noise[row] + steps[row, season]
        for i in range(DRIFTING):
            surprise -= work[STATES, i]
            variance += steps[row, i]
        excess = max(surprise**2 / limit - variance, 0.0)
        variance += excess
        steps[row, LEVEL] += JUMP_SHARE * excess
        inverse = 1 / variance
        for i in range(STATES):
            gain, kept = steps[row, i] * inverse, decay[gap, i]
            work[STATES, i] += gain * surprise
            for j in range(STATES):
                work[i, j] = work[i, j] * kept * decay[gap, j] + gain * steps[row, j]
        work[LEVEL, LEVEL] -= JUMP_SHARE * excess
        steps[row, STATES], steps[row, STATES + 1] = surprise, variance


@kernel
def surprises(
    starts: Ints, month: Ints, value: Floats, noise: Floats, decay: Floats, prior: Floats
) -> tuple[Floats, Floats]:
    """Return each row's one-step error and its variance."""
    work, steps = np.empty((STATES + 1, STATES)), np.empty((len(decay), STATES + 2))
    errors, variances = np.empty(len(month)), np.empty(len(month))
    for series in range(len(starts) - 1):
        a, b = starts[series], starts[series + 1]
        _filter(month[a:b], value[a:b], noise[a:b], decay, prior, np.inf, work, steps)
        for row in range(b - a):
            errors[a + row], variances[a + row] = steps[row, STATES], steps[row, STATES + 1]
    return errors, variances


@kernel
def smooth(
    starts: Ints,
    month: Ints,
    value: Floats,
    noise: Floats,
    recency: Floats,
    decay: Floats,
    priors: Floats,
    odds: Floats,
    limits: Floats,
    scale: float,
) -> tuple[Floats, Floats, Floats]:
    """Smooth each series under every one of `priors`, and average by how well each foresaw it.

    `odds` are the priors' log odds, and `scale` the pooled mean square of standardised errors.

    Returns:
        Per row, the smoothed noise over its variance, and the standardised one-step error; and
        per series, the states at its last month.
    """
    work, steps = np.empty((STATES + 1, STATES)), np.empty((len(decay), STATES + 2))
    pulls, errors = np.zeros(len(month)), np.zeros(len(month))
    states, later = np.zeros((len(starts) - 1, STATES)), np.empty(STATES)
    for series in range(len(starts) - 1):
        a, b = starts[series], starts[series + 1]
        best, total = -np.inf, 0.0
        for n in range(len(priors)):
            _filter(
                month[a:b], value[a:b], noise[a:b], decay, priors[n], limits[series], work, steps
            )
            rows, squares, evidence = SCALE_ROWS, 0.0, odds[n]
            for row in range(b - a):
                weight, variance = recency[a + row], steps[row, STATES + 1]
                rows += weight
                squares += weight * steps[row, STATES] ** 2 / variance
                evidence -= weight * np.log(variance) / 2
            evidence -= rows * np.log1p(squares / scale / SCALE_ROWS) / 2
            # A running average, so that no prior's results need keeping.
            top = max(best, evidence)
            total = total * np.exp(best - top) + np.exp(evidence - top)
            best, share = top, np.exp(evidence - top) / total

            for j in range(STATES):
                states[series, j] += share * (work[STATES, j] - states[series, j])
                later[j] = 0.0
            for row in range(b - a - 1, -1, -1):
                at, surprise, variance = a + row, steps[row, STATES], steps[row, STATES + 1]
                pull = surprise
                for j in range(STATES):
                    pull -= steps[row, j] * later[j]
                pull /= variance
                pulls[at] += share * (pull - pulls[at])
                errors[at] += share * (surprise / np.sqrt(variance) - errors[at])
                later[DRIFTING + month[at] % 12] += pull
                gap = month[at] - month[max(at - 1, a)]
                for j in range(STATES):
                    later[j] = (later[j] + (pull if j < DRIFTING else 0.0)) * decay[gap, j]
    return pulls, errors, states
