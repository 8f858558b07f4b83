"""Dynamic effects. Each follows a group's ratio of actual to expected sales through time.

The same model serves all sales as one group, each category, store or product, and, as the local
correction, each store's product.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dtrs_model.auto.parts.part import Part
from dtrs_model.auto.parts.scale import expand
from dtrs_model.auto.state_space.dynamics import Dynamics
from dtrs_model.auto.state_space.filter import DRIFTING
from dtrs_model.common.arrays import Floats, Ints, numbered
from dtrs_model.common.compiling import kernel
from dtrs_model.panel.grouping import UNSEEN, Grouping, pick
from dtrs_model.panel.history import Rows
from dtrs_model.storage.schema import stored


@stored(
    "dynamic_effect",
    *("grouping", "dynamics", "offset", "origin", "states", "error", "weekdays", "cycles"),
)
@dataclass(frozen=True)
class DynamicEffect(Part):
    """Each group's (groups, 16) `states` at the period `origin`, and its usual one-step `error`.

    Attributes:
        weekdays: By month, the (groups, 7) effect of an extra Monday to Sunday.
        cycles: By week or day, the (groups, positions) effects of some of the calendar's cycles.
    """

    grouping: Grouping
    dynamics: Dynamics
    offset: float
    origin: int
    states: Floats
    error: Floats
    weekdays: Floats | None
    cycles: dict[str, Floats]
    needs_history, turn, by_series = False, 0, True

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"trend and season of {' and '.join(self.grouping.names) or 'all sales'}"

    def ratio(self, rows: Rows) -> Floats:
        """Return the multiplier of future `rows`; 1 for an unseen group."""
        group, ahead = self.grouping.find(rows.codes), np.maximum(rows.period - self.origin, 0)
        calendar, (periods, period) = rows.calendar, numbered(rows.period)
        decay = self.dynamics.decay(int(ahead.max(initial=0)), calendar)
        months, weights = calendar.months_of_year(periods)
        when = (ahead.astype(np.intp), period.astype(np.intp), DRIFTING + months, weights)
        value = _carried(self.states, decay, group, *when)
        if self.weekdays is not None:
            extra = calendar.extra_weekdays(periods).take(period, axis=0)
            value += np.einsum("ij,ij->i", self.weekdays.take(group, axis=0), extra)
        cycles = calendar.cycles(periods)
        for name, effects in self.cycles.items():
            value += effects[group, cycles[name].position[period]]
        return np.where(group == UNSEEN, 1.0, expand(value, self.offset))

    def without_seasons(self) -> Self:
        states = self.states * (np.arange(self.states.shape[1]) < DRIFTING)
        return replace(self, states=states, weekdays=None, cycles={})

    def season(self, group: Ints, month_of_year: int) -> Floats:
        """Return what the season alone multiplies each `group` by. January is 0."""
        return expand(self.states[group, DRIFTING + month_of_year], self.offset)

    @cached_property
    def typical_error(self) -> float:
        return float(np.median(self.error))

    def error_of(self, rows: Rows) -> Floats:
        return pick(self.error, self.grouping.find(rows.codes), self.typical_error)


@kernel
def _carried(
    states: Floats,
    decay: Floats,
    group: Ints,
    ahead: Ints,
    period: Ints,
    seasons: Ints,
    weights: Floats,
) -> Floats:
    """Sum what is left of each row's states, with its period's (periods, k) `seasons`."""
    value = np.zeros(len(group))
    for row in range(len(group)):
        own, gap, at = group[row], ahead[row], period[row]
        for state in range(DRIFTING):
            value[row] += states[own, state] * decay[gap, state]
        for n in range(seasons.shape[1]):
            value[row] += states[own, seasons[at, n]] * decay[gap, DRIFTING] * weights[at, n]
    return value
