"""The boosted trees on rows that lack a price, with synthetic sales whose means are known."""

from datetime import date, timedelta
from functools import cache

import numpy as np
import polars as pl
import pytest

from dtrs_model import Forecaster

pytestmark = pytest.mark.slow
WEEKS, ITEMS = 60, 300
REGULAR_MEAN, DEAL_LIFT, DEAL_CHANCE = 40, 2.5, 0.2


def monday(week):
    return date(2022, 1, 3) + timedelta(weeks=week)


@cache
def forecaster():
    """Deals come at random, and always for one item. After a week with no price, little sells."""
    random = np.random.default_rng(0)
    item, week = np.indices((ITEMS, WEEKS)).reshape(2, -1)
    on_deal = (random.random(len(item)) < DEAL_CHANCE) | (item == 0)
    is_blank = (random.random(len(item)) < 0.1) & (week < WEEKS - 4)
    mean = REGULAR_MEAN * np.where(on_deal, DEAL_LIFT, 1) * np.where(np.roll(is_blank, 1), 0.4, 1)
    sales = pl.DataFrame(
        {
            "store": (item % 10).astype(str),
            "product": (item // 10).astype(str),
            "date": [monday(number) for number in week.tolist()],
            "price": np.where(is_blank, np.nan, np.where(on_deal, 1.4, 2.0)),
            "base_price": np.where(is_blank, np.nan, 2.0),
            "units": random.poisson(mean),
        }
    )
    return Forecaster(horizon=4, period="week").fit(sales.fill_nan(None))


def mean_of_the_trees(**columns):
    fitted = forecaster().fitted
    plan = forecaster().offers(ahead=3).with_columns(**columns)
    (trees,) = fitted.model.model.submodels["trees"]
    return trees.ratio(fitted.encode(fitted.read_plan(plan))).mean()


def test_without_a_plan_the_trees_allow_for_the_usual_deals():
    usual_mean = REGULAR_MEAN * (1 + DEAL_CHANCE * (DEAL_LIFT - 1))
    assert mean_of_the_trees() == pytest.approx(usual_mean, rel=0.08)


def test_a_lone_planned_week_is_not_taken_for_one_after_a_gap():
    assert mean_of_the_trees(price=2.0, base_price=2.0) == pytest.approx(REGULAR_MEAN, rel=0.08)


def test_an_item_that_is_always_on_deal_is_typically_on_deal():
    fitted = forecaster().fitted
    (trees,) = fitted.model.model.submodels["trees"]
    assert np.exp(trees.typical["price cut"][:2]) == pytest.approx([1.4 / 2, 1])
