"""What tells how many new products a store will take: its pace so far, its size and its pauses."""

from typing import NamedTuple

import numpy as np

from dtrs_model.common.arrays import Bools, Floats
from dtrs_model.decisions.assortment.purchases import MONTHS_AHEAD, Purchases
from dtrs_model.decisions.assortment.signals import HALF_LIFE

# A store's own counts have this share in its pace, and the mean of all stores has the rest. It buys
# by the basket, so a low count is largely luck. Without this, the lowest chances of validation
# months were a quarter too low beside the others.
OWN_PACE = 0.8

# Each feature, with its prior coefficient in the log hazard.
STORE_FEATURES = {
    "firsts lately": 1.0,
    "sales": 0.0,
    "sales squared": 0.0,
    "regularity": 0.0,
    "idle": 0.0,
    "youth": 0.0,
}


class StoreFeatures(NamedTuple):
    """The stores' features at one origin.

    Attributes:
        values: (all stores, features) the `STORE_FEATURES`, mostly as logarithms, less their means.
        level: The log of a store's mean number of first purchases a quarter, lately. It falls as a
            history grows, which no comparison between the stores of one origin can show.
    """

    values: Floats
    level: float


def store_features(purchases: Purchases) -> StoreFeatures:
    sales = purchases.store_sales
    firsts = purchases.firsts_by_month("store")
    has_sale = sales > 0
    is_open = np.maximum.accumulate(has_sale[::-1])[::-1]
    # In a store's first month everything is new, which says nothing of its later pace.
    is_later = np.roll(is_open, -1, axis=0)
    is_later[-1] = False
    weights = 0.5 ** (np.arange(len(sales)) / HALF_LIFE)

    def per_quarter(counts: Floats, months: Bools) -> Floats:
        own = MONTHS_AHEAD * (weights @ (counts * months)) / np.maximum(weights @ months, 1)
        return OWN_PACE * own + (1 - OWN_PACE) * own[is_open[0]].mean()

    size = np.log(per_quarter(sales, is_open) + 1)
    features = {
        "firsts lately": np.log(per_quarter(firsts, is_later) + 0.5),
        "sales": size,
        "sales squared": size**2 / 10,
        "regularity": np.log((weights @ has_sale + 0.5) / (weights @ is_open + 1)),
        "idle": np.log1p(has_sale.argmax(axis=0)),
        "youth": 1 / np.maximum(is_open.sum(axis=0), 1),
    }
    values = np.column_stack([features[name] for name in STORE_FEATURES])
    of_open_stores = values[is_open[0]]
    level = np.log(np.exp(features["firsts lately"][is_open[0]]).mean())
    return StoreFeatures(values - of_open_stores.mean(axis=0), float(level))
