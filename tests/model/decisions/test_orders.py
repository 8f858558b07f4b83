"""Orders, against distributions that are known."""

from datetime import date
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.stats import poisson

from benchmarks.lost_sales import Problem
from dtrs_model import DataWarning, Forecaster, InputError
from dtrs_model.decisions.inventory import orders
from tests.support.sales import dated_sales

T, P = pl.col("t"), pl.col("p")
SERIES = ["store", "product"]
ITEM = {"store": "s0", "product": "p2"}
HUB = pl.DataFrame({"warehouse": "hub", "store": ["s0", "s1"]})


@cache
def steady():
    return Forecaster(period="week", horizon=4).fit(dated_sales(10 * 3**P, "week", 80, stores=30))


def order(service=None, review_days=7, incoming=None, warehouses=None, adjustments=None, **cells):
    stock = pl.DataFrame(ITEM | {"on_hand": 0, "lead_days": 10} | cells)
    return steady().order(stock, service, review_days, incoming, warehouses, None, adjustments)


@pytest.mark.slow
def test_an_empty_shelf_is_ordered_for_the_cycle_alone_since_earlier_demand_is_lost():
    for service in (80, 99):
        found = order(service).row(0, named=True)
        assert found["demand"] == pytest.approx(90 * 17 / 7, rel=0.04)
        assert found["cycle_demand"] == pytest.approx(90, rel=0.04)
        safety = poisson.ppf(service / 100, found["cycle_demand"]) - found["cycle_demand"]
        assert found["order"] - found["cycle_demand"] == pytest.approx(safety, rel=0.25)
    assert found["expected_lost"] == pytest.approx(found["demand"] - found["cycle_demand"], abs=1)


def test_with_stock_that_outlasts_the_lead_time_the_level_covers_lead_time_and_review():
    found = order(on_hand=180).row(0, named=True)
    safety = poisson.ppf(0.95, found["demand"]) - found["demand"]
    assert found["order_up_to"] - found["demand"] == pytest.approx(safety, rel=0.25)


@pytest.mark.slow
def test_four_weeks_of_poisson_days_get_a_poissons_safety_stock():
    forecaster = Forecaster(period="day").fit(dated_sales(pl.lit(20), stores=4, products=3))
    stock = pl.DataFrame({"store": "s0", "product": ["p0", "p1", "p2"], "on_hand": 0})
    found = forecaster.order(stock.with_columns(lead_days=0), 95, review_days=28)
    safety = (found["order_up_to"] - found["demand"]).mean()
    # The level is not known exactly, which is worth a tenth more.
    assert safety == pytest.approx(1.1 * (poisson.ppf(0.95, 560) - 560), rel=0.2)


def test_stock_on_hand_and_on_order_count_and_packs_are_whole():
    level = order(on_hand=200)["order_up_to"].item()
    assert order(on_hand=level - 30, on_order=5, pack=12)["order"].item() == 36
    assert order(on_hand=level - 24, pack=12)["order"].item() == 24
    assert order(on_hand=level + 1, pack=12)["order"].item() == 0
    assert order(on_hand=200, service=95)["order"].item() == level - 200
    assert order(on_hand=level - 5, pack=12, min_order=50)["order"].item() == 60
    assert order(on_hand=level, min_order=50)["order"].item() == 0


def test_a_delivery_counts_from_the_day_that_it_is_due():
    def given(**due):
        return order(incoming=pl.DataFrame(ITEM | {"units": 400} | due))["order"].item()

    empty = order()["order"].item()
    assert given(due_days=3) == 0
    assert given(due_days=150) == empty
    # Two days of the cycle come before it.
    assert given(due_days=12) == pytest.approx(poisson.ppf(0.95, 90 * 2 / 7), abs=3)
    # The sales end on 17 July 2022.
    assert given(due_date=date(2022, 7, 30)) == given(due_date="2022-07-30") == given(due_days=12)
    with pytest.warns(DataWarning, match="were due by 2022-07-17"):
        assert given(due_days=-2) == 0
    with pytest.warns(DataWarning, match="the stock does not list"):
        assert given(due_days=1, product="p1") == empty


def test_no_more_is_ordered_than_can_sell_before_it_expires():
    found = order(lead_days=1, shelf_life_days=2).row(0, named=True)
    assert found["order"] == pytest.approx(poisson.ppf(0.95, 90 * 2 / 7), abs=3)
    assert found["expected_waste"] == pytest.approx(found["order"] - found["cycle_demand"], abs=0.5)
    # What is on hand has expired when the order comes.
    stale = order(on_hand=1000, shelf_life_days=8).row(0, named=True)
    assert stale["order"] == pytest.approx(order()["order"].item(), abs=2)
    assert stale["expected_waste"] == pytest.approx(1000 + stale["order"] - 90 * 16 / 7, rel=0.02)
    assert order(shelf_life_days=400)["expected_waste"].item() == 0


def test_a_warehouse_pools_its_stores_and_counts_only_the_stock_that_each_can_sell():
    warehouses = pl.DataFrame({"warehouse": "hub", "store": [f"s{n}" for n in range(16)]})
    found = order(store="hub", warehouses=warehouses).row(0, named=True)
    assert found["cycle_demand"] == pytest.approx(16 * 90, rel=0.02)
    assert found["order"] - found["cycle_demand"] == pytest.approx(1.645 * 1440**0.5, rel=0.35)
    stocked = order(store=["hub", "s0"], on_hand=[0, 5000], warehouses=warehouses)
    assert stocked["cycle_demand"][0] == pytest.approx(15 * 90, rel=0.02)


