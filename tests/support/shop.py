"""A synthetic shop whose true demand is known. Its teas take from each other by a plain logit."""

from datetime import date, timedelta
from functools import cache

import numpy as np
import polars as pl

from dtrs_model import Forecaster

START = date(2022, 1, 3)
STORES, PRODUCTS, WEEKS, AHEAD = 4, 6, 120, 6
REGULAR = np.array([2.0, 2.5, 3.0, 3.5, 4.0, 4.5])
COSTS = REGULAR * [0.3, 0.8, 0.4, 0.7, 0.35, 0.6]
FUNDING = np.array([0.9, 0.0, 0.8, 0.2, 1.0, 0.5])
VISITORS = 2000 * (1 + np.arange(STORES) / 2)
# The share of a cut by which the next week's sales fall.
DIP = 0.3


def week(number):
    return START + timedelta(weeks=int(number))


def true_units(cuts):
    """Return (weeks, stores, products) means, from (weeks, products) cuts."""
    appeal = 0.4 * (1 - cuts) ** -3.0
    share = appeal / (1 + appeal.sum(axis=1, keepdims=True))
    share[1:] *= 1 - DIP * cuts[:-1]
    return VISITORS[:, None] * share[:, None]


def true_margin(cuts):
    """Return each store's margin over all weeks."""
    unit_margin = REGULAR * (1 - cuts) - (COSTS - FUNDING * REGULAR * cuts)
    return (true_units(cuts) * unit_margin[:, None]).sum(axis=(0, 2))


def rows_at(cuts, first=WEEKS):
    time, store, product = np.indices((len(cuts), STORES, PRODUCTS)).reshape(3, -1)
    cut = cuts[time, product]
    columns = {
        "store": [f"s{n}" for n in store],
        "product": [f"tea{n}" for n in product],
        "date": [week(first + n) for n in time],
        "price": REGULAR[product] * (1 - cut),
        "base_price": REGULAR[product],
        "cost": COSTS[product] - (FUNDING * REGULAR)[product] * cut,
    }
    return pl.DataFrame(columns)


def past_cuts():
    random = np.random.default_rng(7)
    cuts = random.choice([0, 0.15, 0.3], (WEEKS, PRODUCTS), p=[0.8, 0.1, 0.1])
    cuts[-1] = 0
    return cuts


@cache
def shop_sales():
    means = true_units(past_cuts()).ravel()
    return rows_at(past_cuts(), 0).with_columns(units=np.random.default_rng(8).poisson(means))


@cache
def shop_model():
    return Forecaster(period="week", horizon=AHEAD, n_jobs=1).fit(shop_sales())


def regular_plan():
    return rows_at(np.zeros((AHEAD, PRODUCTS)))


def deal(ahead, product, cut):
    """Return one tea's rows in every store, with 0 for the first week ahead."""
    return rows_at(np.full((1, PRODUCTS), cut), WEEKS + ahead).filter(product=f"tea{product}")
