"""Orders, against distributions that are known."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.stats import poisson

from dtrs_model import DataWarning, Forecaster, InputError
from tests.support.sales import dated_sales

T, P = pl.col("t"), pl.col("p")
SERIES = ["store", "product"]


@cache
def steady():
    return Forecaster(period="week", horizon=4).fit(dated_sales(10 * 3**P, "week", 80, stores=30))


def order(service=None, review_days=7, **cells):
    stock = pl.DataFrame({"store": "s0", "product": "p2", "on_hand": 0, "lead_days": 10} | cells)
    return steady().order(stock, service, review_days)


@pytest.mark.slow
def test_the_level_is_the_quantile_of_demand_over_lead_time_and_review():
    for service in (80, 99):
        found = order(service).row(0, named=True)
        assert found["demand"] == pytest.approx(90 * 17 / 7, rel=0.04)
        safety = poisson.ppf(service / 100, found["demand"]) - found["demand"]
        assert found["order_up_to"] - found["demand"] == pytest.approx(safety, rel=0.25)


@pytest.mark.slow
def test_four_weeks_of_poisson_days_get_a_poissons_safety_stock():
    forecaster = Forecaster(period="day").fit(dated_sales(pl.lit(20), stores=4, products=3))
    stock = pl.DataFrame({"store": "s0", "product": ["p0", "p1", "p2"], "on_hand": 0})
    found = forecaster.order(stock.with_columns(lead_days=0), 95, review_days=28)
    safety = (found["order_up_to"] - found["demand"]).mean()
    assert safety == pytest.approx(poisson.ppf(0.95, 560) - 560, rel=0.25)


def test_stock_on_hand_and_on_order_count_and_packs_are_whole():
    level = order()["order_up_to"].item()
    assert order(on_hand=level - 30, on_order=5, pack=12)["order"].item() == 36
    assert order(on_hand=level - 24, pack=12)["order"].item() == 24
    assert order(on_hand=level + 1, pack=12)["order"].item() == 0
    assert order(service=95)["order"].item() == level


def test_units_that_are_owed_are_ordered_too():
    empty = order(on_hand=0)["order"].item()
    assert order(backorders=8)["order"].item() == empty + 8
    with pytest.warns(DataWarning, match="empty shelf"):
        assert order(on_hand=-8)["order"].item() == empty


def test_a_line_without_a_forecast_is_named_and_gets_no_order():
    with pytest.warns(DataWarning, match="(?s)1 line.* no forecast.*product=never sold"):
        found = order(product=["p2", "never sold"])
    assert found["order"].to_list() == [order()["order_up_to"].item(), None]


def test_pandas_stock_keeps_its_index_and_columns_and_gets_the_ids_of_the_sales():
    cells = {"store": ["S1", "s0"], "product": "p2", "on_hand": 0, "lead_days": 10, "bin": "A"}
    stock = pd.DataFrame(cells | {"pack": [12, None]}, index=[7, 3])
    with pytest.warns(DataWarning, match="'S1' as 's1'"):
        found = steady().order(stock)
    assert list(found) == [*stock, "demand", "order_up_to", "order"]
    assert found["store"].to_dict() == {7: "s1", 3: "s0"}
    assert found["order"][7] % 12 == 0
    assert found["order"][3] == order()["order"].item()


def test_adjustments_move_the_order():
    stock = pl.DataFrame({"store": "s0", "product": "p2", "on_hand": 0, "lead_days": 10})
    doubled = pl.DataFrame({"action": "scale", "product": "p2", "value": 2})
    found = steady().order(stock, adjustments=doubled)
    assert found["demand"].item() == pytest.approx(2 * order()["demand"].item())
    with pytest.raises(InputError, match="match nothing"):
        steady().order(stock, adjustments=doubled.with_columns(product=pl.lit("p9")))


def test_the_store_is_needed_where_there_are_several():
    with pytest.raises(InputError, match=r"30 stores, such as s0. Give the stock a column store"):
        steady().order(pl.DataFrame({"product": "p2", "on_hand": 0, "lead_days": 10}))
    with pytest.raises(InputError, match=r"30 stores, such as s0. Give store="):
        steady().explain(product="p2")
    with pytest.raises(InputError, match=r"no product 'p22'. Did you mean p2"):
        steady().explain("s0", "p22")


@pytest.mark.slow
def test_pieces_are_ordered_whole_beside_a_product_that_sells_by_weight():
    weighed = pl.when(P < 3).then(pl.col("units") * 0.173).otherwise("units")
    sales = dated_sales(pl.lit(40), "week", 30, stores=1).with_columns(units=weighed)
    forecaster = Forecaster(period="week", horizon=2).fit(sales)
    stock = pl.DataFrame({"product": ["p0", "p3"], "on_hand": 0.5, "lead_days": 3})
    cheese, tins = forecaster.order(stock)["order"]
    assert (cheese == round(cheese), tins == round(tins)) == (False, True)


@pytest.mark.slow
def test_errors_that_last_get_more_safety_stock():
    shape = (30 * 8, 64)
    drift = np.exp(np.random.default_rng(0).normal(0, 0.1, shape).cumsum(axis=1))
    sales = dated_sales(pl.lit(pl.Series(300 * drift.ravel())), "week", 64, stores=30, products=8)
    forecaster = Forecaster(period="week", horizon=4).fit(sales.filter(T < 60))
    stock = sales.filter(T >= 60).group_by(SERIES).agg(pl.sum("units"), on_hand=0, lead_days=21)
    found = forecaster.order(stock, 90)
    assert (found["units"] <= found["order_up_to"]).mean() == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"service": 0.95}, "a percentage"),
        ({"review_days": -1}, "review period"),
        ({"lead_days": 30}, "(?s)reaches 28 days.*lead_days=30.*--horizon 7"),
        ({"lead_days": -1}, "negative lead_days"),
        ({"pack": 0}, "no units in a pack"),
        ({"service": "95"}, "give one number"),
        ({"product": "never sold"}, "no forecast"),
        ({"on_hand": "12"}, "'on_hand' holds String"),
        ({"on_hand": float("nan")}, "no on_hand"),
        ({"on_order": float("inf")}, "no finite on_order"),
        ({"on_hand": None}, "no on_hand"),
        ({"on_hand": [1, 2]}, "share their store, product"),
    ],
)
def test_bad_stock_is_explained(given, message):
    with pytest.raises(InputError, match=message):
        order(**given)
