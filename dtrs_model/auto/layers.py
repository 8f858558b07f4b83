"""Moving levels. A layer follows each group's ratio of actual to expected sales through time.

The same layer serves all sales as one group, each category, store or product, and, as the local
correction, each store's product.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dtrs_model.auto import kalman
from dtrs_model.auto.dynamics import Dynamics, Series, fit_dynamics
from dtrs_model.auto.kalman import CONSTANT, DRIFTING, SCALE_ROWS
from dtrs_model.auto.levels import HALF_LIFE, precision
from dtrs_model.auto.scale import GROUP_OFFSET, SERIES_OFFSET, compress, expand
from dtrs_model.auto.weekdays import extra_weekdays, fit_weekdays
from dtrs_model.common.arrays import Floats, Ints, distinct, gather, sum_by
from dtrs_model.common.workers import Effort, on_threads
from dtrs_model.panel.grouping import UNSEEN, Grouping, pick
from dtrs_model.panel.history import History, Rows

# Surprises beyond this many of a series' usual errors count as outliers or jumps.
SURPRISE_LIMIT = 2.0
# A series borrows this many months of the pooled gap between its mean and its typical value.
GAP_ROWS = 12
# Trading days come from when people shop and stores take deliveries, not from the product.
BY_WEEKDAY = [(), ("store",)]


@dataclass(frozen=True)
class Layer:
    """Each group's (groups, 16) `states` at the month `origin`, and its usual one-step `error`.

    `weekdays` is the (groups, 7) effect of an extra Monday to Sunday in a month.
    """

    grouping: Grouping
    dynamics: Dynamics
    offset: float
    origin: int
    states: Floats
    error: Floats
    weekdays: Floats | None

    def ratio(self, rows: Rows) -> Floats:
        """Return the multiplier of future `rows`; 1 for an unseen group."""
        group, ahead = self.grouping.find(rows.codes), np.maximum(rows.month - self.origin, 0)
        decay, season = self.dynamics.decay(int(ahead.max(initial=0))), DRIFTING + rows.month % 12
        value = np.einsum("ij,ij->i", self.states[group, :DRIFTING], decay[ahead, :DRIFTING])
        value += self.states[group, season] * decay[ahead, season]
        if self.weekdays is not None:
            value += np.einsum("ij,ij->i", self.weekdays[group], extra_weekdays(rows.month))
        return np.where(group == UNSEEN, 1.0, expand(value, self.offset))

    def season(self, group: Ints, month_of_year: int) -> Floats:
        """Return what the season alone multiplies each `group` by. January is 0."""
        return expand(self.states[group, DRIFTING + month_of_year], self.offset)

    @property
    def typical_error(self) -> float:
        return float(np.median(self.error))

    def error_of(self, rows: Rows) -> Floats:
        return pick(self.error, self.grouping.find(rows.codes), self.typical_error)


class LayerFit:
    """A grouping's rows gathered by month, ready to be fitted against any expected sales.

    A *point* is one month of one series. Points are filtered a block of series at a time.

    Args:
        own: For the local correction, each series' static log level. The filter takes it back in,
            so that the series is judged against its peers and not against its own past mean.
    """

    def __init__(
        self,
        history: History,
        grouping: Grouping,
        group: Ints,
        effort: Effort,
        own: Floats | None = None,
    ) -> None:
        self.history, self.grouping, self.effort = history, grouping, effort
        self.local, self.own = own is not None, np.zeros(len(grouping)) if own is None else own
        self.offset = SERIES_OFFSET if self.local else GROUP_OFFSET
        first, self.origin = int(history.month.min()), history.origin
        self.span = self.origin - first + 1
        points, self.point = distinct([group, history.month - first], [len(grouping), self.span])
        self.starts = np.searchsorted(points, np.arange(len(grouping) + 1) * self.span)
        self.month = np.empty(len(points), dtype=np.int32)
        self.month[self.point] = history.month

        volume = sum_by(group, history.units * history.recency(HALF_LIFE))
        self.seen = np.add.reduceat(self._recency(self.month), self.starts[:-1])
        self.importance = np.sqrt(volume / self.seen)
        self.importance += 1e-6 * self.importance.mean()
        # A steady seller that joins late has usually sold for only part of its first month.
        opening = self.month[self.starts[:-1]]
        steady = np.diff(self.starts) >= 0.8 * (self.origin - opening + 1)
        self.launches = self.starts[:-1][steady & (opening > first)]

    def fit(self, expected: Floats) -> tuple[Layer, Floats]:
        """Return the layer, and its multiplier of each row of the history."""
        observed = self._observe(expected)
        series, dynamics, weekdays = self._dynamics(observed)
        shock, decay = np.exp(dynamics.shock), dynamics.decay(self.span)
        series.noise[self.launches] += 10 * (series.noise[self.launches] + shock)
        limits, scale = self._scales(series, dynamics)
        variants, past = dynamics.variants(), observed.value

        def smooth(block: slice) -> tuple[Floats, Floats, Floats]:
            part = series[block]
            noise, recency = part.noise + shock, self._recency(part.month)
            rows = (part.starts, part.month, part.value, noise, recency)
            pulls, errors, states = kalman.smooth(*rows, decay, *variants, limits[block], scale)
            # A group's shocks are real, and are taken out of the past before finer layers see it.
            # What the local correction leaves is noise.
            past[series.rows(block)] -= (noise if self.local else part.noise) * pulls
            passing = np.clip(errors * np.sqrt(noise if self.local else shock), -3, 3)
            excess = bend * np.expm1(passing / bend) - passing
            states *= decay[self.origin - part.month[part.starts[1:] - 1]]
            return states, part.totals(recency * excess), part.totals(recency * np.abs(passing))

        bend = 1 + self.offset
        states, excess, sizes = self._by_blocks(smooth, series)
        # How far each series' mean lies above its typical value on the compressed scale.
        gap = bend * np.log1p(self._pooled(excess, GAP_ROWS) / bend)
        states[:, CONSTANT] += gap - self.own
        for block in series.blocks():
            rows, shift = series.rows(block), self.local * gap[block] - self.own[block]
            past[rows] = expand(past[rows] + series[block].spread(shift), self.offset)
        error = self._pooled(sizes, SCALE_ROWS).astype(np.float32)
        parts = (self.offset, self.origin, states.astype(np.float32), error, weekdays)
        return Layer(self.grouping, dynamics, *parts), gather(past, self.point, np.float32)

    def _observe(self, expected: Floats) -> Series:
        weight = precision(expected, self.history.exposure)
        total = sum_by(self.point, weight)
        weight *= self.history.units
        weight /= expected
        series = Series(self.starts, self.month, sum_by(self.point, weight), total)
        typical = np.average(series.totals(total) / series.lengths, weights=self.importance)
        for block in series.blocks():
            part = series[block]
            ratio = part.value / part.noise
            part.value[:] = compress(ratio, self.offset) + part.spread(self.own[block])
            part.noise[:] = typical / part.noise
        return series

    def _dynamics(self, series: Series) -> tuple[Series, Dynamics, Floats | None]:
        """Return the series less their trading days, how they move, and the weekday effects."""
        centre, seed = Dynamics() if self.local else Dynamics(constant=4.0), self.effort.seed
        dynamics = fit_dynamics(series, self.importance, centre, seed)
        if self.grouping.names not in BY_WEEKDAY:
            return series, dynamics, None
        weekdays = fit_weekdays(series, dynamics, self.importance)
        effect = np.einsum("ij,ij->i", series.spread(weekdays), extra_weekdays(self.month))
        series = replace(series, value=series.value - effect)
        return series, fit_dynamics(series, self.importance, centre, seed), weekdays

    def _scales(self, series: Series, dynamics: Dynamics) -> tuple[Floats, float]:
        """Return each series' limit on squared surprises, and their pooled mean square."""

        def measure(block: slice) -> tuple[Floats, Floats]:
            part = series[block]
            errors, variances = part.surprises(dynamics)
            sizes = np.abs(errors) / np.sqrt(variances) + 1e-9
            return part.totals(sizes), part.totals(self._recency(part.month) * sizes**2)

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

    def _recency(self, month: Ints) -> Floats:
        return gather(0.5 ** (np.arange(self.span) / HALF_LIFE), self.origin - month)

    def _pooled(self, totals: Floats, rows: float) -> Floats:
        """Turn `totals` by recency into means, each borrowing `rows` rows of the mean over all."""
        overall = self.importance @ totals / (self.importance @ self.seen)
        return (totals + rows * overall) / (self.seen + rows)