def test_a_store_whose_warehouse_is_misspelt_is_named():
    warehouses = pl.DataFrame({"warehouse": ["hub", "HUB"], "store": ["s0", "s1"]})
    with pytest.warns(DataWarning, match="warehouse=HUB, store=s1"):
        order(store="hub", warehouses=warehouses)


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "lead_weeks", "shortage"), [(1, 1, 4), (5, 2, 4), (5, 2, 19)])
def test_orders_with_costs_are_within_two_percent_of_the_best(mean, lead_weeks, shortage):
    problem = Problem(poisson(mean), lead_weeks, shortage)
    assert problem.weekly_cost(problem.orders()) / problem.weekly_cost() < 1.02


def test_a_line_without_costs_gets_the_default_service_beside_one_with_them():
    costs = {"holding_cost": 0.5, "shortage_cost": 1}
    cells = {"product": ["p1", "p2"]} | {name: [None, cost] for name, cost in costs.items()}
    apart = [order(95, product="p1")["order"].item(), order(**costs)["order"].item()]
    assert order(**cells)["order"].to_list() == apart
    with pytest.raises(InputError, match=r"(?s)1 of 2 line.*product=p2.*without costs get 95%"):
        order(90, **cells)


def test_leftovers_that_will_never_sell_lower_the_order():
    costs = {"lead_days": 7, "holding_cost": 0.1, "shortage_cost": 1}
    stop = pl.DataFrame({"action": "stop", "product": "p2", "first": date(2022, 8, 1)})
    going_on = order(**costs)["order"].item()
    assert going_on == pytest.approx(poisson.ppf(1 / 1.1, 90), abs=4)
    assert order(adjustments=stop, **costs)["order"].item() < going_on - 12
    assert order(adjustments=stop, **costs | {"lead_days": 14})["order"].item() == 0
    owing = costs | {"lead_days": 14, "backorders": 4}
    assert order(adjustments=stop, **owing)["order"].item() == 4


def test_with_costs_a_pack_is_left_out_if_it_would_cost_more_than_it_saves():
    costs = {"lead_days": 0, "holding_cost": 0.2, "shortage_cost": 1, "pack": 80}
    assert order(on_hand=90, **costs)["order"].item() == 0
    assert order(on_hand=40, **costs)["order"].item() == 80


@pytest.mark.slow
def test_an_order_starts_when_the_sales_end_and_follows_an_adjustments_days():
    sales = dated_sales(pl.lit(10), periods=200, stores=1, products=1)
    forecaster = Forecaster(horizon=2).fit(sales)
    stock = pl.DataFrame({"on_hand": 0, "lead_days": 7})
    # The sales end on 22 July, so the order comes on 30 July and sells for four days.
    stop = pl.DataFrame({"action": "stop", "first": date(2021, 8, 3)})
    found = forecaster.order(stock, adjustments=stop).row(0, named=True)
    assert (found["demand"], found["cycle_demand"]) == pytest.approx((110, 40), rel=0.06)


def test_neither_the_blocks_nor_the_other_lines_change_an_order(monkeypatch):
    cells = {"product": ["p0", "p1", "p2"], "holding_cost": 0.2, "shortage_cost": 1}
    together = order(**cells)
    monkeypatch.setattr(orders, "BLOCK_CELLS", 1)
    assert order(**cells).equals(together)
    assert order(**cells | {"product": "p1"}).equals(together[1])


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
    assert list(found) == [
        *stock,
        "demand",
        "cycle_demand",
        "order_up_to",
        "order",
        "expected_lost",
    ]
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
    stock = sales.filter(T >= 60).group_by(SERIES).agg(pl.sum("units"), on_hand=0, lead_days=0)
    found = forecaster.order(stock, 90, review_days=28)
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
        ({"holding_cost": 1}, "only one of holding_cost and shortage_cost"),
        ({"holding_cost": 0, "shortage_cost": 1}, "holding_cost of 0 or less"),
        ({"holding_cost": 1, "shortage_cost": 1, "service": 95}, "Leave out either"),
        ({"shelf_life_days": 0}, "shelf_life_days of 0 or less"),
        ({"incoming": pl.DataFrame(ITEM | {"units": 5})}, "no column due_date or due_days"),
        ({"incoming": pl.DataFrame(ITEM | {"units": 5, "due_date": "soon"})}, "no date as"),
        ({"incoming": pl.DataFrame(ITEM | {"units": -5, "due_days": 1})}, "negative units"),
        ({"incoming": pl.DataFrame(ITEM | {"units": 5, "due_days": 1}), "on_order": 5}, "both in"),
        ({"warehouses": HUB}, "No line of the stock names a warehouse"),
        ({"warehouses": HUB.with_columns(store=pl.lit("s99"))}, "a store that has no sales"),
        ({"warehouses": HUB.with_columns(warehouse=pl.lit("s5"))}, "Rename the warehouse"),
        ({"warehouses": pl.DataFrame({"warehouse": ["a", "b"], "store": "s0"})}, "several ware"),
    ],
)
def test_bad_stock_is_explained(given, message):
    with pytest.raises(InputError, match=message):
        order(**given)
