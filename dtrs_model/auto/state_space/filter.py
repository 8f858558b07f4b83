"""The Kalman filter of one series, in time linear in its points.

In the notation of Durbin and Koopman (Time Series Analysis by State Space Methods, chapter 4), with
a the states' mean and P their covariance, each value y takes these steps:

    v = y - Z a                   the innovation
    M = P Z'                      its covariance with the states
    F = Z M + H                   its variance, with H that of the noise
    a <- T (a + M v / F)
    P <- T (P - M M' / F) T' + Q

T is diagonal, and Q is such that the states have the stationary covariance `prior`. So the filter
keeps D = prior - P in place of P, and Q drops out:

    D <- T (D + M M' / F) T'

A gap of any length is then one step, with a power of T. `dynamics.py` says what the states mean.

The filter runs under four or eight priors at once, in the lanes of a SIMD register. So its tables
are (entries, LANES), with matrices flattened. tests/model/auto/test_kalman.py has the same model as
a plain Gaussian process.
"""

from typing import Any

import numpy as np

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.compiling import kernel
from dtrs_model.common.simd import REGISTER as LANES
from dtrs_model.common.simd import any_above, store
from dtrs_model.common.simd import filled_register as filled
from dtrs_model.common.simd import load_register as load

# The states: these four, which are part of every value, and then one for each month of the year.
CONSTANT, LEVEL, AR, TREND = range(4)
FIRST_SEASON = 4
STATES = 16

# The table `state` starts with D, of which only the lower triangle is kept. Then come these.
MEAN = STATES * STATES
# For each state, the sum of its prior covariances with the four that are not seasonal.
_PRIOR_SUM = MEAN + STATES
# The last point that was an outlier, and how many in a row have been.
_LAST_OUTLIER = _PRIOR_SUM + STATES
_OUTLIER_RUN = _LAST_OUTLIER + 1
STATE_SIZE = _OUTLIER_RUN + 1
# Where D[i, j] lies in that table.
_IN_TRIANGLE = np.fromfunction(
    lambda i, j: STATES * np.maximum(i, j) + np.minimum(i, j), (STATES, STATES), dtype=np.intp
)

