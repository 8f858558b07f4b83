"""The months in which each offer sold: the history behind promotion lifts and recommendations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtrs_model.auto.support import WHOLE_SHARE
from dtrs_model.common.arrays import Bools, Floats, Ints, stacked, sum_by
from dtrs_model.common.compiling import kernel
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import Grouping, placed
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import SERIES, Layout
from dtrs_model.storage.schema import stored

RECORD_MONTHS = 3 * YEAR


@stored("track_record", "offers", "sold", "density", "fractional")
@dataclass(frozen=True)
class TrackRecord:
    """The `offers` of the last three years. Bit n of `sold` is a sale n months before the last.

    For weeks and days, `density` is each product's share of periods with a sale, in the months
    in which a store sold it. `fractional` tells which products sell in parts of a unit, as by
    weight. Files before format 6 lack that.
    """

    offers: Grouping
    sold: Ints
    density: Floats | None
    fractional: Bools | None

    @classmethod
    def learn(cls, history: History, layout: Layout) -> "TrackRecord":
        recent, calendar = history.last(RECORD_MONTHS), history.calendar
        offers, offer = Grouping.of(recent.codes, layout.ids)
        back, sale = calendar.months_in(recent.origin - recent.period), recent.units > 0
        sold, density = _bits(offer, len(offers), back, sale), None
        if calendar.per_month > 1:
            pairs, pair = Grouping.of(recent.codes, SERIES)
            months = np.bitwise_count(_bits(pair, len(pairs), back, sale))
            periods = sum_by(pairs.codes()["product"], months) * calendar.per_month
            density = np.minimum(sum_by(recent.codes["product"], sale) / (periods + 1e-9), 1)
        product = recent.codes["product"]
        fractions = sum_by(product, recent.units != np.rint(recent.units))
        return cls(offers, sold, density, fractions > (1 - WHOLE_SHARE) * sum_by(product))

    @classmethod
    def joined(cls, parts: list["TrackRecord"]) -> "TrackRecord":
        """Join those of separate products."""
        offers, group = Grouping.joined([part.offers for part in parts])
        known = [part.density for part in parts if part.density is not None]
        density = stacked(known, 0).max(axis=0) if known else None
        flags = [part.fractional for part in parts if part.fractional is not None]
        fractional = np.any(stacked(flags, False), axis=0)
        return cls(offers, placed(group, [part.sold for part in parts]), density, fractional)

    @cached_property
    def months(self) -> Ints:
        """Each offer's number of months with a sale."""
        return np.bitwise_count(self.sold)

    @cached_property
    def product_months(self) -> tuple[Grouping, Floats]:
        """The `months` of each product under each promotion, summed over stores."""
        products, product = Grouping.of(self.offers.codes(), ["product", "promotion"])
        return products, sum_by(product, self.months)


@kernel
def _bits(group: Ints, count: int, bit: Ints, is_set: Bools) -> Ints:
    bits = np.zeros(count, np.int64)
    for row in range(len(group)):
        bits[group[row]] |= np.int64(is_set[row]) << bit[row]
    return bits
