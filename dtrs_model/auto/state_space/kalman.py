"""Innovations, likelihoods and smoothing for many series. `filter.py` has the notation."""

import numpy as np

from dtrs_model.auto.state_space.filter import (
    IGNORED,
    INNOVATION,
    MEAN,
    PRECISION,
    STATE_SIZE,
    STATES,
    STEP_SIZE,
    VARIANCE,
    filter_series,
)
from dtrs_model.common.arrays import Bools, Floats, Ints
from dtrs_model.common.compiling import kernel
from dtrs_model.common.simd import REGISTER as LANES
from dtrs_model.common.simd import aligned_lanes, log, root, store, total
from dtrs_model.common.simd import filled_register as filled
from dtrs_model.common.simd import load_register as load

# The series' starts; their points' periods, values and noise; and the periods' design and seasons.
FilterInput = tuple[Ints, Ints, Floats, Floats, Floats, Ints]


def innovations(series: FilterInput, decay: Floats, prior: Floats) -> tuple[Floats, Floats]:
    """Return each point's innovation v, which is its one-step error, and its variance F."""
    return _innovations(series, _in_lanes(decay[None])[0], _in_lanes(prior[None])[0])


def deviance_terms(series: FilterInput, shocks: Floats, decays: Floats, priors: Floats) -> Floats:
    """Filter under several models, each with one of the `shocks`, `decays` and `priors`.

    Returns:
        (2, models, series) sums of v**2 / F and of log F. Together they are the Gaussian deviance,
        which is -2 times the log likelihood, less a constant.
    """
    sums = _deviance_terms(series, _in_lanes(shocks), _in_lanes(decays), _in_lanes(priors))
    by_model = sums.reshape(len(sums), 2, -1)[..., : len(priors)]
    return by_model.transpose(1, 2, 0)


