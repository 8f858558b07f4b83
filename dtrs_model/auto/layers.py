"""Moving levels. A layer follows each group's ratio of actual to expected sales through time.

The same layer serves all sales as one group, each category, store or product, and, as the local
correction, each store's product.
"""

from dataclasses import dataclass, replace

import numpy as np

from dtrs_model.arrays import Floats, Ints
from dtrs_model.auto import kalman
from dtrs_model.auto.dynamics import Dynamics, Series, fit_dynamics
from dtrs_model.auto.kalman import CONSTANT, DRIFTING, SCALE_ROWS
from dtrs_model.auto.levels import HALF_LIFE, precision
from dtrs_model.auto.scale import GROUP_OFFSET, SERIES_OFFSET, compress, expand
from dtrs_model.auto.weekdays import extra_weekdays, fit_weekdays
from dtrs_model.panel.grouping import UNSEEN, Grouping, distinct, pick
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

    @property
    def typical_error(self) -> float:
        return float(np.median(self.error))

    def error_of(self, rows: Rows) -> Floats:
        return pick(self.error, self.grouping.find(rows.codes), self.typical_error)


class LayerFit:
    """A grouping's rows gathered by month, ready to be fitted against any expected sales.

    Args:
        own: For the local correction, each series' static log level. The filter takes it back in,
            so that the series is judged against its peers and not against its own past mean.
    """

    def __init__(
        self,
        history: History,
        grouping: Grouping,
        group: Ints,
        seed: int,
        own: Floats | None = None,
    ) -> None:
        self.history, self.grouping, self.seed = history, grouping, seed
        self.local, self.own = own is not None, np.zeros(len(grouping)) if own is None else own
        self.offset = SERIES_OFFSET if self.local else GROUP_OFFSET
        first = int(history.month.min())
        span = history.origin - first + 1
        keys = group.astype(np.int64) * span + (history.month - first)
        points, self.point = distinct(keys, len(grouping) * span)
        self.series, self.month = points // span, (points % span + first).astype(np.int32)
        self.starts = np.searchsorted(self.series, np.arange(len(grouping) + 1))
        self.recency = 0.5 ** ((history.origin - self.month) / HALF_LIFE)

        volume = np.bincount(self.series, np.bincount(self.point, history.units) * self.recency)
        self.importance = np.sqrt(volume / np.bincount(self.series, self.recency))
        self.importance += 1e-6 * self.importance.mean()
        # A steady seller that joins late has usually sold for only part of its first month.
        opening = self.month[self.starts[:-1]]
        steady = np.diff(self.starts) >= 0.8 * (history.origin - opening + 1)
        self.launches = self.starts[:-1][steady & (opening > first)]

    def fit(self, expected: Floats) -> tuple[Layer, Floats]:
        """Return the layer, and its multiplier of each row of the history."""
        series = self._observe(expected)
        observed = series.value
        series, dynamics, weekdays = self._dynamics(series)
        shock = np.exp(dynamics.shock)
        series.noise[self.launches] += 10 * (series.noise[self.launches] + shock)
        noise, lengths, importance = series.noise + shock, series.lengths, self.importance

        errors, variances = series.surprises(dynamics)
        sizes = np.abs(errors) / np.sqrt(variances) + 1e-9
        pooled = np.average(sizes, weights=importance[self.series])
        usual = 1.25 * (series.totals(sizes) + SCALE_ROWS * pooled) / (lengths + SCALE_ROWS)
        seen = series.totals(self.recency)
        squares = series.totals(self.recency * sizes**2) / seen
        pulls, errors, states = kalman.smooth(
            *(series.starts, series.month, series.value, noise, self.recency),
            dynamics.decay(series.span),
            *dynamics.variants(),
            (SURPRISE_LIMIT * usual) ** 2,
            np.exp(np.average(np.log(squares), weights=importance * seen)),
        )

        # A group's shocks are real, and are taken out of the past before finer layers see it.
        # What the local correction leaves is noise.
        left = noise if self.local else series.noise
        passing = np.clip(errors * np.sqrt(noise if self.local else shock), -3, 3)
        gap = self._mean_gap(series, passing)
        past = observed - left * pulls + (self.local * gap - self.own)[self.series]
        idle = self.history.origin - self.month[self.starts[1:] - 1]
        states *= dynamics.decay(series.span)[idle]
        states[:, CONSTANT] += gap - self.own
        error = self._pooled(series, np.abs(passing), SCALE_ROWS).astype(np.float32)
        parts = (self.offset, self.history.origin, states.astype(np.float32), error, weekdays)
        return Layer(self.grouping, dynamics, *parts), expand(past, self.offset)[self.point]

    def _dynamics(self, series: Series) -> tuple[Series, Dynamics, Floats | None]:
        """Return the series less their trading days, how they move, and the weekday effects."""
        centre = Dynamics() if self.local else Dynamics(constant=4.0)
        dynamics = fit_dynamics(series, self.importance, centre, self.seed)
        if self.grouping.names not in BY_WEEKDAY:
            return series, dynamics, None
        weekdays = fit_weekdays(series, dynamics, self.importance)
        effect = np.einsum("ij,ij->i", weekdays[self.series], extra_weekdays(self.month))
        series = replace(series, value=series.value - effect)
        return series, fit_dynamics(series, self.importance, centre, self.seed), weekdays

    def _observe(self, expected: Floats) -> Series:
        weight = precision(expected, self.history.exposure)
        total = np.bincount(self.point, weight)
        ratio = np.bincount(self.point, weight * self.history.units / expected) / total
        by_series = np.bincount(self.series, total) / np.diff(self.starts)
        noise = np.average(by_series, weights=self.importance) / total
        value = compress(ratio, self.offset) + self.own[self.series]
        return Series(self.starts, self.month, value, noise)

    def _mean_gap(self, series: Series, passing: Floats) -> Floats:
        """Return how far each series' mean lies above its typical value on the compressed scale."""
        bend = 1 + self.offset
        excess = bend * np.expm1(passing / bend) - passing
        return bend * np.log1p(self._pooled(series, excess, GAP_ROWS) / bend)

    def _pooled(self, series: Series, values: Floats, rows: float) -> Floats:
        """Average `values` by series, each borrowing `rows` rows of the mean over all."""
        overall = np.average(values, weights=self.recency * self.importance[self.series])
        own, seen = series.totals(self.recency * values), series.totals(self.recency)
        return (own + rows * overall) / (seen + rows)
