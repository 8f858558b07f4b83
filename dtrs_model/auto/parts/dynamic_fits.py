"""Fitting dynamic effects: those that series share, and the local correction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from dtrs_model.auto.log_scale import from_log_scale, to_log_scale
from dtrs_model.auto.parts.baseline import own_log_ratios, series_effect
from dtrs_model.auto.parts.dynamic_effects import DynamicEffect
from dtrs_model.auto.parts.pairings import Pairings, late_pairing_effect
from dtrs_model.auto.parts.part import Fit
from dtrs_model.auto.points import group_by_period
from dtrs_model.auto.shrinkage import shrunken_mean
from dtrs_model.auto.state_space import kalman
from dtrs_model.auto.state_space.cycles import fit_cycle
from dtrs_model.auto.state_space.dynamics import Dynamics, fit_dynamics, innovations
from dtrs_model.auto.state_space.filter import AR, CONSTANT
from dtrs_model.auto.state_space.series import Series, Span
from dtrs_model.auto.state_space.trading_days import fit_trading_days
from dtrs_model.auto.weights import precision
from dtrs_model.common.arrays import Bools, Floats, Ints, gather, sum_by
from dtrs_model.common.workers import on_threads
from dtrs_model.panel.grouping import Grouping, distinct_groupings
from dtrs_model.panel.layout import SERIES

# Groupings, by their columns. The empty one has all sales in one group.
SHARED_GROUPINGS = [(), ("category",), ("store",)]
BY_PRODUCT = ("product",)
# Trading days come from when people shop and stores take deliveries, not from the product.
WITH_TRADING_DAYS = [(), ("store",)]
# A normal variable's standard deviation is sqrt(pi / 2) times its mean absolute deviation.
SD_PER_MEAN_DEVIATION = 1.25


def fit_shared_dynamics(fit: Fit) -> Fit:
    """Add a dynamic effect for all sales, then for each category, then for each store."""
    for fitter in _group_fitters(fit):
        if fitter.grouping.names in SHARED_GROUPINGS:
            fit = _with_effect(fit, fitter)
    return fit


def fit_product_dynamics(fit: Fit) -> Fit:
    """Add a dynamic effect for each product."""
    for fitter in _group_fitters(fit):
        if fitter.grouping.names == BY_PRODUCT:
            fit = _with_effect(fit, fitter, own_log_ratios(fit, fitter.grouping))
    return fit


def fit_local_correction(fit: Fit) -> Fit:
    """Add a dynamic effect for each series, and `Pairings` for the series that have none.

    This ends a submodel, so `expected` is not brought up to date.
    """
    assert fit.series_effects is not None
    local = _local_fitter(fit).effect(fit.expected, _local_static(fit))
    if not fit.settings.uses("pairings"):
        return fit.with_parts(local)
    settings = fit.settings.pairings
    late_effect = late_pairing_effect(fit.history, fit.expected, fit.series_effects, settings)
    return fit.with_parts(local, Pairings.learn(local, fit.series_effects, late_effect, settings))


def locally_corrected(fit: Fit) -> Floats:
    """Return the units that each row would expect after the local correction."""
    _, ratio = _local_fitter(fit).effect_and_past(fit.expected, _local_static(fit))
    return fit.expected * ratio


@dataclass(frozen=True)
class Hyperparameters:
    """What is estimated once for a grouping.

    Attributes:
        trading_days: (groups, 7) the effects of an extra Monday to Sunday, if it has those.
        outlier_limits: (groups,) the largest squared standardised innovation that is no outlier.
        scale: The pooled mean of squared standardised innovations.
    """

    dynamics: Dynamics
    trading_days: Floats | None
    outlier_limits: Floats
    scale: float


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


class DynamicFitter:
    """One grouping's rows gathered by period, ready to be fitted against any expected units.

    Its first fit estimates the hyperparameters. Later ones keep them, since they were seen to find
    much the same.

    Attributes:
        is_local: Whether this is the local correction, whose groups are single series.
        recency: (periods,) the weight of each period of the span.
        recent_points: (groups,) the sum of those weights over each group's points.
        importance: (groups,) how much each counts in what is pooled: the root of its mean sales.
        intermittency: (groups,) from 0 for a group without zeros, to 1 for one with many.
        sale_share: (groups,) the share of its points that have a sale.
        openings: The first points of steady sellers that joined late.
    """

    def __init__(self, fit: Fit, grouping: Grouping, group: Ints, is_local: bool = False) -> None:
        history = fit.history
        self.history = history
        self.grouping = grouping
        self.is_local = is_local
        self.settings = settings = fit.settings.dynamics
        self.weighting = fit.settings.weighting
        self.seed = fit.seed
        self.threads = fit.threads
        self.hyperparameters: Hyperparameters | None = None

        per_month = history.calendar.per_month

        self.span = Span(history.calendar, int(history.period.min()), history.origin)
        points, self.point_of_row = group_by_period(history, group)
        self.points = replace(points, period=(points.period - self.span.first).astype(np.int32))

        half_life = self.weighting.half_life_months
        self.recency = np.flip(0.5 ** (np.arange(len(self.span)) / (half_life * per_month))).copy()
        self.recent_points = self.points.totals(self._recency_at(self.points.period))

        recent_units = sum_by(group, history.units * history.recency(half_life))
        self.importance = np.sqrt(recent_units / self.recent_points)
        self.importance += 1e-6 * self.importance.mean()

        monthly_offset = settings.series_offset if is_local else settings.group_offset
        units = sum_by(self.point_of_row, history.units)
        step_share = min(self._relative_step(units) / settings.whole_offset_step, 1)
        self.offset = monthly_offset * max(per_month**settings.offset_growth * step_share, 1)

        recent_zeros = sum_by(group, (history.units <= 0) * history.recency(half_life))
        zero_share = recent_zeros / (self.recent_points + settings.bias_prior_points)
        has_sale = units > 0
        self.sale_share = self.points.totals(has_sale.astype(np.int32)) / self.points.lengths
        self.intermittency = np.minimum(zero_share / settings.intermittent_zero_share, 1)

        first_points = self.points.starts[:-1]
        first_period = self.points.period[first_points]
        is_steady = self.points.lengths >= settings.steady_share * (len(self.span) - first_period)
        self.openings = first_points[is_steady & (first_period > 0)]

    def effect_and_past(
        self, expected: Floats, static: Floats | None = None
    ) -> tuple[DynamicEffect, Floats]:
        """Return the effect, and its smoothed multiplier of each row of the history.

        Args:
            expected: (rows,) the units that the parts so far expect.
            static: Each group's own static log effect, which is within `expected`. The filter
                estimates it anew, so that a group's level reverts toward its peers' and not
                toward its own past mean.
        """
        groups = len(self.grouping)
        static = np.zeros(groups) if static is None else static
        effect, smoothed, shift = self._fit(expected, static, backward=np.ones(groups, bool))
        for block in smoothed.blocks(self.settings.block_points):
            some = smoothed[block]
            some.value[:] = from_log_scale(some.value + some.repeat(shift[block]), self.offset)
        return effect, gather(smoothed.value, self.point_of_row, np.float32)

    def effect(self, expected: Floats, static: Floats) -> DynamicEffect:
        """Return the effect alone. That is quicker, as only intermittent series need smoothing."""
        effect, _, _ = self._fit(expected, static, backward=self.intermittency > 0)
        return effect

    def _fit(
        self, expected: Floats, static: Floats, backward: Bools
    ) -> tuple[DynamicEffect, Series, Floats]:
        """Filter every group, and smooth those marked `backward`.

        Returns:
            The effect, the smoothed series, and what to add to each to make it relative to
            `expected`.
        """
        observed = self._observed(expected, static)
        series, cycles = self._without_cycles(observed)
        if self.hyperparameters is None:
            self.hyperparameters = self._estimate(series)
        estimates = self.hyperparameters
        series = self._without_trading_days(series, estimates.trading_days)
        series = self._with_noisy_openings(series, estimates.dynamics)
        found = self._smooth(series, observed.value, estimates, backward)
        states = found.states

        # The filter gives a typical value on the log scale, and the mean lies above that.
        correction = self._smearing(found.noise_bias)
        of_runs = self._smearing(found.run_bias) - correction
        of_outliers = found.outlier_bias
        if self.is_local:
            correction += self.intermittency * (found.shortfall - correction)
            of_runs *= 1 - self.intermittency
            of_outliers = of_outliers * (1 - self.intermittency)
        states[:, CONSTANT] += correction + of_outliers + of_runs - static
        # The present run is known, so the allowance for others comes in as that fades.
        states[:, AR] -= of_runs

        error = self._pooled_means(found.error, self.settings.likelihood.scale_prior_points)
        effect = DynamicEffect(
            grouping=self.grouping,
            dynamics=estimates.dynamics,
            offset=self.offset,
            origin=self.span.last,
            states=states.astype(np.float32),
            error=error.astype(np.float32),
            trading_days=estimates.trading_days,
            cycles=cycles,
        )
        # A shared effect's smoothed past keeps its shocks, and so needs no correction.
        return effect, observed, correction - static if self.is_local else -static

    def _smooth(
        self, series: Series, past: Floats, estimates: Hyperparameters, backward: Bools
    ) -> Smoothing:
        """Run the Kalman smoother on `series`, and take the noise out of `past` in place."""
        settings = self.settings
        dynamics = estimates.dynamics
        shock = np.exp(dynamics.shock)
        # Only what fades within a month. With slower swings too, monthly forecasts were too high.
        run_variance = np.exp(dynamics.ar) * expit(dynamics.ar_fading)
        decay = dynamics.decay(len(self.span), self.span.calendar)
        priors = np.array([dynamics.varied(variant).covariance() for variant in settings.variants])
        log_odds = np.array([variant.log_odds for variant in settings.variants])
        jump_shares = self._jump_shares()
        log_unit = 1 + self.offset

        def smooth_block(block: slice) -> tuple[Floats, ...]:
            some = series[block]
            some_past = past[series.points_in(block)]
            recency = self._recency_at(some.period)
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
            idle_periods = len(self.span) - 1 - some.period[some.starts[1:] - 1]
            states *= decay[idle_periods]

            # A group's shocks are real, so they stay in its effect, and finer groups do not see
            # them again. A single series' shocks are as good as noise.
            noise = some.noise + shock if self.is_local else some.noise
            weight = recency / some.noise
            actual_total = some.totals(weight * np.exp(some_past / log_unit))
            outlying = _outlier_correction(some, ignored, weight, log_unit)
            some_past -= noise * smoothing_errors
            smoothed_total = some.totals(weight * np.exp(some_past / log_unit))
            shortfall = log_unit * np.log(actual_total / smoothed_total)

            def errors_at(variance: Floats | float) -> Floats:
                errors = standardised * np.sqrt(variance)
                return np.clip(errors, -settings.largest_error, settings.largest_error)

            def bias_of(errors: Floats) -> Floats:
                return some.totals(recency * (log_unit * np.expm1(errors / log_unit) - errors))

            variance = noise if self.is_local else shock
            errors = errors_at(variance)
            return Smoothing(
                states=states,
                noise_bias=bias_of(errors),
                run_bias=bias_of(errors_at(variance + run_variance)),
                outlier_bias=outlying,
                shortfall=shortfall,
                error=some.totals(recency * np.abs(errors)),
            )

        return Smoothing(*self._by_blocks(smooth_block, series))

    def _smearing(self, bias_sums: Floats) -> Floats:
        """Return what errors add to the mean on the log scale, as in Duan's smearing estimate."""
        log_unit = 1 + self.offset
        bias = self._pooled_means(bias_sums, self.settings.bias_prior_points)
        return log_unit * np.log1p(bias / log_unit)

    def _jump_shares(self) -> Floats:
        """Return the share of an outlier that is a shift, by how many values have stayed away."""
        shifts = self.settings.level_shifts
        lasting = self.span.calendar.graded([shifts.lasting_months])[0]
        shares = [shifts.share_if_back, shifts.share_if_last, shifts.share_if_lasting]
        return np.interp(np.arange(lasting + 1), [0, 1, lasting], shares)

    def _observed(self, expected: Floats, static: Floats) -> Series:
        """Return each point's mean of units / `expected` on the log scale, plus `static`."""
        by_row = precision(expected, self.history.exposure, self.weighting.volume_power)
        weights = sum_by(self.point_of_row, by_row)
        by_row *= self.history.units
        by_row /= expected
        weighted_ratios = sum_by(self.point_of_row, by_row)
        typical_weight = np.average(self.points.means(weights), weights=self.importance)

        # To spare memory, the two sums are turned into values and noise in place.
        series = Series(self.points.starts, self.points.period, weighted_ratios, weights, self.span)
        for block in series.blocks(self.settings.block_points):
            points = series.points_in(block)
            value = to_log_scale(weighted_ratios[points] / weights[points], self.offset)
            series.value[points] = value + series[block].repeat(static[block])
            series.noise[points] = typical_weight / weights[points]
        return series

    def _without_cycles(self, series: Series) -> tuple[Series, dict[str, Floats]]:
        """Return the series less their short cycles, and those cycles."""
        settings = self.settings
        # One series among many is too noisy to show more than its days of the week.
        weekdays_only = self.is_local and len(self.grouping) > 1
        cycles = {}
        for name, cycle in self.span.calendar.short_cycles(self.span.numbers).items():
            if weekdays_only and name != "day_of_week":
                continue
            effects, by_point = fit_cycle(
                series, cycle, self.recency, self.importance, settings.cycles, settings.block_points
            )
            if effects.any():
                cycles[name] = effects
                series = replace(series, value=series.value - by_point)
        return series, cycles

    def _estimate(self, series: Series) -> Hyperparameters:
        likelihood = self.settings.likelihood
        prior = Dynamics() if self.is_local else Dynamics(constant=self.settings.group_constant)
        dynamics = fit_dynamics(series, self.importance, prior, likelihood, self.seed)
        trading_days = None
        if self.grouping.names in WITH_TRADING_DAYS and self.span.calendar.has_trading_days:
            trading_days = fit_trading_days(
                series,
                dynamics,
                self.importance,
                self.settings.trading_days,
                likelihood.scale_prior_points,
            )
            series = self._without_trading_days(series, trading_days)
            dynamics = fit_dynamics(series, self.importance, prior, likelihood, self.seed)
        outlier_limits, scale = self._scales(self._with_noisy_openings(series, dynamics), dynamics)
        return Hyperparameters(dynamics, trading_days, outlier_limits, scale)

    def _without_trading_days(self, series: Series, effects: Floats | None) -> Series:
        if effects is None:
            return series
        extra_days = self.span.calendar.extra_weekdays(self.span.numbers)[series.period]
        by_point = np.einsum("ij,ij->i", series.repeat(effects), extra_days)
        return replace(series, value=series.value - by_point)

    def _with_noisy_openings(self, series: Series, dynamics: Dynamics) -> Series:
        """Let the `openings` count for little, since they are seldom whole periods."""
        noise = series.noise.copy()
        variance = noise[self.openings] + np.exp(dynamics.shock)
        noise[self.openings] += self.settings.opening_noise * variance
        return replace(series, noise=noise)

    def _scales(self, series: Series, dynamics: Dynamics) -> tuple[Floats, float]:
        """Return the `outlier_limits` and the `scale` of `Hyperparameters`."""

        def sum_block(block: slice) -> tuple[Floats, ...]:
            some = series[block]
            errors, variances = innovations(some, dynamics)
            sizes = np.abs(errors) / np.sqrt(variances) + 1e-9
            # While the season is still unknown, errors are small beside their variance by chance.
            weights = (some.noise + np.exp(dynamics.shock)) / variances
            terms = weights, weights * sizes, weights * np.sqrt(variances)
            return *map(some.totals, terms), some.totals(self._recency_at(some.period) * sizes**2)

        weights, sizes, error_sds, squares = self._by_blocks(sum_block, series)
        # From absolute errors, which the outliers themselves inflate less than squared ones.
        points = series.lengths
        mean_sizes = sizes / weights
        pooled_size = np.average(mean_sizes, weights=self.importance * points)
        prior = self.settings.likelihood.scale_prior_points
        sd = SD_PER_MEAN_DEVIATION * shrunken_mean(points * mean_sizes, points, pooled_size, prior)
        shifts = self.settings.level_shifts
        sd *= np.maximum(shifts.rare_sale_share / (self.sale_share + 1e-3), 1) ** 2
        limits = np.maximum(shifts.outlier_sds * sd, shifts.least_outlier * weights / error_sds)
        log_scale = np.average(
            np.log(squares / self.recent_points), weights=self.importance * self.recent_points
        )
        return limits**2, float(np.exp(log_scale))

    def _by_blocks(
        self, task: Callable[[slice], tuple[Floats, ...]], series: Series
    ) -> list[Floats]:
        """Run `task` on each block of `series`, and join each of its results over the blocks."""
        results = on_threads(task, series.blocks(self.settings.block_points), self.threads)
        return [np.concatenate(by_block) for by_block in zip(*results, strict=True)]

    def _relative_step(self, units: Floats) -> float:
        """Return how much `units` change from one point to the next, as a share of them."""
        steps = np.abs(np.diff(units, prepend=0))
        steps[self.points.starts[:-1]] = 0
        by_group = self.points.totals(steps) / (self.points.totals(units) + 1e-9)
        return float(np.average(by_group, weights=self.importance))

    def _recency_at(self, period: Ints) -> Floats:
        return gather(self.recency, period)

    def _pooled_means(self, sums: Floats, prior_points: float) -> Floats:
        """Turn each group's `sums` by recency into means, shrunk toward the mean of all groups."""
        overall = self.importance @ sums / (self.importance @ self.recent_points)
        return shrunken_mean(sums, self.recent_points, overall, prior_points)


