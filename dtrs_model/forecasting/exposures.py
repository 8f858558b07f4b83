"""The exposure to assume for rows that state none."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats, Ints, numbered, run_starts, sum_by
from dtrs_model.panel.calendar import Calendar, month_start
from dtrs_model.panel.grouping import Grouping, pick
from dtrs_model.panel.history import SERIES, History, Rows
from dtrs_model.panel.layout import Layout

# Sets of weekdays whose count may be a month's length: none (all months alike), each day alone,
# and weeks of seven, six and five days.
CLOCKS = [(), *((day,) for day in range(7)), *(tuple(range(days)) for days in (7, 6, 5))]


@dataclass(frozen=True)
class Exposures:
    """An offer's usual exposure in an average month, which months of five weeks then stretch.

    `usual` holds means from coarse to fine; the finest that knows a row is used.
    """

    weekdays: tuple[int, ...]
    usual: tuple[tuple[Grouping, Floats], ...]

    @classmethod
    def learn(cls, history: History, layout: Layout) -> "Exposures":
        # An export may start in the middle of its first month.
        recent = history.last(int(np.clip(history.origin - history.month.min(), 1, 24)))
        months, period = numbered(recent.month)
        # A product's promotions together fill its month. A single row has any length.
        shelves = run_starts([*(recent.codes[name] for name in SERIES), period])
        weeks = pl.DataFrame(
            {"month": period[shelves], "weeks": np.add.reduceat(recent.exposure, shelves)}
        )
        typical = np.log(weeks.group_by("month").median().sort("month")["weeks"].to_numpy())

        def misfit(weekdays: tuple[int, ...]) -> float:
            gaps = typical - np.log(_lengths(months, weekdays))
            return np.abs(gaps - np.median(gaps)).mean().round(6)

        weekdays = min(CLOCKS, key=misfit)
        exposure = recent.exposure / _lengths(months, weekdays)[period]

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

    def of(self, rows: Rows) -> Floats:
        exposure: Floats = np.ones(len(rows))
        for grouping, means in self.usual:
            exposure = pick(means, grouping.find(rows.codes), exposure)
        months, period = numbered(rows.month)
        return exposure * _lengths(months, self.weekdays)[period]

    def of_promotions(self, promotions: Ints) -> Floats:
        """Return the usual exposure of each of `promotions`, in an average month."""
        grouping, means = self.usual[1]
        own, count = grouping.codes()["promotion"], int(promotions.max()) + 1
        return (sum_by(own, means, count) / np.maximum(sum_by(own, count=count), 1))[promotions]


def _lengths(months: Ints, weekdays: tuple[int, ...]) -> Floats:
    """Return each month's length relative to the average, counted in `weekdays`."""
    if not weekdays:
        return np.ones(len(months))
    calendar = Calendar("daily", weekdays, date.min, date.max)
    counts = [len(calendar.periods(month_start(int(month)))) for month in months]
    return np.array(counts) / (len(weekdays) * 365.25 / 7 / 12)
