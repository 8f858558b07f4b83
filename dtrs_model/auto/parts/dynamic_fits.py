"""Fitting dynamic effects: those that series share, and the local correction."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dtrs_model.auto.parts.dynamic_effects import DynamicEffect
from dtrs_model.auto.parts.effects import HALF_LIFE_MONTHS
from dtrs_model.auto.parts.pairings import Pairings, late_effect
from dtrs_model.auto.parts.part import Fit
from dtrs_model.auto.parts.scale import GROUP_OFFSET, SERIES_OFFSET, compress, expand
from dtrs_model.auto.state_space import kalman
from dtrs_model.auto.state_space.cycles import fit_cycle
from dtrs_model.auto.state_space.dynamics import Dynamics, fit_dynamics, surprises
from dtrs_model.auto.state_space.filter import CONSTANT
from dtrs_model.auto.state_space.kalman import SCALE_ROWS
from dtrs_model.auto.state_space.series import Series, Span
from dtrs_model.auto.state_space.trading_days import fit_weekdays
from dtrs_model.auto.weights import precision
from dtrs_model.common.arrays import Bools, Floats, Ints, distinct, gather, sum_by
from dtrs_model.common.workers import Effort, on_threads
from dtrs_model.panel.grouping import Grouping, distinct_groupings
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import SERIES

# Surprises beyond this many of a series' usual errors count as outliers or jumps.
SURPRISE_LIMIT = 2.0
# The share of one that is a jump: if sales come back, if no later period tells, and once they have
# stayed away for so many months (fewer for weeks and days).
JUMP_SHARES, LASTING_MONTHS = (0.05, 0.1, 0.9), 3
# A series borrows this many periods of the pooled gap between its mean and its typical value.
GAP_ROWS = 12.0
# With this share of zeros, a series' errors are too skewed for that gap, and its total sets it.
ZERO_SHARE = 0.3
# Trading days come from when people shop and stores take deliveries, not from the product.
BY_WEEKDAY = [(), ("store",)]
SHARED, PRODUCT = [(), ("category",), ("store",)], ("product",)


@dataclass(frozen=True)
class Hyperparameters:
    """How a grouping's series move, and their (series, 7) effects of an extra weekday.

    Attributes:
        limits: Each series' limit on squared surprises.
        scale: The pooled mean square of those.
    """

    dynamics: Dynamics
    weekdays: Floats | None
    limits: Floats
    scale: float


class DynamicFit:
    """A grouping's rows gathered by period, ready to be fitted against any expected sales.

    A *point* is one period of one series. Points are filtered a block of series at a time. The
    first fit estimates the hyperparameters. Later ones keep them, since they would find much the
    same.
    """

    def __init__(
        self, history: History, grouping: Grouping, group: Ints, effort: Effort, local: bool = False
    ) -> None:
        self.history, self.grouping, self.effort, self.local = history, grouping, effort, local
        # Shorter periods are noisier, and more often near zero.
        self.offset = (
            SERIES_OFFSET if self.local else GROUP_OFFSET
        ) * history.calendar.per_month**0.35
        self.span = span = Span(history.calendar, int(history.period.min()), history.origin)
        self.last = len(span) - 1
        self.hyperparameters: Hyperparameters | None = None
        points, self.point = distinct(
            [group, history.period - span.first], [len(grouping), len(span)]
        )
        self.starts = np.searchsorted(points, np.arange(len(grouping) + 1) * len(span))
        self.period = (points % len(span)).astype(np.int32)
        half_life = HALF_LIFE_MONTHS * history.calendar.per_month
        self.recency = np.flip(0.5 ** (np.arange(len(span)) / half_life)).copy()

        volume = sum_by(group, history.units * history.recency(HALF_LIFE_MONTHS))
        self.seen = np.add.reduceat(self._recency(self.period), self.starts[:-1])
        self.importance = np.sqrt(volume / self.seen)
        self.importance += 1e-6 * self.importance.mean()
        zeros = sum_by(group, (history.units <= 0) * history.recency(HALF_LIFE_MONTHS))
        self.intermittency = np.minimum(zeros / (self.seen + GAP_ROWS) / ZERO_SHARE, 1)
        # A steady seller that joins late has usually sold for only part of its first period.
        opening = self.period[self.starts[:-1]]
        steady = np.diff(self.starts) >= 0.8 * (len(span) - opening)
        self.launches = self.starts[:-1][steady & (opening > 0)]

    def fit(self, expected: Floats, own: Floats | None = None) -> tuple[DynamicEffect, Floats]:
        """Return the effect, and its multiplier of each row of the history.

        Args:
            own: For the local correction, each series' static log effect. The filter takes it back
                in, so that the series is judged against its peers and not its own past mean.
        """
        own = np.zeros(len(self.grouping)) if own is None else own
        effect, smoothed, shift = self._smoothed(expected, own, np.ones(len(own), bool))
        for block in smoothed.blocks():
            part = smoothed[block]
            part.value[:] = expand(part.value + part.spread(shift[block]), self.offset)
        return effect, gather(smoothed.value, self.point, np.float32)

    def effect(self, expected: Floats, own: Floats) -> DynamicEffect:
        """Return the effect alone, for which only intermittent series need their past."""
        return self._smoothed(expected, own, self.intermittency > 0)[0]

    def _smoothed(
        self, expected: Floats, own: Floats, backward: Bools
    ) -> tuple[DynamicEffect, Series, Floats]:
        """Return the effect, the past of the `backward` series, and what to add to each's."""
        observed = self._observe(expected, own)
        series, cycles = self._without_cycles(observed)
        known = self.hyperparameters = self.hyperparameters or self._estimated(series)
        dynamics, limits, scale = known.dynamics, known.limits, known.scale
        series = self._widened(self._without_weekdays(series, known.weekdays), dynamics)
        shock, decay = np.exp(dynamics.shock), dynamics.decay(len(self.span), self.span.calendar)
        variants, past = dynamics.variants(), observed.value
        lasting = self.span.calendar.graded([LASTING_MONTHS])[0]
        shares = np.interp(np.arange(lasting + 1), [0, 1, lasting], JUMP_SHARES)

        def smooth(block: slice) -> tuple[Floats, ...]:
            part = series[block]
            noise, recency = part.noise + shock, self._recency(part.period)
            rows = (part.arrays(shock), recency)
            pulls, errors, states = kalman.smooth(
                *rows, decay, *variants, limits[block], shares, scale, backward[block]
            )
            weight = recency / part.noise
            sold = part.totals(weight * np.exp(past[series.rows(block)] / bend))
            # A group's shocks are real, and are taken out of the past before finer ones see it.
            # What the local correction leaves is noise.
            past[series.rows(block)] -= (noise if self.local else part.noise) * pulls
            passing = np.clip(errors * np.sqrt(noise if self.local else shock), -3, 3)
            excess = bend * np.expm1(passing / bend) - passing
            states *= decay[self.last - part.period[part.starts[1:] - 1]]
            short = sold / part.totals(weight * np.exp(past[series.rows(block)] / bend))
            sizes = part.totals(recency * np.abs(passing))
            return states, part.totals(recency * excess), sizes, bend * np.log(short)

        bend = 1 + self.offset
        states, excess, sizes, shortfall = self._by_blocks(smooth, series)
        # How far each series' mean lies above its typical value on the compressed scale.
        gap = bend * np.log1p(self._pooled(excess, GAP_ROWS) / bend)
        if self.local:
            gap += self.intermittency * (shortfall - gap)
        states[:, CONSTANT] += gap - own
        error = self._pooled(sizes, SCALE_ROWS).astype(np.float32)
        parts = (
            self.offset,
            self.span.last,
            states.astype(np.float32),
            error,
            known.weekdays,
            cycles,
        )
        return DynamicEffect(self.grouping, dynamics, *parts), observed, self.local * gap - own

    def _observe(self, expected: Floats, own: Floats) -> Series:
        weight = precision(expected, self.history.exposure)
        total = sum_by(self.point, weight)
        weight *= self.history.units
        weight /= expected
        series = Series(self.span, self.starts, self.period, sum_by(self.point, weight), total)
        typical = np.average(series.totals(total) / series.lengths, weights=self.importance)
        for block in series.blocks():
            part = series[block]
            ratio = part.value / part.noise
            part.value[:] = compress(ratio, self.offset) + part.spread(own[block])
            part.noise[:] = typical / part.noise
        return series

    def _without_cycles(self, series: Series) -> tuple[Series, dict[str, Floats]]:
        """Return the series less their fine seasons, and those.

        Among many, a store's product has too much noise to show more than its days of the week.
        """
        found = {}
        for name, cycle in self.span.calendar.cycles(self.span.numbers).items():
            if self.local and len(self.grouping) > 1 and name != "day_of_week":
                continue
            if (effects := fit_cycle(series, cycle, self.recency, self.importance)).any():
                group = series.spread(np.arange(len(effects), dtype=np.int32))
                value = series.value - effects[group, cycle.position[self.period]]
                series, found[name] = replace(series, value=value), effects
        return series, found

    def _estimated(self, series: Series) -> Hyperparameters:
        centre, seed = Dynamics() if self.local else Dynamics(constant=4.0), self.effort.seed
        dynamics, weekdays = fit_dynamics(series, self.importance, centre, seed), None
        if self.grouping.names in BY_WEEKDAY and self.span.calendar.has_trading_days:
            weekdays = fit_weekdays(series, dynamics, self.importance)
            series = self._without_weekdays(series, weekdays)
            dynamics = fit_dynamics(series, self.importance, centre, seed)
        scales = self._scales(self._widened(series, dynamics), dynamics)
        return Hyperparameters(dynamics, weekdays, *scales)

    def _without_weekdays(self, series: Series, weekdays: Floats | None) -> Series:
        if weekdays is None:
            return series
        extra = self.span.calendar.extra_weekdays(self.span.numbers)[self.period]
        effect = np.einsum("ij,ij->i", series.spread(weekdays), extra)
        return replace(series, value=series.value - effect)

    def _widened(self, series: Series, dynamics: Dynamics) -> Series:
        """Raise the noise of the `launches`."""
        noise = series.noise.copy()
        noise[self.launches] += 10 * (noise[self.launches] + np.exp(dynamics.shock))
        return replace(series, noise=noise)

    def _scales(self, series: Series, dynamics: Dynamics) -> tuple[Floats, float]:
        """Return each series' limit on squared surprises, and their pooled mean square."""

        def measure(block: slice) -> tuple[Floats, Floats]:
            part = series[block]
            errors, variances = surprises(part, dynamics)
            sizes = np.abs(errors) / np.sqrt(variances) + 1e-9
            return part.totals(sizes), part.totals(self._recency(part.period) * sizes**2)

        (sizes, squares), lengths = self._by_blocks(measure, series), series.lengths
        pooled = self.importance @ sizes / (self.importance @ lengths)
        usual = 1.25 * (sizes + SCALE_ROWS * pooled) / (lengths + SCALE_ROWS)
        scale = np.average(np.log(squares / self.seen), weights=self.importance * self.seen)
        return (SURPRISE_LIMIT * usual) ** 2, float(np.exp(scale))

    def _by_blocks(
        self, task: Callable[[slice], tuple[Floats, ...]], series: Series
    ) -> list[Floats]:
        results = on_threads(task, series.blocks(), self.effort.threads)
        return [np.concatenate(parts) for parts in zip(*results, strict=True)]

    def _recency(self, period: Ints) -> Floats:
        return gather(self.recency, period)

    def _pooled(self, totals: Floats, rows: float) -> Floats:
        """Turn `totals` by recency into means, each borrowing `rows` rows of the mean over all."""
        overall = self.importance @ totals / (self.importance @ self.seen)
        return (totals + rows * overall) / (self.seen + rows)


