"""The exposure to assume for rows that state none: the weeks of the period that an offer runs.

    exposure = the offer's usual exposure in an average period * this period's relative length

A month's length depends on how the sales are reported. With a report each Sunday it is the count
of its Sundays, four or five, and with daily sales the count of its trading days.
"""

import statistics
from dataclasses import dataclass

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats, Ints, numbered, run_starts, sum_by
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import GroupMeans, finest_mean, joined_means, nested_means
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES, Layout
from dtrs_model.storage.schema import stored

# Sets of weekdays whose count may be a month's length: none (all months alike), each day alone,
# and weeks of seven, six and five days.
WEEKDAY_SETS = [(), *((day,) for day in range(7)), *(tuple(range(days)) for days in (7, 6, 5))]
# Two of each month, and recent enough to show how long promotions now run.
LEARNT_MONTHS = 2 * YEAR


@stored("exposures", "weekdays", "usual")
@dataclass(frozen=True)
class Exposures:
    """Offers' usual exposures.

    Attributes:
        weekdays: Those whose count is a month's length. Monday is 0.
        usual: Mean exposures in an average period: overall, by promotion and context, and by offer.
    """

    weekdays: tuple[int, ...]
    usual: GroupMeans

    @classmethod
    def learn(cls, history: History, layout: Layout) -> "Exposures":
        """Learn from the last `LEARNT_MONTHS` of a history."""
        # An export may start in the middle of its first period.
        first = min(history.period.min(), history.origin - 1)
        recent = history[history.within(LEARNT_MONTHS) & (history.period > first)]
        periods, period = numbered(recent.period)
        weekdays = _counted_weekdays(recent, periods, period)
        exposure = recent.exposure / history.calendar.lengths(periods, weekdays)[period]

        groupings = [[], [mode for mode in layout.ids if mode not in SERIES], layout.ids]
        weights = np.broadcast_to(1.0, len(recent))
        return cls(weekdays, nested_means(recent.codes, groupings, exposure, weights, prior_rows=1))

    @classmethod
    def joined(cls, parts: list["Exposures"]) -> "Exposures":
        """Join those of separate products. What they have in common is averaged."""
        usual = joined_means([part.usual for part in parts])
        return cls(statistics.mode(part.weekdays for part in parts), usual)

    def of(self, rows: Rows) -> Floats:
        """Return each row's exposure, by the finest of the `usual` means that knows it."""
        exposure = finest_mean(self.usual, rows.codes)
        periods, period = numbered(rows.period)
        return exposure * rows.calendar.lengths(periods, self.weekdays)[period]

    def of_promotions(self, promotions: Ints) -> Floats:
        """Return the usual exposure of each of `promotions`, in an average period."""
        grouping, means = self.usual[1]
        promotion = grouping.codes()["promotion"]
        count = int(promotions.max()) + 1
        contexts = np.maximum(sum_by(promotion, count=count), 1)
        return (sum_by(promotion, means, count) / contexts)[promotions]


def _counted_weekdays(history: History, periods: Ints, period: Ints) -> tuple[int, ...]:
    """Return the set of weekdays whose counts best follow the typical item's weeks by period."""
    # An item's promotions together fill its period. A single row has any length.
    starts = run_starts([*(history.codes[name] for name in SERIES), period])
    items = pl.DataFrame(
        {"period": period[starts], "weeks": np.add.reduceat(history.exposure, starts)}
    )
    typical = np.log(items.group_by("period").median().sort("period")["weeks"].to_numpy())

    def mean_absolute_deviation(weekdays: tuple[int, ...]) -> float:
        log_ratios = typical - np.log(history.calendar.lengths(periods, weekdays))
        # Rounded, so that the simplest set wins a tie.
        return np.abs(log_ratios - np.median(log_ratios)).mean().round(6)

    return min(WEEKDAY_SETS, key=mean_absolute_deviation)
