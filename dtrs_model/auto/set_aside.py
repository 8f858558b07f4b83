"""The record of what a fit did not take as demand."""

from dataclasses import dataclass, fields

import numpy as np

from dtrs_model.auto.points import Points
from dtrs_model.common.arrays import Floats, Ints, run_starts
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored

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
KEPT, OUT_OF_STOCK, LIKELY_OUT, CLOSED, BEFORE_LAUNCH, SILENT, SPIKE, BY_HAND, RETURNS = range(
    len(REASONS)
)


@stored("set_aside", "store", "product", "first", "last", "reason", "units", "demand")
@dataclass(frozen=True)
class SetAside:
    """Runs of a series' periods, with the `units` that sold and the `demand` that is estimated."""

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
        points: Points,
        reason: Ints,
        demand: Floats,
        net_units: Floats | None = None,
    ) -> "SetAside":
        """Gather the points of series that have a `reason`, with their `net_units` if given."""
        at = np.flatnonzero(reason)
        group = points.starts.searchsorted(at, "right")
        runs = run_starts([group, reason[at], at - np.arange(len(at))])
        first, last = at[runs], at[np.append(runs, len(at))[1:] - 1]
        store, product = (history.codes[mode][points.first_rows(first)] for mode in SERIES)
        sold = points.units if net_units is None else net_units
        units, due = (np.add.reduceat(each[at], runs) for each in (sold, demand))
        periods = points.period[first], points.period[last]
        return cls(store, product, periods[0], periods[1], reason[first], units, due)

    @classmethod
    def joined(cls, parts: tuple["SetAside", ...]) -> "SetAside | None":
        if not parts:
            return None
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))
