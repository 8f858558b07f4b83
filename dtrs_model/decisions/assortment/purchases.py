"""The months in which each store sold each product.

An item's history is one integer, whose bit n says that it sold n months before the last. Zeros and
returns set no bit.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from propcache import cached_property

from dtrs_model.common.arrays import Bools, Floats, Ints, run_starts
from dtrs_model.features.activity import GONE, SaleRecords
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.track_record import RECORD_MONTHS
from dtrs_model.panel.calendar import YEAR

# Recommendations are for the coming quarter.
MONTHS_AHEAD = 3
# Masks of months: the last twelve, and the coming ones a year ago.
LAST_YEAR = 2**YEAR - 1
SAME_SEASON = (2**MONTHS_AHEAD - 1) << (YEAR - MONTHS_AHEAD)
# A quarter without a sale is taken for a product's off season only if it had this many months of
# sales, over all stores, in the year before. Set by judgement.
SEASON_SALES = 3


@dataclass(frozen=True)
class Purchases:
    """The items that have sold, sorted by store and product.

    Attributes:
        codes: (items,) each one's `store`, `product` and `category`.
        sold: (items,) its months, as bits.
        market_of: (stores,) each store's subgroup.
        category_of: (products,) each product's.
    """

    codes: dict[str, Ints]
    sold: Ints
    market_of: Ints
    category_of: Ints

    @classmethod
    def of(cls, fitted: FittedForecaster) -> Self:
        """Merge the track record's offers, which are sorted, by item."""
        record = fitted.track_record
        offers = record.offers.codes()
        starts = run_starts([offers["store"], offers["product"]])
        category_of = fitted.mode("product").group_of
        codes: dict[str, Ints] = {
            name: offers[name][starts].astype(np.int32) for name in ("store", "product")
        }
        codes["category"] = category_of[codes["product"]]
        sold = np.bitwise_or.reduceat(record.sold, starts)
        return cls(codes, sold, fitted.mode("store").group_of, category_of).before(0)

    def before(self, months: int) -> Self:
        """Return what was known so many `months` ago."""
        return replace(self, sold=self.sold >> months).only(self.sold >> months > 0)

    def only(self, is_kept: Bools) -> Self:
        """Keep some of the items."""
        codes = {name: values[is_kept] for name, values in self.codes.items()}
        return replace(self, codes=codes, sold=self.sold[is_kept])

    @property
    def shape(self) -> tuple[int, int]:
        """The number of stores and of products, with or without a sale."""
        return len(self.market_of), len(self.category_of)

    @cached_property
    def months(self) -> int:
        """How many months the records go back."""
        return int(self.sold.max(initial=0)).bit_length()

    @cached_property
    def first_sale(self) -> Ints:
        """(items,) how many months before the last each one first sold."""
        return np.frexp(self.sold)[1] - 1

    def faded(self, half_life: float) -> Floats:
        """Return (items,) the months with a sale, each halved for every `half_life` of its age."""
        # A year's bits at a time, through a table of all their patterns.
        ages = np.arange(YEAR)
        table = (np.arange(2**YEAR)[:, None] >> ages & 1) @ 0.5 ** (ages / half_life)
        total = np.zeros(len(self.sold))
        for age in range(0, self.months, YEAR):
            total += 0.5 ** (age / half_life) * table[self.sold >> age & LAST_YEAR]
        return total

    def by_month(self, mode: str) -> Floats:
        """Return (RECORD_MONTHS, members) how many of a store's or product's items sold."""
        counts = np.zeros((RECORD_MONTHS, self.shape[mode == "product"]))
        for age in range(self.months):
            counts[age] = np.bincount(self.codes[mode], self.sold >> age & 1, counts.shape[1])
        return counts

    def firsts_by_month(self, mode: str) -> Floats:
        """Like `by_month`, for each item's first sale alone."""
        shape = (RECORD_MONTHS, self.shape[mode == "product"])
        cell = np.ravel_multi_index((self.first_sale, self.codes[mode]), shape)
        return np.bincount(cell, minlength=np.prod(shape)).reshape(shape).astype(float)

    @cached_property
    def product_sales(self) -> Floats:
        """`by_month` for the products."""
        return self.by_month("product")

    @cached_property
    def store_sales(self) -> Floats:
        """`by_month` for the stores."""
        return self.by_month("store")

    @cached_property
    def yearly_sales(self) -> Floats:
        """(products,) their months with a sale in the last year, summed over stores."""
        return self.product_sales[:YEAR].sum(axis=0)

    @cached_property
    def store_counts(self) -> Ints:
        """(products,) the stores that sold each in the last year."""
        in_last_year = self.sold & LAST_YEAR > 0
        return np.bincount(self.codes["product"][in_last_year], minlength=self.shape[1])

    @cached_property
    def on_sale(self) -> Floats:
        """(products,) the chance that each is on sale in the coming quarter, or 0 if it is gone.

        One that went without a sale about as long a year ago is only between its seasons. It is out
        of season if it then sold nothing in the coming months.
        """
        sales = self.product_sales
        sold = sales > 0
        months_since_sale = sold.argmax(axis=0)
        a_year_ago = sold[YEAR:]
        paused_as_long = a_year_ago.argmax(axis=0) >= np.maximum(months_since_sale - 1, 1)
        is_paused = a_year_ago.any(axis=0) & paused_as_long
        coming = slice(YEAR - MONTHS_AHEAD, YEAR)
        was_idle = ~sold[coming].any(axis=0)

        chance = SaleRecords.of(sold, self.store_counts.astype(float)).chance_active(per_month=1)
        chance[is_paused & ~was_idle] = 1
        # If nothing at all sold then, the history has a gap, which says nothing of seasons.
        if sold[coming].any():
            has_season = sales[YEAR : 2 * YEAR].sum(axis=0) >= SEASON_SALES
            is_relaunched = sold[0] & ~a_year_ago[:2].any(axis=0)
            chance[was_idle & has_season & ~is_relaunched] = 0
        return np.where((chance >= GONE) & (self.store_counts > 0), chance, 0)
