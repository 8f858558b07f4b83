"""Dynamic effects. Each follows a group's ratio of actual to expected sales through time.

Suppose that the parts so far expect 1,000 units a month, and a store has been selling 1,200. A
structural time series model (`state_space/dynamics.py`) of that ratio says how much will last.

The same model serves all sales as one group, each category, store or product, and each series. The
last is called the *local correction*. `dynamic_fits.py` fits them.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from propcache import cached_property

from dtrs_model.auto.log_scale import from_log_scale
from dtrs_model.auto.parts.part import Part
from dtrs_model.auto.state_space.dynamics import Dynamics
from dtrs_model.auto.state_space.filter import FIRST_SEASON
from dtrs_model.common.arrays import Bools, Floats, Ints, numbered
from dtrs_model.common.compiling import kernel
from dtrs_model.panel.grouping import UNSEEN, Grouping, pick
from dtrs_model.panel.history import Rows
from dtrs_model.storage.schema import stored


@stored(
    "dynamic_effect",
    *("grouping", "dynamics", "offset", "origin", "states", "error", "cycles"),
    weekdays="trading_days",
)
@dataclass(frozen=True)
class DynamicEffect(Part):
    """For a row h periods after `origin`:

        ratio = from_log_scale(sum(weight * decay**h * state) + trading days + cycles)

    The sum is over the states, and `decay` is the share of each that is left after one period. The
    weight is 1, except that the twelve seasonal states have those of `Calendar.months_of_year`.

    Attributes:
        offset: That of the log scale.
        states: (groups, states) the filter's mean at `origin`.
        error: (groups,) the mean absolute one-step error on the log scale, weighted by recency.
            Each is first standardised, and then scaled to the standard deviation of the shock,
            or in the local correction to that of the shock and the noise.
        trading_days: By month, the (groups, 7) effect of an extra Monday to Sunday.
        cycles: By week or day, the (groups, positions) effects of some of the calendar's cycles.
    """

    grouping: Grouping
    dynamics: Dynamics
    offset: float
    origin: int
    states: Floats
    error: Floats
    trading_days: Floats | None
    cycles: dict[str, Floats]

    needs_history = False
    by_series = True
    order = 0

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"trend and season of {' and '.join(self.grouping.names) or 'all sales'}"

    def ratio(self, rows: Rows) -> Floats:
        """Return the multiplier of future `rows`, which is 1 for an unseen group."""
        calendar = rows.calendar
        group = self.grouping.find(rows.codes)
        ahead = np.maximum(rows.period - self.origin, 0)
        periods, period = numbered(rows.period)
        months, month_weights = calendar.months_of_year(periods)
        value = _extrapolate(
            self.states,
            self.dynamics.decay(int(ahead.max(initial=0)), calendar),
            group,
            ahead.astype(np.intp),
            period.astype(np.intp),
            FIRST_SEASON + months,
            month_weights,
        )
        if self.trading_days is not None:
            extra_days = calendar.extra_weekdays(periods).take(period, axis=0)
            value += np.einsum("ij,ij->i", self.trading_days.take(group, axis=0), extra_days)
        cycles = calendar.cycles(periods)
        for name, effects in self.cycles.items():
            value += effects[group, cycles[name].position[period]]
        return np.where(group == UNSEEN, 1.0, from_log_scale(value, self.offset))

    def without_seasons(self) -> Self:
        not_seasonal = np.arange(self.states.shape[1]) < FIRST_SEASON
        return replace(self, states=self.states * not_seasonal, trading_days=None, cycles={})

    def without_groups(self, is_dropped: Bools) -> Self:
        """Give some groups a ratio of 1 throughout."""
        kept = ~is_dropped[:, None]
        return replace(
            self,
            states=self.states * kept,
            trading_days=None if self.trading_days is None else self.trading_days * kept,
            cycles={name: effects * kept for name, effects in self.cycles.items()},
        )

    def season(self, group: Ints, month_of_year: int) -> Floats:
        """Return what the season alone multiplies each `group` by. January is 0."""
        return from_log_scale(self.states[group, FIRST_SEASON + month_of_year], self.offset)

    @cached_property
    def median_error(self) -> float:
        return float(np.median(self.error))

    def error_of(self, rows: Rows) -> Floats:
        """Return the `error` of each row's group, or the median one for an unseen group."""
        return pick(self.error, self.grouping.find(rows.codes), self.median_error)


@kernel
def _extrapolate(
    states: Floats,
    decay: Floats,
    groups: Ints,
    aheads: Ints,
    periods: Ints,
    seasons: Ints,
    weights: Floats,
) -> Floats:
    """Sum what is left of each row's states. `seasons` and their `weights` are (periods, k)."""
    value = np.zeros(len(groups))
    for row in range(len(groups)):
        group, ahead, period = groups[row], aheads[row], periods[row]
        for state in range(FIRST_SEASON):
            value[row] += states[group, state] * decay[ahead, state]
        for n in range(seasons.shape[1]):
            season = states[group, seasons[period, n]]
            value[row] += season * decay[ahead, FIRST_SEASON] * weights[period, n]
    return value
