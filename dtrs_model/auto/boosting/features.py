"""What was known of series at past origins: their levels, their groups', and a year before.

Seasons and holiday effects that were fitted to the whole history would look past the origin, and
trees that are given them learn to trust them too far.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.boosting.smoothing import (
    LAST,
    LASTING,
    LEVEL,
    LONG,
    RECENT,
    SHORT,
    WEEK,
    Periods,
)
from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.panel.grouping import Grouping, distinct_groupings
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored

GROUPS = [SERIES, ("product",), ("store", "category"), ("category",), ("store",)]


@stored("known", "level", "state", "recent", "ahead")
@dataclass(frozen=True)
class Known:
    """Some series, each at an origin.

    Attributes:
        level: Its sales without any offer.
        state: (series, k) features of its past and its groups'.
        recent: (series, numbers, 2) the usual and the last value of its log lift, and of each
            covariate that is a number.
        ahead: (series, steps, k) features of periods ahead, the first being the weekday's ratio.
    """

    level: Floats
    state: Floats
    recent: Floats
    ahead: Floats
    has_blanks = True

    def at(self, series: Ints, step: Ints | int) -> "Known":
        """Pick some series, each with one of its steps."""
        ahead = self.ahead[series, step, None]
        return Known(self.level[series], self.state[series], self.recent[series], ahead)


class Past:
    """A `history` in which offers multiplied sales by `lift`."""

    def __init__(self, history: History, lift: Floats) -> None:
        self.history, self.lift = history, lift
        self.series, series = Grouping.of(history.codes, SERIES)
        self.size = sum_by(series, history.units) / sum_by(series, history.exposure * lift)
        self.size += 0.03 * self.size.mean() + 1e-9
        self.plain = self.size[series] * history.exposure
        self.place, self.first = series, np.unique(series, return_index=True)[1]

    def known(self, series: Ints, origin: Ints, steps: Ints) -> Known:
        """Describe `series` at their `origin`, and the periods that are (series, k) `steps` on."""
        history, state, ahead = self.history, [], []
        targets = origin[:, None] + steps
        for number, (_, group) in enumerate(distinct_groupings(history.codes, GROUPS)):
            periods, at = Periods(history, group), group[self.first[series]]
            sums = periods.sums(history.units, self.plain * self.lift)
            now = periods.smoothed(sums, at, origin)
            state += now.over_level(LAST, RECENT, LASTING)
            if history.calendar.season_length == WEEK:
                ahead.append(np.take_along_axis(now.weekdays, targets % WEEK, axis=1))
            elif not number:
                ahead.append(np.ones(targets.shape))
            ahead += self._year_before(periods, sums, at[:, None], origin[:, None], targets)
            if not number:
                level = self.size[series] * now.level
                state += [*now.over_level(SHORT, LONG), *now.traits.T]
                # On holidays, a store is often as it is on Sundays.
                state += [now.weekdays[:, -1]] * (history.calendar.season_length == WEEK)
                recent = list(self._recent(periods, at, origin))
        past, future = _halved(np.column_stack(state)), _halved(np.stack(ahead, axis=-1))
        return Known(level.astype(np.float32), past, np.stack(recent, axis=1), future)

    def _recent(self, periods: Periods, at: Ints, origin: Ints) -> Iterator[Floats]:
        numbers = [each for each in self.history.covariates.values() if each.dtype.kind == "f"]
        for values in (np.log(self.lift), *numbers):
            sums = periods.sums(np.nan_to_num(values), np.ones(len(values)))
            yield periods.smoothed(sums, at, origin).ratios[:, [LEVEL, LAST]]

    def _year_before(
        self, periods: Periods, sums: list[Floats], at: Ints, origin: Ints, targets: Ints
    ) -> list[Floats]:
        """Return how the like of each target stood out, and how sales moved from origin to it."""
        calendar = self.history.calendar
        if periods.span <= (year := calendar.year_before):
            return []
        sold, due = (np.append(0, each.cumsum()) for each in sums)

        def ratio(first: Ints, last: Ints) -> Floats:
            a, b = periods.up_to(at, first - 1), periods.up_to(at, np.minimum(last, origin))
            return (sold[b] - sold[a]) / np.where(b > a, due[b] - due[a], np.nan) + 0.1

        like, month = targets - year, calendar.span(1)
        near = ratio(like - month, like + month)
        return [ratio(like, like) / near, near / ratio(origin - year - 3 * month, origin - year)]


def _halved(features: Floats) -> Floats:
    """Half precision is plenty for a split, and a model keeps these for every series."""
    return np.minimum(features, np.finfo(np.float16).max).astype(np.float16)
