"""The smoothing of all groups, and the way back from a typical value on the log scale to a mean.

The filter gives a typical value. The mean of the units lies above that, by what three things add:
the noise, short runs of the AR(1) term, and outliers that recur.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from dtrs_model.auto.state_space import kalman
from dtrs_model.auto.state_space.filter import AR, CONSTANT
from dtrs_model.auto.state_space.groups import Groups
from dtrs_model.auto.state_space.hyperparameters import Hyperparameters
from dtrs_model.auto.state_space.series import Series
from dtrs_model.common.arrays import Bools, Floats


class Smoothing(NamedTuple):
    """What the smoother found of each group. Sums are weighted by recency.

    Attributes:
        states: (groups, states) at the origin.
        noise_bias: The sum of what errors of the size of the noise add to the mean.
        run_bias: The same for errors that include short runs of the AR(1) term.
        outlier_bias: What recurring outliers add to the mean, on the log scale.
        shortfall: How far the smoothed past falls short of the sales, on that scale.
        error: The sum of the errors' sizes.
    """

    states: Floats
    noise_bias: Floats
    run_bias: Floats
    outlier_bias: Floats
    shortfall: Floats
    error: Floats


def smooth(
    groups: Groups, series: Series, past: Floats, estimates: Hyperparameters, backward: Bools
) -> Smoothing:
    """Filter all `series`, and smooth those marked `backward`. `past` loses its noise in place."""
    settings = groups.settings
    dynamics = estimates.dynamics
    shock = np.exp(dynamics.shock)
    # Only what fades within a month. With slower swings too, monthly forecasts were too high.
    run_variance = np.exp(dynamics.ar) * expit(dynamics.ar_fading)
    decay = dynamics.decay(len(groups.span), groups.span.calendar)
    priors = np.array([dynamics.varied(variant).covariance() for variant in settings.variants])
    log_odds = np.array([variant.log_odds for variant in settings.variants])
    jump_shares = _jump_shares(groups)
    log_unit = 1 + groups.offset

    def smooth_block(block: slice) -> tuple[Floats, ...]:
        some = series[block]
        some_past = past[series.points_in(block)]
        recency = groups.recency_at(some.period)
        smoothing_errors, standardised, ignored, states = kalman.smooth(
            some.filter_input(shock),
            recency=recency,
            decay=decay,
            priors=priors,
            log_odds=log_odds,
            outlier_limits=estimates.outlier_limits[block],
            jump_shares=jump_shares,
            persistence=settings.level_shifts.persistence,
            scale=estimates.scale,
            scale_prior_points=settings.likelihood.scale_prior_points,
            backward=backward[block],
        )
        idle_periods = len(groups.span) - 1 - some.period[some.starts[1:] - 1]
        states *= decay[idle_periods]

        # A group's shocks are real, so they stay in its effect, and finer groups do not see
        # them again. A single series' shocks are as good as noise.
        noise = some.noise + shock if groups.is_local else some.noise
        weight = recency / some.noise
        actual_total = some.totals(weight * np.exp(some_past / log_unit))
        outlier_bias = _outlier_bias(some, ignored, weight, log_unit)
        some_past -= noise * smoothing_errors
        smoothed_total = some.totals(weight * np.exp(some_past / log_unit))
        shortfall = log_unit * np.log(actual_total / smoothed_total)

        def errors_at(variance: Floats | float) -> Floats:
            errors = standardised * np.sqrt(variance)
            return np.clip(errors, -settings.largest_error, settings.largest_error)

        def bias_of(errors: Floats) -> Floats:
            return some.totals(recency * (log_unit * np.expm1(errors / log_unit) - errors))

        variance = noise if groups.is_local else shock
        errors = errors_at(variance)
        return Smoothing(
            states=states,
            noise_bias=bias_of(errors),
            run_bias=bias_of(errors_at(variance + run_variance)),
            outlier_bias=outlier_bias,
            shortfall=shortfall,
            error=some.totals(recency * np.abs(errors)),
        )

    return Smoothing(*groups.by_blocks(smooth_block, series))


def mean_states(groups: Groups, smoothing: Smoothing, static: Floats) -> tuple[Floats, Floats]:
    """Return the states of the mean, less `static`, and what to add to the smoothed past."""
    of_noise = _smearing(groups, smoothing.noise_bias)
    of_runs = _smearing(groups, smoothing.run_bias) - of_noise
    of_outliers = smoothing.outlier_bias
    if groups.is_local:
        # The errors of a series with many zeros say little, so it goes by its total instead.
        of_noise += groups.intermittency * (smoothing.shortfall - of_noise)
        of_runs *= 1 - groups.intermittency
        of_outliers = of_outliers * (1 - groups.intermittency)
    states = smoothing.states
    states[:, CONSTANT] += of_noise + of_outliers + of_runs - static
    # The present run is known, so the allowance for others comes in as that fades.
    states[:, AR] -= of_runs
    # A shared effect's smoothed past keeps its shocks, and so needs no correction.
    return states, of_noise - static if groups.is_local else -static


def _smearing(groups: Groups, bias_sums: Floats) -> Floats:
    """Return what errors add to the mean on the log scale, as in Duan's smearing estimate."""
    log_unit = 1 + groups.offset
    bias = groups.pooled_means(bias_sums, groups.settings.bias_prior_points)
    return log_unit * np.log1p(bias / log_unit)


def _jump_shares(groups: Groups) -> Floats:
    """Return the share of an outlier that is a shift, by how many values have stayed away."""
    shifts = groups.settings.level_shifts
    lasting = groups.span.calendar.graded([shifts.lasting_months])[0]
    shares = [shifts.share_if_back, shifts.share_if_last, shifts.share_if_lasting]
    return np.interp(np.arange(lasting + 1), [0, 1, lasting], shares)


def _outlier_bias(series: Series, ignored: Floats, weight: Floats, log_unit: float) -> Floats:
    """Return what each series' recurring outliers add to its mean, on the log scale.

    The filter has `ignored` them, but deals that no column tells of will come again. With e what
    each point's outlier added to its sales, the share of sum(e) that counts is

        1 - sum(e**2) / sum(e)**2

    That is 1 - 1 / n for n like outliers, and so nothing for a single one.
    """
    without_outliers = weight * np.exp((series.value - ignored) / log_unit)
    excess = without_outliers * np.expm1(ignored / log_unit)
    total = np.maximum(series.totals(excess), 1e-9)
    recurring_share = np.maximum(1 - series.totals(excess**2) / total**2, 0)
    return log_unit * np.log1p(recurring_share * total / series.totals(without_outliers))
