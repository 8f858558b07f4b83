"""Fitting dynamic effects: those that series share, and the local correction."""

from dataclasses import replace

import numpy as np

from dtrs_model.auto.log_scale import from_log_scale
from dtrs_model.auto.parts.baseline import STORE_AND_PRODUCT, effects_named, static_log_ratios
from dtrs_model.auto.parts.dynamic_effects import DynamicEffect
from dtrs_model.auto.parts.pairings import Pairings, late_pairing_effect
from dtrs_model.auto.parts.part import Fit
from dtrs_model.auto.state_space.cycles import fit_cycle
from dtrs_model.auto.state_space.groups import Groups
from dtrs_model.auto.state_space.hyperparameters import (
    Hyperparameters,
    fit_hyperparameters,
    without_trading_days,
)
from dtrs_model.auto.state_space.series import Series
from dtrs_model.auto.state_space.smoothing import mean_states, smooth
from dtrs_model.common.arrays import Bools, Floats, Ints, gather
from dtrs_model.panel.grouping import Grouping, distinct_groupings
from dtrs_model.panel.layout import SERIES

# Groupings, by their columns. The empty one has all sales in one group.
SHARED_GROUPINGS = [(), ("category",), ("store",)]
BY_PRODUCT = ("product",)
# Trading days come from when people shop and stores take deliveries, not from the product.
WITH_TRADING_DAYS = [(), ("store",)]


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
            fit = _with_effect(fit, fitter, static_log_ratios(fit, fitter.grouping, BY_PRODUCT))
    return fit


def fit_local_correction(fit: Fit) -> Fit:
    """Add a dynamic effect for each series, and `Pairings` for the series that have none.

    This ends a submodel, so `expected` is not brought up to date.
    """
    local = _local_fitter(fit).effect(fit.expected, _local_static(fit))
    if not fit.settings.uses("pairings"):
        return fit.with_parts(local)
    settings = fit.settings.pairings
    static = static_log_ratios(fit, local.grouping, SERIES)
    late_effect = late_pairing_effect(fit.history, fit.expected, static, settings)
    return fit.with_parts(local, Pairings.learn(local, static, late_effect, settings))


def locally_corrected(fit: Fit) -> Floats:
    """Return the units that each row would expect after the local correction."""
    _, ratio = _local_fitter(fit).effect_and_past(fit.expected, _local_static(fit))
    return fit.expected * ratio


class DynamicFitter:
    """Fits one grouping's dynamic effect, against any expected units.

    Its first fit estimates the hyperparameters. Later ones keep them, since they were seen to find
    much the same.
    """

    def __init__(self, fit: Fit, grouping: Grouping, group: Ints, is_local: bool = False) -> None:
        self.grouping = grouping
        self.groups = Groups(fit.history, group, is_local, fit.settings, fit.threads)
        self.settings = fit.settings.dynamics
        self.seed = fit.seed
        self.hyperparameters: Hyperparameters | None = None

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
        count = len(self.grouping)
        static = np.zeros(count) if static is None else static
        effect, smoothed, shift = self._fit(expected, static, backward=np.ones(count, bool))
        for block in smoothed.blocks(self.settings.block_points):
            some = smoothed[block]
            value = some.value + some.repeat(shift[block])
            some.value[:] = from_log_scale(value, self.groups.offset)
        return effect, gather(smoothed.value, self.groups.point_of_row, np.float32)

    def effect(self, expected: Floats, static: Floats) -> DynamicEffect:
        """Return the effect alone. That is quicker, as only intermittent series need smoothing."""
        effect, _, _ = self._fit(expected, static, backward=self.groups.intermittency > 0)
        return effect

    def _fit(
        self, expected: Floats, static: Floats, backward: Bools
    ) -> tuple[DynamicEffect, Series, Floats]:
        """Filter every group, and smooth those marked `backward`.

        Returns:
            The effect, the smoothed series, and what to add to each to make it relative to
            `expected`.
        """
        groups = self.groups
        observed = groups.observed(expected, static)
        series, cycles = self._without_cycles(observed)
        if self.hyperparameters is None:
            with_trading_days = self.grouping.names in WITH_TRADING_DAYS
            self.hyperparameters = fit_hyperparameters(groups, series, with_trading_days, self.seed)
        estimates = self.hyperparameters
        series = without_trading_days(series, estimates.trading_days)
        series = groups.with_noisy_openings(series, estimates.dynamics)
        smoothing = smooth(groups, series, observed.value, estimates, backward)
        states, shift = mean_states(groups, smoothing, static)
        error = groups.pooled_means(smoothing.error, self.settings.likelihood.scale_prior_points)
        effect = DynamicEffect(
            grouping=self.grouping,
            dynamics=estimates.dynamics,
            offset=groups.offset,
            origin=groups.span.last,
            states=states.astype(np.float32),
            error=error.astype(np.float32),
            trading_days=estimates.trading_days,
            cycles=cycles,
        )
        return effect, observed, shift

    def _without_cycles(self, series: Series) -> tuple[Series, dict[str, Floats]]:
        """Return the series less their short cycles, and those cycles."""
        groups = self.groups
        settings = self.settings
        weights = groups.recency, groups.importance
        # One series among many is too noisy to show more than its days of the week.
        weekdays_only = groups.is_local and len(self.grouping) > 1
        cycles = {}
        for name, cycle in groups.span.calendar.short_cycles(groups.span.numbers).items():
            if weekdays_only and name != "day_of_week":
                continue
            effects, by_point = fit_cycle(
                series, cycle, *weights, settings.cycles, settings.block_points
            )
            if effects.any():
                cycles[name] = effects
                series = replace(series, value=series.value - by_point)
        return series, cycles


def _local_static(fit: Fit) -> Floats:
    """Return each series' own static log effect: the baseline's finest, and any by series.

    The finest is by series too, unless a store or a product is a single series.
    """
    series = _local_fitter(fit).grouping
    groupings = (effect.grouping for effect in effects_named(STORE_AND_PRODUCT, fit.parts))
    finest = max(groupings, key=len, default=series)
    return static_log_ratios(fit, series, finest.names, SERIES)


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
    groups = fitter.groups
    is_sparse = groups.sale_share < fit.settings.dynamics.least_shared_sale_share
    if is_sparse.any():
        effect = effect.without_groups(is_sparse)
        ratio[gather(groups.points.repeat(is_sparse), groups.point_of_row)] = 1
    return fit.with_parts(effect, expected=np.multiply(fit.expected, ratio, out=ratio))