# The table `steps` has, for each point, M and then v, F, 1 / F and the part of v that is ignored.
INNOVATION, VARIANCE, PRECISION, IGNORED = range(STATES, STATES + 4)
STEP_SIZE = STATES + 4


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
    outlier_limit: float,
    jump_shares: Floats,
    persistence: float,
    state: Floats,
    steps: Floats,
) -> None:
    """Filter one series, leaving its last mean in `state` and each point's results in `steps`.

    Args:
        period, value, noise: (points,) the series. H is `noise` plus `shock`.
        design: (periods, states) Z.
        seasons: (periods, k) the seasonal states that have a weight in Z.
        decay: (gaps, states) the diagonal of T to the power of each gap.
        prior: (states, states) the stationary covariance.
        outlier_limit, jump_shares, persistence: See `_allow_for_outliers`.
    """
    for i in range(STATES):
        for j in range(i // 4 * 4 + 4):
            store(state, i * STATES + j, filled(0.0))
        a, b, c, d = _four(prior, i * STATES, filled(1.0))
        store(state, MEAN + i, filled(0.0))
        store(state, _PRIOR_SUM + i, a + b + c + d)
        store(steps, i, a + b + c + d)
    store(state, _LAST_OUTLIER, filled(-2.0))

    for point in range(len(period)):
        # Find v, M and F. The step before has left the part of M that is not seasonal.
        now = np.uint64(period[point])
        step = point * STEP_SIZE
        innovation = filled(value[point])
        variance = filled(noise[point]) + load(shock, 0)
        for n in range(seasons.shape[1]):
            season = np.uint64(seasons[now, n])
            weight = filled(design[now, season])
            prior_row = np.intp(season) * STATES
            innovation -= load(state, MEAN + np.intp(season)) * weight
            for i in range(STATES):
                covariance = load(prior, prior_row + i) - load(state, _IN_TRIANGLE[season, i])
                store(steps, step + i, load(steps, step + i) + covariance * weight)
        for n in range(seasons.shape[1]):
            season = np.uint64(seasons[now, n])
            variance += load(steps, step + np.intp(season)) * filled(design[now, season])
        for i in range(FIRST_SEASON):
            innovation -= load(state, MEAN + i)
            variance += load(steps, step + i)

        store(steps, step + INNOVATION, innovation)
        store(steps, step + VARIANCE, variance)
        store(steps, step + IGNORED, filled(0.0))
        if any_above(innovation * innovation, variance * filled(outlier_limit)):
            _allow_for_outliers(
                point, period, value, design, outlier_limit, jump_shares, persistence, state, steps
            )
        precision = filled(1.0) / load(steps, step + VARIANCE)
        store(steps, step + PRECISION, precision)

        # Update the mean and the first four columns of D, and carry them to the next point.
        # Here a to d are four entries of M / F, and e to h four entries of a row of D.
        decay_row = STATES * (period[min(point + 1, len(period) - 1)] - period[point])
        a, b, c, d = _four(steps, step, precision)
        column_decay = _four(decay, decay_row, filled(1.0))
        scaled_innovation = innovation * precision
        for i in range(STATES):
            row_decay = load(decay, decay_row + i)
            m = load(steps, step + i)
            entry = i * STATES
            store(state, MEAN + i, (load(state, MEAN + i) + m * scaled_innovation) * row_decay)
            e = (load(state, entry) + m * a) * column_decay[0] * row_decay
            f = (load(state, entry + 1) + m * b) * column_decay[1] * row_decay
            g = (load(state, entry + 2) + m * c) * column_decay[2] * row_decay
            h = (load(state, entry + 3) + m * d) * column_decay[3] * row_decay
            _store_four(state, entry, e, f, g, h)
            store(steps, step + STEP_SIZE + i, load(state, _PRIOR_SUM + i) - ((e + f) + (g + h)))

        # The same for the seasonal columns, four at a time. All seasons decay alike.
        season_decay = load(decay, decay_row + FIRST_SEASON)
        squared_decay = season_decay * season_decay
        for j in range(FIRST_SEASON, STATES, 4):
            a, b, c, d = _four(steps, step + j, precision * squared_decay)
            for i in range(j, STATES):
                m = load(steps, step + i)
                entry = i * STATES + j
                e, f, g, h = _four(state, entry, squared_decay)
                _store_four(state, entry, e + m * a, f + m * b, g + m * c, h + m * d)


@kernel
def _four(table: Floats, first: int, factor: Any) -> tuple[Any, Any, Any, Any]:
    """Load four entries of `table`, each times `factor`."""
    return (
        load(table, first) * factor,
        load(table, first + 1) * factor,
        load(table, first + 2) * factor,
        load(table, first + 3) * factor,
    )


@kernel
def _store_four(table: Floats, first: int, a: Any, b: Any, c: Any, d: Any) -> None:
    store(table, first, a)
    store(table, first + 1, b)
    store(table, first + 2, c)
    store(table, first + 3, d)


@kernel
def _allow_for_outliers(
    point: int,
    period: Ints,
    value: Floats,
    design: Floats,
    outlier_limit: float,
    jump_shares: Floats,
    persistence: float,
    state: Floats,
    steps: Floats,
) -> None:
    """Where v**2 / F passes `outlier_limit`, raise F until it does not.

    The added variance is partly noise, which the states ignore, and partly a jump in the level,
    which they follow. Later values tell which: one that is off by at least `persistence` times v
    has stayed away. `jump_shares[n]` is the jump's share after n values in a row have, counting
    this one, and `jump_shares[0]` its share if they come back.
    """
    step = point * STEP_SIZE
    for lane in range(LANES):
        innovation = steps[step + INNOVATION, lane]
        extra_variance = innovation**2 / outlier_limit - steps[step + VARIANCE, lane]
        if extra_variance <= 0:
            continue
        stayed_away = 1
        follows_outlier = state[_LAST_OUTLIER, lane] == point - 1
        if follows_outlier and innovation * steps[step - STEP_SIZE + INNOVATION, lane] > 0:
            stayed_away += int(state[_OUTLIER_RUN, lane])
        state[_LAST_OUTLIER, lane] = point
        state[_OUTLIER_RUN, lane] = stayed_away

        later = point + 1
        while stayed_away < len(jump_shares) - 1 and later < len(period):
            later_error = value[later]
            for i in range(STATES):
                later_error -= state[MEAN + i, lane] * design[np.uint64(period[later]), i]
            if later_error / innovation < persistence:
                stayed_away = 0
                break
            stayed_away += 1
            later += 1

        jump_variance = extra_variance * jump_shares[min(stayed_away, len(jump_shares) - 1)]
        steps[step + VARIANCE, lane] += extra_variance
        noise_share = (extra_variance - jump_variance) / steps[step + VARIANCE, lane]
        steps[step + IGNORED, lane] = noise_share * innovation
        steps[step + LEVEL, lane] += jump_variance
        state[LEVEL * STATES + LEVEL, lane] -= jump_variance
