"""The record of what a fit did not take as demand."""

from dataclasses import dataclass, fields

import numpy as np

from dtrs_model.auto.points import SalesPoints
from dtrs_model.common.arrays import Floats, Ints, run_starts
from dtrs_model.panel.history import History
from dtrs_model.storage.schema import stored

# Model files hold these numbers, so a new reason goes at the end.
KEPT = 0
OUT_OF_STOCK = 1
LIKELY_OUT_OF_STOCK = 2
CLOSED = 3
BEFORE_LAUNCH = 4
NO_SALES_SINCE = 5
SPIKE = 6
BY_HAND = 7
RETURNS = 8
# What the user reads for each.
REASONS = (
    "",
    "out of stock",
    "likely out of stock",
    "store closed",
    "before launch",
    "no sales since",
    "spike",
    "ignored",
    "returns",
)


@stored("set_aside", "store", "product", "first", "last", "reason", "units", "demand")
@dataclass(frozen=True)
class SetAside:
    """Runs of a series' periods that were set aside for one reason. Each array is by run.

    Attributes:
        first, last: The run's first and last period.
        units: What sold in it.
        demand: What would usually have sold.
    """

    store: Ints
    product: Ints
    first: Ints
    last: Ints
    reason: Ints
    units: Floats
    demand: Floats

    @classmethod
    def of(
        cls,
        history: History,
        points: SalesPoints,
        reason: Ints,
        demand: Floats,
        net_units: Floats | None = None,
    ) -> "SetAside":
        """Gather into runs the `points` whose `reason` is not `KEPT`.

        `demand` is by point. So are `net_units`, which are recorded in place of the points' units.
        """
        flagged = np.flatnonzero(reason)
        series = points.starts.searchsorted(flagged, "right")
        # This stays the same as long as the flagged points are neighbours.
        points_skipped = flagged - np.arange(len(flagged))
        runs = run_starts([series, reason[flagged], points_skipped])
        first = flagged[runs]
        last = flagged[np.append(runs, len(flagged))[1:] - 1]
        first_rows = points.first_rows(first)
        units = points.units if net_units is None else net_units
        return cls(
            store=history.codes["store"][first_rows],
            product=history.codes["product"][first_rows],
            first=points.period[first],
            last=points.period[last],
            reason=reason[first],
            units=np.add.reduceat(units[flagged], runs),
            demand=np.add.reduceat(demand[flagged], runs),
        )

    @classmethod
    def joined(cls, records: tuple["SetAside", ...]) -> "SetAside | None":
        """Put `records` end to end. Return None if there are none."""
        if not records:
            return None
        columns = ([getattr(record, field.name) for record in records] for field in fields(cls))
        return cls(*map(np.concatenate, columns))