def fit_shared(fit: Fit) -> Fit:
    """Fit all sales, then each category, then each store."""
    for each in _coarse_fits(fit):
        if each.grouping.names in SHARED:
            fit = _with_effect(fit, each)
    return fit


def fit_products(fit: Fit) -> Fit:
    own = [each for each in _coarse_fits(fit) if each.grouping.names == PRODUCT]
    return _with_effect(fit, own[0]) if own else fit


def fit_local(fit: Fit) -> Fit:
    """Fit the local correction, which is each series' dynamic effect, and what new ones get.

    It ends a submodel, so `expected` is not brought up to date.
    """
    own = fit.series_effects
    assert own is not None
    local, late = (
        _local_fit(fit).effect(fit.expected, own),
        late_effect(fit.history, fit.expected, own),
    )
    return fit.with_parts(fit.expected, local, Pairings.learn(local, own, late))


def locally_corrected(fit: Fit) -> Floats:
    """Return the units that each row would expect after the local correction."""
    return fit.expected * _local_fit(fit).fit(fit.expected, fit.series_effects)[1]


def _local_fit(fit: Fit) -> DynamicFit:
    if SERIES not in fit.scratch:
        series = Grouping.of(fit.history.codes, SERIES)
        fit.scratch[SERIES] = DynamicFit(fit.history, *series, fit.effort, local=True)
    return fit.scratch[SERIES]


def _coarse_fits(fit: Fit) -> list[DynamicFit]:
    if PRODUCT not in fit.scratch:
        fit.scratch[PRODUCT] = [
            DynamicFit(fit.history, grouping, group, fit.effort)
            for grouping, group in distinct_groupings(fit.history.codes, [*SHARED, PRODUCT])
            if len(grouping) < len(_local_fit(fit).grouping)
        ]
    return fit.scratch[PRODUCT]


def _with_effect(fit: Fit, dynamic: DynamicFit) -> Fit:
    effect, ratio = dynamic.fit(fit.expected)
    return fit.with_parts(np.multiply(fit.expected, ratio, out=ratio), effect)
