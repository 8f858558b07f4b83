"""What a unit usually costs the retailer, for the rows of a plan that do not say.

A supplier often pays for a part of a cut in price. With f that share, its *funding*,

    cost = regular cost - f (regular price - price).

The regular cost is an item's latest without a cut. Each product has its own f, from its past cuts.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.common.arrays import Bools, Floats, Ints, run_starts, stacked, sum_by
from dtrs_model.features.prices import LEAST_CHANGE
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import Grouping, GroupMeans, joined_means, look_up, pick
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import COST, SERIES
from dtrs_model.storage.schema import stored


@stored("costs", "regular", "funding")
@dataclass(frozen=True)
class Costs:
    """The `regular` cost by product and by item, and (products + 1,) each product's `funding`."""

    regular: GroupMeans
    funding: Floats

    @classmethod
    def learn(cls, history: History, cut: Floats) -> "Costs | None":
        """Learn from a `history` with its prices and costs, and each row's log `cut`."""
        is_known = ~np.isnan(history.covariates[COST])
        if not is_known.any():
            return None
        rows = history[is_known]
        cost = rows.covariates[COST]
        cut = cut[is_known]
        is_cut = cut < -LEAST_CHANGE
        price = np.exp(rows.covariates["price"])
        product = rows.codes["product"]
        items, item = Grouping.of(rows.codes, SERIES)

        regular_cost = carried(cost, ~is_cut, item)
        regular_price = carried(price, ~is_cut, item)
        regular_price = np.where(np.isnan(regular_price), price / np.exp(cut), regular_price)
        discount = np.where(is_cut, np.fmax(regular_price - price, 0), 0)
        weight = rows.recency(YEAR) * np.maximum(rows.units, 0) * ~np.isnan(regular_cost)
        count = int(product.max()) + 2
        funded = sum_by(product, weight * np.nan_to_num(regular_cost - cost), count)
        funding = np.clip(funded / (sum_by(product, weight * discount, count) + 1e-12), 0, 1)

        last = np.append(run_starts([item])[1:], len(rows)) - 1
        by_item = np.where(np.isnan(regular_cost), cost + funding[product] * discount, regular_cost)
        products, of_item = Grouping.of(items.codes(), ["product"])
        by_product = sum_by(of_item, by_item[last]) / sum_by(of_item)
        regular = (
            (products, by_product.astype(np.float32)),
            (items, by_item[last].astype(np.float32)),
        )
        return cls(regular, funding.astype(np.float32))

    @classmethod
    def joined(cls, parts: list["Costs"]) -> "Costs":
        """Join those of separate products."""
        funding = stacked([part.funding for part in parts], 0).max(axis=0)
        return cls(joined_means([part.regular for part in parts]), funding)

    def at(self, codes: dict[str, Ints], discount: Floats | float) -> Floats:
        """Return each row's cost at a `discount` in money, or NaN if its product never had one."""
        cost: Floats = np.full(len(codes["product"]), np.nan)
        for grouping, means in self.regular:
            cost = pick(means, grouping.find(codes), cost)
        funding = look_up(self.funding, codes["product"])
        return np.maximum(cost - funding * np.fmax(discount, 0), 0)


def carried(values: Floats, counts: Bools, item: Ints) -> Floats:
    """Give each row its item's latest value that `counts`, or else its next, or else NaN.

    The rows must be in the order of their items and periods.
    """
    place = np.arange(len(values))
    counts = counts & ~np.isnan(values)
    before = np.maximum.accumulate(np.where(counts, place, 0))
    after = np.minimum.accumulate(np.where(counts, place, len(values) - 1)[::-1])[::-1]
    source = np.where(counts[before] & (item[before] == item), before, after)
    return np.where(counts[source] & (item[source] == item), values[source], np.nan)
