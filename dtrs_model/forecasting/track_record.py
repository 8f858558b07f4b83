"""The months in which each offer sold: the history behind promotion lifts and recommendations."""

from dataclasses import dataclass

import numpy as np
from propcache import cached_property

from dtrs_model.auto.support import WHOLE_SHARE
from dtrs_model.common.arrays import Bools, Floats, Ints, stacked, sum_by
from dtrs_model.common.compiling import kernel
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import Grouping, placed
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import SERIES, Layout
from dtrs_model.storage.schema import stored

# Each season three times. It must stay under 64, since a record is the bits of one integer.
RECORD_MONTHS = 3 * YEAR
# A smaller share of rows at zero may be sales that were returned, in a table that lists only sales.
# Set by judgement.
LEAST_ZEROS = 0.02


@stored("track_record", "offers", "sold", "density", "fractional", "lists_zeros")
@dataclass(frozen=True)
class TrackRecord:
    """What sold when, in the last three years.

    Attributes:
        offers: Those that had a row.
        sold: (offers,) bit n says that the offer sold n months before the last.
        density: (products,) for weeks and days, the share of periods with a sale, within the
            months in which a store sold the product.
        fractional: (products,) whether each sells in parts of a unit, as by weight. Files before
            format 6 lack it.
        lists_zeros: Whether periods without a sale have rows, so that forecasts allow for them.
    """

    offers: Grouping
    sold: Ints
    density: Floats | None
    fractional: Bools | None
    lists_zeros: bool

    @classmethod
    def learn(cls, history: History, layout: Layout) -> "TrackRecord":
        """Take the record from a history's last `RECORD_MONTHS`."""
        recent = history.last(RECORD_MONTHS)
        calendar = history.calendar
        product = recent.codes["product"]
        months_back = calendar.months_in(recent.origin - recent.period)
        has_sale = recent.units > 0
        offers, offer = Grouping.of(recent.codes, layout.ids)
        sold = _bits(offer, len(offers), months_back, has_sale)

        density = None
        if calendar.per_month > 1:
            items, item = Grouping.of(recent.codes, SERIES)
            months = np.bitwise_count(_bits(item, len(items), months_back, has_sale))
            periods = sum_by(items.codes()["product"], months) * calendar.per_month
            density = np.minimum(sum_by(product, has_sale) / (periods + 1e-9), 1)
        fractional_rows = sum_by(product, recent.units != np.rint(recent.units))
        fractional = fractional_rows > (1 - WHOLE_SHARE) * sum_by(product)
        lists_zeros = bool(np.mean(recent.units == 0) > LEAST_ZEROS)
        return cls(offers, sold, density, fractional, lists_zeros)

    @classmethod
    def joined(cls, parts: list["TrackRecord"]) -> "TrackRecord":
        """Join those of separate products."""
        offers, group = Grouping.joined([part.offers for part in parts])
        densities = [part.density for part in parts if part.density is not None]
        density = stacked(densities, 0).max(axis=0) if densities else None
        flags = [part.fractional for part in parts if part.fractional is not None]
        fractional = np.any(stacked(flags, False), axis=0)
        sold = placed(group, [part.sold for part in parts])
        return cls(offers, sold, density, fractional, any(part.lists_zeros for part in parts))

    @cached_property
    def months(self) -> Ints:
        """Each offer's number of months with a sale."""
        return np.bitwise_count(self.sold)

    @cached_property
    def product_months(self) -> tuple[Grouping, Floats]:
        return by_product(self.offers, self.months)


def by_product(offers: Grouping, months: Ints) -> tuple[Grouping, Floats]:
    """Sum the `months` of each product under each promotion over stores."""
    products, product = Grouping.of(offers.codes(), ["product", "promotion"])
    return products, sum_by(product, months)


@kernel
def _bits(group: Ints, count: int, bit: Ints, is_set: Bools) -> Ints:
    """Return (count,) an integer for each group, with the `bit` of each row that `is_set`."""
    bits = np.zeros(count, np.int64)
    for row in range(len(group)):
        bits[group[row]] |= np.int64(is_set[row]) << bit[row]
    return bits
