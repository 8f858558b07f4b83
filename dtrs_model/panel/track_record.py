"""The months in which each offer sold: the history behind promotion lifts and recommendations."""

from dataclasses import dataclass

import numpy as np

from dtrs_model.common.arrays import Ints, gather, sum_by
from dtrs_model.panel.grouping import Grouping
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import Layout

MONTHS = 36


@dataclass(frozen=True)
class TrackRecord:
    """The `offers` of the last `MONTHS`. Bit n of `sold` is a sale n months before the last."""

    offers: Grouping
    sold: Ints

    @classmethod
    def learn(cls, history: History, layout: Layout) -> "TrackRecord":
        recent = history.last(MONTHS)
        offers, offer = Grouping.of(recent.codes, layout.ids)
        back = recent.origin - recent.month
        bits = gather(2.0 ** np.arange(MONTHS), back, np.float32) * (recent.units > 0)
        return cls(offers, sum_by(offer, bits).astype(np.int64))

    def months(self) -> Ints:
        """Return each offer's number of months with a sale."""
        return np.bitwise_count(self.sold).astype(np.int64)
