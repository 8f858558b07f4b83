"""The chance that a product would sell in a month, in a store that has not had it.

It is a logistic regression, P(sale) = 1 / (1 + exp(-b0 - b'x)). The features x describe the product
by its sales in *other* stores, and the store by those of its *other* products. So they can be
worked out for a new pairing just as for an item with history, on which b is fitted: the features
as they were a few months ago, against the share of months since then in which the item sold.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import expit

from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.decisions.assortment.purchases import (
    LAST_YEAR,
    MONTHS_AHEAD,
    SAME_SEASON,
    Purchases,
)

LAST_TWO_MONTHS = 0b11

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


class SaleChances:
    """The regression, fitted to some purchases."""

    def __init__(self, purchases: Purchases) -> None:
        self._sums = _Sums(purchases)
        # A short history keeps two thirds of its months for the features.
        held_out = int(np.clip(purchases.months // 3, 1, MONTHS_AHEAD))
        earlier = replace(purchases, sold=purchases.sold >> held_out)
        training = np.flatnonzero(earlier.sold & LAST_YEAR)
        self._coefficients = None
        if not len(training):
            return
        training = training[:: math.ceil(len(training) / MOST_ITEMS)]
        features = _Sums(earlier).leaving_out(training)
        share_sold = np.bitwise_count(purchases.sold[training] & (2**held_out - 1)) / held_out
        centre = features.mean(axis=0)
        fitted = _logistic_regression(np.insert(features - centre, 0, 1, axis=1), share_sold)
        self._coefficients = fitted[1:]
        self._intercept = fitted[0] - centre @ fitted[1:]

    def of(self, stores: Ints, products: Ints) -> Floats:
        """Return (stores, products) the chance of a sale in a coming month, were the pair new."""
        if self._coefficients is None:
            return np.ones((len(stores), len(products)))
        sums = self._sums
        of_product, of_store, of_share = np.split(self._coefficients, [5, 7])
        by_category = self._intercept + (_log(sums.by_store[stores]) @ of_store)[:, None]
        for coefficient, table in zip(of_share, sums.by_store_and_category, strict=True):
            log_share = _log(table[stores].toarray()) - _log(table.sum(axis=0))
            by_category = by_category + coefficient * log_share
        by_product = _log(sums.by_product[products]) @ of_product
        return expit(by_category[:, sums.purchases.category_of[products]] + by_product)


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


class _Sums:
    """The sums over items whose logarithms are the nine features.

    Attributes:
        by_product: (products, 5) the product elsewhere. The first less the second is its log odds
            of a sale.
        by_store: (stores, 2) the store's other products.
        by_store_and_category: Two sparse (stores, categories) tables, for the store's share.
    """

    def __init__(self, purchases: Purchases) -> None:
        self.purchases = purchases
        stores, products = purchases.shape
        codes = purchases.codes
        of_product, of_store, of_share = self._values(slice(None))
        self.by_product = np.column_stack(
            [sum_by(codes["product"], v, products) for v in of_product]
        )
        self.by_store = np.column_stack([sum_by(codes["store"], v, stores) for v in of_store])
        shape = (stores, int(purchases.category_of.max()) + 1)
        self.by_store_and_category = [
            sparse.csr_array((values, (codes["store"], codes["category"])), shape)
            for values in of_share
        ]

    def leaving_out(self, items: Ints) -> Floats:
        """Return the (items, 9) features that some items would have if they were new."""
        store, product, category = (
            self.purchases.codes[name][items] for name in ("store", "product", "category")
        )
        of_product, of_store, of_share = self._values(items)
        shares = [
            _log(table[store, category] - values) - _log(table.sum(axis=0)[category] - values)
            for table, values in zip(self.by_store_and_category, of_share, strict=True)
        ]
        elsewhere = _log(self.by_product[product] - np.column_stack(of_product))
        others = _log(self.by_store[store] - np.column_stack(of_store))
        return np.column_stack([elsewhere, others, *shares])

    def _values(self, items: Ints | slice) -> tuple[list[Floats], list[Floats], list[Floats]]:
        """Return what some items add to each of the three kinds of sum."""
        recorded = 2**self.purchases.months - 1
        sold = self.purchases.sold[items]

        def share_of_months(mask: int) -> Floats:
            return np.bitwise_count(sold & mask) / max((recorded & mask).bit_count(), 1)

        year = share_of_months(LAST_YEAR)
        lately = share_of_months(LAST_TWO_MONTHS)
        carried = (year > 0).astype(float)
        of_product = [year, carried - year, lately, share_of_months(SAME_SEASON), carried]
        return of_product, [lately, carried], [year, carried]


def _log(counts: Floats) -> Floats:
    return np.log(np.maximum(counts, 0) + PSEUDO_COUNT)
