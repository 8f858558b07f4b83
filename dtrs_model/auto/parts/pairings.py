"""A product in a store that has not sold it does as the product now does elsewhere.

Stores list first what suits them, so it is also set against the pairings that began late.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.parts.dynamic_effects import DynamicEffect
from dtrs_model.auto.parts.part import Part
from dtrs_model.auto.parts.scale import expand
from dtrs_model.auto.state_space.filter import DRIFTING
from dtrs_model.auto.weights import effective_count
from dtrs_model.common.arrays import Floats, run_starts, sum_by
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored

# What few stores show may be their own, but only so much of it on a log scale.
PRIOR_STORES, MOST_OWN = 0.5, 0.3
# A pairing is late if it began so many months after both its store and its product.
LATE_MONTHS = 3
PRIOR_PAIRINGS = 10.0


@stored("pairings", "known", "log_ratio")
@dataclass(frozen=True)
class Pairings(Part):
    """Each product's `log_ratio` in a series that is not `known`, and a last 0 for new products."""

    known: Grouping
    log_ratio: Floats
    name, needs_history, by_series = "the product in other stores", True, True

    @classmethod
    def learn(cls, local: DynamicEffect, own: Floats, late: float) -> "Pairings":
        """Add `late` to the mean of the series' `own` effects and present `local` levels."""
        product = local.grouping.codes()["product"]
        ratio = np.exp(own) * expand(local.states[:, :DRIFTING].sum(axis=1), local.offset)
        stores = sum_by(product, count=product.max() + 2)
        mean = np.log((sum_by(product, ratio, len(stores)) + 1e-9) / (stores + 1e-9))
        mean -= np.clip(mean, -MOST_OWN, MOST_OWN) * PRIOR_STORES / (stores + PRIOR_STORES)
        mean[stores > 0] += late
        return cls(local.grouping, mean.astype(np.float32))

    def ratio(self, rows: Rows) -> Floats:
        product = np.minimum(rows.codes["product"], len(self.log_ratio) - 1)
        return np.exp(self.log_ratio[product] * (self.known.find(rows.codes) == UNSEEN))


def late_effect(history: History, expected: Floats, own: Floats) -> float:
    """Return the log ratio of late pairings' first year to `expected`, less their `own`."""
    starts = run_starts([history.codes[mode] for mode in SERIES])
    first, late = history.period[starts], np.ones(len(starts), bool)
    for mode in SERIES:
        member = history.codes[mode][starts]
        earliest = np.full(int(member.max()) + 1, history.origin, first.dtype)
        np.minimum.at(earliest, member, first)
        late &= first >= earliest[member] + history.calendar.span(LATE_MONTHS)
    if not late.any():
        return 0.0
    end = late * (first + history.calendar.span(YEAR))
    young = history.period < end.repeat(np.diff(starts, append=len(history)))
    sold, due = (np.add.reduceat(each * young, starts) for each in (history.units, expected))
    due = due / np.exp(own)
    count = effective_count(due)
    return float(np.log(sold.sum() / due.sum() + 0.01) * count / (count + PRIOR_PAIRINGS))
