"""The exposure to assume for rows that state none."""

import statistics
from dataclasses import dataclass

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats, Ints, numbered, run_starts, sum_by
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import Grouping, GroupMeans, finest_mean, joined_means
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES, Layout
from dtrs_model.storage.schema import stored

# Sets of weekdays whose count may be a month's length: none (all months alike), each day alone,
# and weeks of seven, six and five days.
CLOCKS = [(), *((day,) for day in range(7)), *(tuple(range(days)) for days in (7, 6, 5))]


@stored("exposures", "weekdays", "usual")
@dataclass(frozen=True)
class Exposures:
    """An offer's usual exposure in an average period, which months of five weeks then stretch.

    `usual` holds means from coarse to fine; the finest that knows a row is used.
    """

    weekdays: tuple[int, ...]
    usual: GroupMeans

    @classmethod
    def learn(cls, history: History, layout: Layout) -> "Exposures":
        # An export may start in the middle of its first period.
        calendar, before = history.calendar, min(history.period.min(), history.origin - 1)
        recent = history[history.within(2 * YEAR) & (history.period > before)]
        periods, period = numbered(recent.period)
        # A product's promotions together fill its period. A single row has any length.
        shelves = run_starts([*(recent.codes[name] for name in SERIES), period])
        weeks = pl.DataFrame(
            {"period": period[shelves], "weeks": np.add.reduceat(recent.exposure, shelves)}
        )
        typical = np.log(weeks.group_by("period").median().sort("period")["weeks"].to_numpy())

        def misfit(weekdays: tuple[int, ...]) -> float:
            gaps = typical - np.log(calendar.lengths(periods, weekdays))
            return np.abs(gaps - np.median(gaps)).mean().round(6)

        weekdays = min(CLOCKS, key=misfit)
        exposure = recent.exposure / calendar.lengths(periods, weekdays)[period]

        usual: list[tuple[Grouping, Floats]] = []
        coarser = exposure
        for names in ([], [mode for mode in layout.ids if mode not in SERIES], layout.ids):
            grouping, group = Grouping.of(recent.codes, names)
            rows = np.bincount(group)
            # Each mean borrows one row from the coarser one.
            means = (np.bincount(group, exposure) + np.bincount(group, coarser) / rows) / (rows + 1)
            usual.append((grouping, means.astype(np.float32)))
            coarser = means[group]
        return cls(weekdays, tuple(usual))

    @classmethod
    def joined(cls, parts: list["Exposures"]) -> "Exposures":
        """Join those of separate products. What they have in common is averaged."""
        usual = joined_means([part.usual for part in parts])
        return cls(statistics.mode(part.weekdays for part in parts), usual)

    def of(self, rows: Rows) -> Floats:
        exposure = finest_mean(self.usual, rows.codes)
        periods, period = numbered(rows.period)
        return exposure * rows.calendar.lengths(periods, self.weekdays)[period]

    def of_promotions(self, promotions: Ints) -> Floats:
        """Return the usual exposure of each of `promotions`, in an average period."""
        grouping, means = self.usual[1]
        own, count = grouping.codes()["promotion"], int(promotions.max()) + 1
        return (sum_by(own, means, count) / np.maximum(sum_by(own, count=count), 1))[promotions]
