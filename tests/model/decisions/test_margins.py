"""Costs from the sales and from plans, and the forecast without a plan."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from dtrs_model import DataWarning, Forecaster, InputError
from dtrs_model.datasets import synthetic_sales
from dtrs_model.panel import blocks
from dtrs_model.panel.sales import read_sales
from tests.support import shop
from tests.support.shop import deal, regular_plan, shop_model, shop_sales, week

UNIT_COST = (pl.col("revenue") - pl.col("margin")) / pl.col("forecast")


def cost_of(demand, product="tea0", ahead=1):
    rows = demand.filter(product=product, date=week(shop.WEEKS + ahead))
    return rows.select(UNIT_COST.mean()).item()


def test_a_planned_cost_counts_as_given():
    assert cost_of(shop_model().demand(deal(1, 0, 0.3).with_columns(cost=0.25))) == pytest.approx(
        0.25
    )


@pytest.mark.parametrize("product", [0, 1, 5])
@pytest.mark.parametrize("cut", [0, 0.2])
def test_without_one_a_unit_costs_what_it_did_at_that_price(product, cut):
    rows = deal(1, product, cut)
    for plan in (rows.drop("cost"), rows.drop("cost", "base_price")):
        cost = cost_of(shop_model().demand(plan), f"tea{product}")
        assert cost == pytest.approx(rows["cost"][0], rel=1e-4)


def test_business_as_usual_has_the_margin_of_the_usual_deals():
    demand, sales = shop_model().demand(), shop_sales()
    past = sales.select(pl.col("units").dot(pl.col("price") - pl.col("cost")) / pl.sum("units"))
    assert demand["margin"].sum() / demand["forecast"].sum() == pytest.approx(past.item(), rel=0.03)


def costed(sales):
    """Costs rose from 0.5 to 0.6 two months before the end. Rice has none."""
    cost = pl.when(pl.col("date") < date(2024, 11, 1)).then(0.5).otherwise(0.6)
    return sales.with_columns(cost=pl.when(pl.col("product") != "rice").then(cost))


@pytest.mark.parametrize("in_blocks", [False, True])
def test_costs_move_no_forecast_and_last_through_updates_and_files(
    tmp_path, monkeypatch, in_blocks
):
    if in_blocks:
        monkeypatch.setattr(blocks, "LARGE_ROWS", 100)
        monkeypatch.setattr(blocks, "BLOCK_ROWS", 300)
    sales = synthetic_sales()
    earlier = sales.filter(pl.col("date") < date(2024, 10, 1))
    plain = Forecaster(horizon=3).fit(earlier).update(sales).demand()
    Forecaster(horizon=3).fit(earlier).update(costed(sales)).save(tmp_path / "model")
    demand = Forecaster.load(tmp_path / "model").demand()
    assert demand.drop("margin").equals(plain)
    assert demand.filter(product="rice")["margin"].is_null().all()
    assert np.allclose(demand.filter(product="water").select(UNIT_COST), 0.6)


def test_budgets_comparisons_and_recommendations_have_margins():
    sales = synthetic_sales().with_columns(cost=0.5)
    forecaster = Forecaster(horizon=3).fit(sales)
    budget = forecaster.budget()
    for prefix, units in (("", "forecast"), ("_last_year", "last_year")):
        expected = budget[f"revenue{prefix}"] - 0.5 * budget[units]
        assert np.allclose(budget[f"margin{prefix}"], expected, rtol=1e-5)
    assert budget.select(pl.col("margin").is_between("margin_lower_80", "margin_upper_80")).item()

    soup = {"store": "north", "product": "soup", "date": date(2025, 1, 1), "promotion": "none"}
    both = forecaster.compare(pl.DataFrame(soup), pl.DataFrame(soup | {"cost": 0.4}))
    assert both["margin_difference"].item() == pytest.approx(0.1 * both["forecast"].item())
    assert np.allclose(forecaster.recommend("west", by="revenue").select(UNIT_COST), 0.5)


def test_a_budget_gives_a_product_without_a_cost_the_others_rate():
    forecaster = Forecaster(horizon=1).fit(costed(synthetic_sales()))
    known = forecaster.demand().drop_nulls("margin")
    budget = forecaster.budget(over="horizon")
    rate = known["margin"].sum() / known["revenue"].sum()
    assert (budget["margin"] / budget["revenue"]).item() == pytest.approx(rate, rel=1e-3)


def test_a_plan_alone_can_give_costs():
    forecaster = Forecaster(horizon=1).fit(synthetic_sales())
    soup = {"store": "north", "product": "soup", "date": date(2025, 1, 1), "promotion": "none"}
    demand = forecaster.demand(pl.DataFrame(soup | {"price": 2.0, "cost": 1.5}))
    assert demand.drop_nulls("margin").select(UNIT_COST).item() == pytest.approx(1.5)
    with pytest.raises(InputError, match="cost holds String"):
        forecaster.demand(pl.DataFrame(soup | {"cost": "dear"}))


def test_a_months_cost_is_weighted_by_its_units():
    days = [date(2024, 1, 1) + timedelta(n) for n in range(31)]
    lines = pl.DataFrame({"store": "s", "product": "p", "date": days, "price": 3.0})
    lines = lines.with_columns(units=pl.Series([70] + [1] * 30), cost=pl.Series([1.0] + [2.0] * 30))
    assert read_sales(lines, {}).rows.collect()["cost"].item() == pytest.approx(1.3)


def test_a_cost_that_cannot_be_used_is_spoken_of():
    sales = synthetic_sales().with_columns(cost=0.5)
    with pytest.warns(DataWarning, match="a margin needs a price"):
        assert not read_sales(sales.drop("price"), {}).layout.has_cost
    with pytest.warns(DataWarning, match="576 row.* negative or endless cost"):
        read_sales(sales.with_columns(cost=-1), {})
    assert read_sales(sales, {}, drivers=["cost"]).layout.drivers == ("cost",)


def test_the_usual_forecast_is_that_without_the_plan():
    forecaster = shop_model()
    plain = forecaster.demand()
    assert plain["usual_forecast"].equals(plain["model_forecast"], check_names=False)
    halved = pl.DataFrame({"action": "scale", "product": "tea0", "value": 0.5})
    demand = forecaster.demand(deal(1, 0, 0.3), adjustments=halved)
    assert np.allclose(demand["usual_forecast"], plain["forecast"])

    effect = demand.with_columns(effect=pl.col("model_forecast") / pl.col("usual_forecast") - 1)
    by_week = effect.group_by("product", "date").agg(pl.mean("effect"))
    change = {(product, day): each for product, day, each in by_week.rows()}
    assert change["tea0", week(shop.WEEKS + 1)] > 0.5
    assert change["tea1", week(shop.WEEKS + 1)] < -0.05
    assert change["tea0", week(shop.WEEKS + 2)] < -0.02
    assert change["tea1", week(shop.WEEKS + 4)] == pytest.approx(0, abs=1e-6)


def test_a_launch_has_no_usual_forecast():
    launch = regular_plan().head(1).with_columns(product=pl.lit("new"))
    assert shop_model().demand(launch).filter(product="new")["usual_forecast"].item() == 0