def _outlier_correction(series: Series, ignored: Floats, weight: Floats, log_unit: float) -> Floats:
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


def _local_static(fit: Fit) -> Floats:
    """Return each series' own static log effect, which with one store is its product's."""
    assert fit.series_effects is not None
    if series_effect(fit):
        return fit.series_effects
    return fit.series_effects + own_log_ratios(fit, _local_fitter(fit).grouping)


def _local_fitter(fit: Fit) -> DynamicFitter:
    if "local fitter" not in fit.cache:
        series, group = Grouping.of(fit.history.codes, SERIES)
        fit.cache["local fitter"] = DynamicFitter(fit, series, group, is_local=True)
    return fit.cache["local fitter"]


def _group_fitters(fit: Fit) -> list[DynamicFitter]:
    """Return a fitter for each grouping that is coarser than the series, and unlike the others."""
    if "group fitters" not in fit.cache:
        groupings = distinct_groupings(fit.history.codes, [*SHARED_GROUPINGS, BY_PRODUCT])
        fit.cache["group fitters"] = [
            DynamicFitter(fit, grouping, group)
            for grouping, group in groupings
            if len(grouping) < len(_local_fitter(fit).grouping)
        ]
    return fit.cache["group fitters"]


def _with_effect(fit: Fit, fitter: DynamicFitter, static: Floats | None = None) -> Fit:
    effect, ratio = fitter.effect_and_past(fit.expected, static)
    # On the log scale, a group with mostly zeros looks far smaller than it is. Only the local
    # correction makes up for that, so such a group is left to it.
    is_sparse = fitter.sale_share < fit.settings.dynamics.least_shared_sale_share
    if is_sparse.any():
        effect = effect.without_groups(is_sparse)
        ratio[gather(fitter.points.repeat(is_sparse), fitter.point_of_row)] = 1
    return fit.with_parts(effect, expected=np.multiply(fit.expected, ratio, out=ratio))
