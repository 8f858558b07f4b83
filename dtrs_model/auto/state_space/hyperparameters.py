"""What is estimated once for a grouping: its variances, trading days and outlier limits."""

from dataclasses import dataclass, replace

import numpy as np

from dtrs_model.auto.shrinkage import shrunken_mean
from dtrs_model.auto.state_space.dynamics import Dynamics, fit_dynamics, innovations
from dtrs_model.auto.state_space.groups import Groups
from dtrs_model.auto.state_space.series import Series
from dtrs_model.auto.state_space.trading_days import fit_trading_days
from dtrs_model.common.arrays import Floats

# A normal variable's standard deviation is sqrt(pi / 2) times its mean absolute deviation.
SD_PER_MEAN_DEVIATION = 1.25


@dataclass(frozen=True)
class Hyperparameters:
    """All that the smoother needs beside the series.

    Attributes:
        trading_days: (groups, 7) the effects of an extra Monday to Sunday, if it has those.
        outlier_limits: (groups,) the largest squared standardised innovation that is no outlier.
        scale: The pooled mean of squared standardised innovations.
    """

    dynamics: Dynamics
    trading_days: Floats | None
    outlier_limits: Floats
    scale: float


def fit_hyperparameters(
    groups: Groups, series: Series, with_trading_days: bool, seed: int
) -> Hyperparameters:
    """Trading days need the dynamics, which are then fitted again without them."""
    likelihood = groups.settings.likelihood
    prior = Dynamics() if groups.is_local else Dynamics(constant=groups.settings.group_constant)
    dynamics = fit_dynamics(series, groups.importance, prior, likelihood, seed)
    trading_days = None
    if with_trading_days and groups.span.calendar.has_trading_days:
        trading_days = fit_trading_days(
            series,
            dynamics,
            groups.importance,
            groups.settings.trading_days,
            likelihood.scale_prior_points,
        )
        series = without_trading_days(series, trading_days)
        dynamics = fit_dynamics(series, groups.importance, prior, likelihood, seed)
    outlier_limits, scale = _scales(groups, groups.with_noisy_openings(series, dynamics), dynamics)
    return Hyperparameters(dynamics, trading_days, outlier_limits, scale)


def without_trading_days(series: Series, effects: Floats | None) -> Series:
    if effects is None:
        return series
    extra_days = series.span.calendar.extra_weekdays(series.span.numbers)[series.period]
    by_point = np.einsum("ij,ij->i", series.repeat(effects), extra_days)
    return replace(series, value=series.value - by_point)


def _scales(groups: Groups, series: Series, dynamics: Dynamics) -> tuple[Floats, float]:
    """Return the `outlier_limits` and the `scale` of `Hyperparameters`."""

    def sum_block(block: slice) -> tuple[Floats, ...]:
        some = series[block]
        errors, variances = innovations(some, dynamics)
        sizes = np.abs(errors) / np.sqrt(variances) + 1e-9
        # While the season is still unknown, errors are small beside their variance by chance.
        weights = (some.noise + np.exp(dynamics.shock)) / variances
        terms = weights, weights * sizes, weights * np.sqrt(variances)
        return *map(some.totals, terms), some.totals(groups.recency_at(some.period) * sizes**2)

    weights, sizes, error_sds, squares = groups.by_blocks(sum_block, series)
    # From absolute errors, which the outliers themselves inflate less than squared ones.
    points = series.lengths
    mean_sizes = sizes / weights
    pooled_size = np.average(mean_sizes, weights=groups.importance * points)
    prior = groups.settings.likelihood.scale_prior_points
    sd = SD_PER_MEAN_DEVIATION * shrunken_mean(points * mean_sizes, points, pooled_size, prior)
    shifts = groups.settings.level_shifts
    sd *= np.maximum(shifts.rare_sale_share / (groups.sale_share + 1e-3), 1) ** 2
    limits = np.maximum(shifts.outlier_sds * sd, shifts.least_outlier * weights / error_sds)
    log_scale = np.average(
        np.log(squares / groups.recent_points), weights=groups.importance * groups.recent_points
    )
    return limits**2, float(np.exp(log_scale))
