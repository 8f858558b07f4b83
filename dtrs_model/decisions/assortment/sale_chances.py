"""The chance that a product would sell in a month, in a store that has not had it.

It is a logistic regression, P(sale) = 1 / (1 + exp(-b0 - b'x)). The features x describe the product
by its sales in *other* stores, and the store by those of its *other* products. So they can be
worked out for a new pairing just as for an item with history, on which b is fitted: the features
as they were a few months ago, against the share of months since then in which the item sold.

Each item's history is one integer, whose bit n says that it sold n months before the last.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit

from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import Grouping
from dtrs_model.panel.layout import SERIES

# Recommendations are for the coming quarter.
MONTHS_AHEAD = 3
# Masks of months: the last twelve, the last two, and the coming ones a year ago.
LAST_YEAR = 2**YEAR - 1
LAST_TWO_MONTHS = 0b11
SAME_SEASON = (2**MONTHS_AHEAD - 1) << (YEAR - MONTHS_AHEAD)

# The constants of the regression were set by judgement.
# Ten coefficients need no more items than this, and the time grows with them.
MOST_ITEMS = 100_000
# The ridge penalty: just enough to keep b finite where every item sold.
RIDGE = 0.1
# Newton's method converges in far fewer steps, unless they are cut short.
NEWTON_STEPS = 25
# No coefficient moves further in a step, since a full one overshoots where chances are near 0 or 1.
LONGEST_STEP = 3
# Added to a count before its logarithm is taken, since it may be 0.
PSEUDO_COUNT = 0.1


@dataclass(frozen=True)
class ItemRecords:
    """Each item's `store`, `product` and `category` codes, and the months in which it `sold`."""

    codes: dict[str, Ints]
    sold: Ints

    @classmethod
    def of(cls, fitted: FittedForecaster) -> Self:
        """Merge the track record's offers by item."""
        record = fitted.track_record
        items, item = Grouping.of(record.offers.codes(), SERIES)
        sold = np.zeros(len(items), np.int64)
        np.bitwise_or.at(sold, item, record.sold)
        codes = items.codes()
        return cls(codes | {"category": fitted.mode("product").group_of[codes["product"]]}, sold)

    @property
    def months(self) -> int:
        """How many months the records go back."""
        return int(self.sold.max()).bit_length()


def sale_chances(records: ItemRecords, pairings: dict[str, Ints]) -> Floats:
    """Return the chance that each of the new `pairings` sells in a coming month."""
    # A short history keeps two thirds of its months for the features.
    held_out = int(np.clip(records.months // 3, 1, MONTHS_AHEAD))
    earlier = ItemRecords(records.codes, records.sold >> held_out)
    training = np.flatnonzero(earlier.sold & LAST_YEAR)
    if not len(training) or not len(pairings["store"]):
        return np.ones(len(pairings["store"]))
    training = training[:: math.ceil(len(training) / MOST_ITEMS)]
    codes = {name: values[training] for name, values in records.codes.items()}
    features = _features(earlier, codes, left_out=training)
    share_sold = np.bitwise_count(records.sold[training] & (2**held_out - 1)) / held_out

    centre = features.mean(axis=0)
    coefficients = _logistic_regression(np.insert(features - centre, 0, 1, axis=1), share_sold)
    return expit(coefficients[0] + (_features(records, pairings) - centre) @ coefficients[1:])


def _logistic_regression(design: Floats, outcome: Floats) -> Floats:
    """Return b for an (n, k) design X and outcomes y from 0 to 1, by Newton's method.

    With p the fitted chances and W = diag(p (1 - p)), a step is

        (X'WX + ridge I)^-1 (X'(y - p) - ridge b).
    """
    coefficients = np.zeros(design.shape[1])
    for _ in range(NEWTON_STEPS):
        chance = expit(design @ coefficients)
        hessian = design.T * (chance * (1 - chance)) @ design + RIDGE * np.eye(len(coefficients))
        gradient = design.T @ (outcome - chance) - RIDGE * coefficients
        step = np.linalg.solve(hessian, gradient)
        coefficients += step / max(np.abs(step).max() / LONGEST_STEP, 1)
    return coefficients


def _features(
    records: ItemRecords, pairings: dict[str, Ints], left_out: Ints | None = None
) -> Floats:
    """Return (pairings, 9) features. `left_out` is the pairings' places in `records`, if any."""
    recorded = 2**records.months - 1

    def share_of_months(mask: int) -> Floats:
        return np.bitwise_count(records.sold & mask) / max((recorded & mask).bit_count(), 1)

    def log_sum(values: Floats, *names: str) -> Floats:
        """Sum `values` over the other items that share `names` with each pairing."""
        codes = {name: np.append(records.codes[name], pairings[name]) for name in names}
        item_group, pairing_group = np.split(Grouping.of(codes, names)[1], [len(values)])
        sums = sum_by(item_group, values, int(pairing_group.max()) + 1)[pairing_group]
        if left_out is not None:
            sums = sums - values[left_out]
        return np.log(np.maximum(sums, 0) + PSEUDO_COUNT)

    year = share_of_months(LAST_YEAR)
    lately = share_of_months(LAST_TWO_MONTHS)
    carried = (year > 0).astype(float)
    return np.column_stack(
        [
            # The product elsewhere. The first less the second is its log odds of a sale.
            log_sum(year, "product"),
            log_sum(carried - year, "product"),
            log_sum(lately, "product"),
            log_sum(share_of_months(SAME_SEASON), "product"),
            log_sum(carried, "product"),
            # The store's other products.
            log_sum(lately, "store"),
            log_sum(carried, "store"),
            # The store's share of the category.
            log_sum(year, "store", "category") - log_sum(year, "category"),
            log_sum(carried, "store", "category") - log_sum(carried, "category"),
        ]
    )