def smooth(
    series: FilterInput,
    *,
    recency: Floats,
    decay: Floats,
    priors: Floats,
    log_odds: Floats,
    outlier_limits: Floats,
    jump_shares: Floats,
    persistence: float,
    scale: float,
    scale_prior_points: float,
    backward: Bools,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Smooth each series under several `priors`, and average by their posterior probabilities.

    A series' variances are known only up to a factor. That is integrated out, under a prior worth
    k = `scale_prior_points` points at the pooled `scale` s. With r the `recency` of each point:

        deviance = sum(r log F) + (k + sum(r)) * log(1 + sum(r v**2 / F) / (k s))
        probability is proportional to exp(log_odds - deviance / 2)

    Args:
        outlier_limits: (series,) with `jump_shares` and `persistence`, as in `filter_series`.
        backward: (series,) which to smooth. The others are only filtered, which is quicker.

    Returns:
        (points,) the smoothing errors u, such that H * u is the smoothed noise. They are 0 in
            series that are only filtered.
        (points,) the standardised innovations v / sqrt(F).
        (points,) the part of each value that was ignored as an outlier.
        (series, states) the states' mean at each series' last point.
    """
    return _smooth(
        series,
        recency,
        _in_lanes(decay[None])[0],
        _in_lanes(priors),
        log_odds,
        outlier_limits,
        jump_shares,
        persistence,
        scale,
        scale_prior_points,
        backward,
    )


def _in_lanes(by_model: Floats) -> Floats:
    """Turn (models, ...) into (batches, entries, LANES). The last model fills any spare lanes."""
    batches = -(-len(by_model) // LANES)
    model = np.minimum(np.arange(batches * LANES), len(by_model) - 1)
    return np.ascontiguousarray(by_model[model].reshape(batches, LANES, -1).swapaxes(1, 2))


@kernel
def _innovations(series: FilterInput, decay: Floats, prior: Floats) -> tuple[Floats, Floats]:
    starts, period, value, noise, design, seasons = series
    state = aligned_lanes(STATE_SIZE, LANES)
    steps = aligned_lanes((len(design) + 1) * STEP_SIZE, LANES)
    no_shock = np.zeros((1, LANES))
    no_outliers = (np.inf, np.zeros(1), 0.0)
    errors = np.empty(len(period))
    variances = np.empty(len(period))
    for number in range(len(starts) - 1):
        first, end = starts[number], starts[number + 1]
        one_series = period[first:end], value[first:end], noise[first:end], design, seasons
        filter_series(*one_series, no_shock, decay, prior, *no_outliers, state, steps)
        for point in range(end - first):
            errors[first + point] = steps[point * STEP_SIZE + INNOVATION, 0]
            variances[first + point] = steps[point * STEP_SIZE + VARIANCE, 0]
    return errors, variances


@kernel
def _deviance_terms(series: FilterInput, shocks: Floats, decays: Floats, priors: Floats) -> Floats:
    starts, period, value, noise, design, seasons = series
    state = aligned_lanes(STATE_SIZE, LANES)
    steps = aligned_lanes((len(design) + 1) * STEP_SIZE, LANES)
    no_outliers = (np.inf, np.zeros(1), 0.0)
    equal_weights = np.ones(len(design))
    sums = np.empty((len(starts) - 1, 2, len(priors), LANES))
    for number in range(len(starts) - 1):
        first, end = starts[number], starts[number + 1]
        one_series = period[first:end], value[first:end], noise[first:end], design, seasons
        for batch in range(len(priors)):
            models = shocks[batch], decays[batch], priors[batch]
            filter_series(*one_series, *models, *no_outliers, state, steps)
            _sum_deviance_terms(steps, equal_weights[: end - first], sums[number], batch)
    return sums


@kernel
def _sum_deviance_terms(steps: Floats, weights: Floats, sums: Floats, batch: int) -> None:
    """Put the weighted sums of v**2 / F and of log F into the (2, batches, LANES) `sums`."""
    squares = filled(0.0)
    logs = filled(0.0)
    for point in range(len(weights)):
        step = point * STEP_SIZE
        weight = filled(weights[point])
        innovation = load(steps, step + INNOVATION)
        squares += weight * innovation * innovation * load(steps, step + PRECISION)
        logs += weight * log(load(steps, step + VARIANCE))
    store(sums, batch, squares)
    store(sums, sums.shape[1] + batch, logs)


@kernel
def _smooth(
    series: FilterInput,
    recency: Floats,
    decay: Floats,
    priors: Floats,
    log_odds: Floats,
    outlier_limits: Floats,
    jump_shares: Floats,
    persistence: float,
    scale: float,
    scale_prior_points: float,
    backward: Bools,
) -> tuple[Floats, Floats, Floats, Floats]:
    starts, period, value, noise, design, seasons = series
    batches = len(priors)
    no_shock = np.zeros((1, LANES))
    state = aligned_lanes(batches * STATE_SIZE, LANES).reshape(batches, STATE_SIZE, LANES)
    all_steps = aligned_lanes(batches * (len(design) + 1) * STEP_SIZE, LANES).reshape(
        batches, -1, LANES
    )
    sums = np.empty((2, batches, LANES))
    odds = np.zeros(batches * LANES)
    # Durbin and Koopman's r: what the later innovations say about the present states.
    later = aligned_lanes(STATES, LANES)

    smoothing_errors = np.zeros(len(period))
    standardised = np.zeros(len(period))
    ignored = np.zeros(len(period))
    last_states = np.zeros((len(starts) - 1, STATES))
    for number in range(len(starts) - 1):
        first, end = starts[number], starts[number + 1]
        one_series = period[first:end], value[first:end], noise[first:end], design, seasons
        outliers = outlier_limits[number], jump_shares, persistence
        for batch in range(batches):
            steps = all_steps[batch]
            filter_series(
                *one_series, no_shock, decay, priors[batch], *outliers, state[batch], steps
            )
            _sum_deviance_terms(steps, recency[first:end], sums, batch)

        # The posterior odds of each prior, against the best.
        count = scale_prior_points + recency[first:end].sum()
        best = -np.inf
        for prior in range(len(log_odds)):
            batch, lane = divmod(prior, LANES)
            squares, logs = sums[0, batch, lane], sums[1, batch, lane]
            deviance = logs + count * np.log1p(squares / scale / scale_prior_points)
            odds[prior] = log_odds[prior] - deviance / 2
            best = max(best, odds[prior])
        for prior in range(len(log_odds)):
            odds[prior] = np.exp(odds[prior] - best)

        for batch in range(batches):
            probability = load(odds, batch) / filled(odds.sum())
            steps = all_steps[batch]
            for i in range(STATES):
                mean = load(state, batch * STATE_SIZE + MEAN + i)
                last_states[number, i] += total(probability * mean)
                store(later, i, filled(0.0))
            for point in range(first, end):
                step = (point - first) * STEP_SIZE
                innovation = load(steps, step + INNOVATION)
                precision = load(steps, step + PRECISION)
                standardised[point] += total(probability * innovation * root(precision))
                ignored[point] += total(probability * load(steps, step + IGNORED))
            if not backward[number]:
                continue
            # The disturbance smoother: u = (v - M' r) / F, and then r <- T' (r + Z' u).
            for point in range(end - 1, first - 1, -1):
                step = (point - first) * STEP_SIZE
                now = np.uint64(period[point])
                decay_row = STATES * (period[point] - period[max(point - 1, first)])
                # Two running sums, so that the processor can work on both at once.
                even = load(steps, step + INNOVATION)
                odd = filled(0.0)
                for i in range(0, STATES, 2):
                    even -= load(steps, step + i) * load(later, i)
                    odd += load(steps, step + i + 1) * load(later, i + 1)
                error = (even - odd) * load(steps, step + PRECISION)
                smoothing_errors[point] += total(probability * error)
                for i in range(STATES):
                    updated = load(later, i) + error * filled(design[now, i])
                    store(later, i, updated * load(decay, decay_row + i))
    return smoothing_errors, standardised, ignored, last_states
