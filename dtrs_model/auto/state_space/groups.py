"""From a history's rows to the series of its groups, and how much each group counts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dtrs_model.auto.log_scale import to_log_scale
from dtrs_model.auto.points import group_by_period
from dtrs_model.auto.settings import AutoSettings
from dtrs_model.auto.shrinkage import shrunken_mean
from dtrs_model.auto.state_space.dynamics import Dynamics
from dtrs_model.auto.state_space.series import Series, Span
from dtrs_model.auto.weights import precision
from dtrs_model.common.arrays import Floats, Ints, gather, sum_by
from dtrs_model.common.workers import on_threads
from dtrs_model.panel.history import History


class Groups:
    """One grouping's rows gathered by period, ready to be set against any expected units.

    Attributes:
        is_local: Whether this is the local correction, whose groups are single series.
        recency: (periods,) the weight of each period of the span.
        recent_points: (groups,) the sum of those weights over each group's points.
        importance: (groups,) how much each counts in what is pooled: the root of its mean sales.
        intermittency: (groups,) from 0 for a group without zeros, to 1 for one with many.
        offset: That of the log scale.
        sale_share: (groups,) the share of its points that have a sale.
        openings: The first points of steady sellers that joined late.
    """

    def __init__(
        self,
        history: History,
        group: Ints,
        is_local: bool,
        all_settings: AutoSettings,
        threads: int,
    ) -> None:
        self.history = history
        self.is_local = is_local
        self.settings = settings = all_settings.dynamics
        self.weighting = all_settings.weighting
        self.threads = threads

        per_month = history.calendar.per_month
        self.span = Span(history.calendar, int(history.period.min()), history.origin)
        points, self.point_of_row = group_by_period(history, group)
        self.points = replace(points, period=(points.period - self.span.first).astype(np.int32))

        half_life = self.weighting.half_life_months
        self.recency = np.flip(0.5 ** (np.arange(len(self.span)) / (half_life * per_month))).copy()
        by_point = self.recency_at(self.points.period)
        self.recent_points = self.points.totals(by_point)

        units = sum_by(self.point_of_row, history.units)
        recent_units = self.points.totals(by_point * units)
        self.importance = np.sqrt(recent_units / self.recent_points)
        self.importance += 1e-6 * self.importance.mean()

        monthly_offset = settings.series_offset if is_local else settings.group_offset
        step_share = min(self._relative_step(units) / settings.whole_offset_step, 1)
        self.offset = monthly_offset * max(per_month**settings.offset_growth * step_share, 1)

        recent_zeros = self.points.totals(by_point * sum_by(self.point_of_row, history.units <= 0))
        zero_share = recent_zeros / (self.recent_points + settings.bias_prior_points)
        has_sale = units > 0
        self.sale_share = self.points.totals(has_sale.astype(np.int32)) / self.points.lengths
        self.intermittency = np.minimum(zero_share / settings.intermittent_zero_share, 1)

        first_points = self.points.starts[:-1]
        first_period = self.points.period[first_points]
        is_steady = self.points.lengths >= settings.steady_share * (len(self.span) - first_period)
        self.openings = first_points[is_steady & (first_period > 0)]

    def observed(self, expected: Floats, static: Floats) -> Series:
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

    def with_noisy_openings(self, series: Series, dynamics: Dynamics) -> Series:
        """Let the `openings` count for little, since they are seldom whole periods."""
        noise = series.noise.copy()
        variance = noise[self.openings] + np.exp(dynamics.shock)
        noise[self.openings] += self.settings.opening_noise * variance
        return replace(series, noise=noise)

    def by_blocks(
        self, task: Callable[[slice], tuple[Floats, ...]], series: Series
    ) -> list[Floats]:
        """Run `task` on each block of `series`, and join each of its results over the blocks."""
        results = on_threads(task, series.blocks(self.settings.block_points), self.threads)
        return [np.concatenate(by_block) for by_block in zip(*results, strict=True)]

    def recency_at(self, period: Ints) -> Floats:
        return gather(self.recency, period)

    def pooled_means(self, sums: Floats, prior_points: float) -> Floats:
        """Turn each group's `sums` by recency into means, shrunk toward the mean of all groups."""
        overall = self.importance @ sums / (self.importance @ self.recent_points)
        return shrunken_mean(sums, self.recent_points, overall, prior_points)

    def _relative_step(self, units: Floats) -> float:
        """Return how much `units` change from one point to the next, as a share of them."""
        steps = np.abs(np.diff(units, prepend=0))
        steps[self.points.starts[:-1]] = 0
        by_group = self.points.totals(steps) / (self.points.totals(units) + 1e-9)
        return float(np.average(by_group, weights=self.importance))
