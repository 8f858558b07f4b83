"""Budgets, on synthetic sales whose totals are known."""

from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_model import Forecaster, InputError
from dtrs_model.datasets import synthetic_sales
from dtrs_model.panel import blocks
from tests.support.sales import dated_sales, monthly_sales

pytestmark = pytest.mark.slow
DATE = pl.col("date")


@cache
def turning_over():
    """Each of 80 places on two stores' shelves sells 50 a month. Drinks are often replaced."""
    sales = monthly_sales(47, stores=2, products=80).drop("promotion", "promotion_group")
    random = np.random.default_rng(1)
    is_replaced = (random.random((80, 47)) < 0.06) & (np.arange(80) % 2 == 0)[:, None]
    generation = np.tile(is_replaced.cumsum(axis=1).ravel(), 2)
    return sales.with_columns(
        product=pl.format("{}-{}", "product", pl.Series(generation)),
        category=pl.col("category").replace({"c0": "drinks", "c1": "pantry"}),
        units=random.poisson(50, len(sales)),
        price=2.0,
    )


@cache
def fitted():
    """The sales end in November 2023."""
    return Forecaster(horizon=12).fit(turning_over())


def test_launches_keep_a_range_that_turns_over_at_its_level():
    last = fitted().budget(group_by=["category"], over="period").filter(date=date(2024, 11, 1))
    drinks, pantry = last.iter_rows(named=True)
    assert last["forecast"].sum() == pytest.approx(8000, rel=0.06)
    assert drinks["launches"] > 3 * pantry["launches"]
    assert last["last_year"].to_list() == pytest.approx([4000, 4000], rel=0.04)
    assert last["revenue_launches"].to_list() == pytest.approx(2 * last["launches"], rel=1e-5)


@pytest.mark.parametrize("group_by", [[], ["market", "category"], ["store", "product"]])
def test_every_grouping_adds_up_to_demand_and_to_all_that_sold(group_by):
    budget = fitted().budget(group_by=group_by)
    sums = budget.select(pl.selectors.float()).sum().row(0, named=True)
    demand = fitted().demand()
    sold = turning_over().filter(date(2023, 10, 1) <= DATE)["units"].sum()
    last_year = turning_over().filter(date(2022, 10, 1) <= DATE)["units"].sum()
    assert (sums["sold"], sums["last_year"]) == (sold, last_year)
    assert sums["launches"] == pytest.approx(fitted().budget(over="horizon")["launches"].item())
    assert sums["forecast"] == pytest.approx(sold + demand["forecast"].sum() + sums["launches"])
    assert sums["revenue"] == pytest.approx(2 * sums["forecast"], rel=1e-5)
    assert budget["date", "periods"].unique().sort("date")["periods"].to_list() == [3, 3, 3, 3, 2]
    assert (budget["lower_80"] >= budget["sold"]).all()


def test_adjustments_reach_the_launches_and_a_named_launch_is_not_counted_twice():
    def drinks(*lines):
        adjustments = pl.DataFrame(lines) if lines else None
        budget = fitted().budget(None, [80], ["store", "category"], "horizon", adjustments)
        return budget.filter(store="s0", category="drinks").row(0, named=True)

    usual = drinks()
    assert drinks({"action": "stop", "store": "s0"})["forecast"] == 0
    doubled = drinks({"action": "scale", "category": "drinks", "value": 2})
    assert doubled["forecast"] == pytest.approx(2 * usual["forecast"])
    assert drinks({"action": "set", "store": "s0", "value": 10})["launches"] == 0
    model = turning_over().filter(category="drinks", date=date(2023, 11, 1))["product"][0]
    named = drinks({"action": "like", "product": "new", "value": model})
    assert named["launches"] < usual["launches"] - 300
    assert named["forecast"] == pytest.approx(usual["forecast"], rel=0.01)


def test_a_change_of_all_codes_is_no_launch():
    sales = monthly_sales(36).drop("promotion", "promotion_group")
    recoded = pl.when(date(2022, 3, 1) <= DATE).then("new " + pl.col("product"))
    sales = sales.with_columns(product=recoded.otherwise("product"))
    assert Forecaster().fit(sales).budget()["launches"].sum() == 0


def test_last_year_is_what_sold_whatever_the_history_was_adjusted_to():
    sales = synthetic_sales().remove(pl.col("product") == "cola", date(2024, 7, 1) > DATE)
    like = pl.DataFrame({"action": "like", "product": "cola", "value": "water"})
    budget = Forecaster().fit(sales, adjustments=like).budget(over="horizon").row(0, named=True)
    last_year = sales.filter(DATE.dt.year() == 2024)
    assert budget["last_year"] == last_year["units"].sum()
    assert budget["revenue_last_year"] == pytest.approx(last_year["units"].dot(last_year["price"]))


def test_the_range_of_poisson_weeks_is_about_a_poissons_and_a_short_history_has_no_last_year():
    sales = dated_sales(pl.lit(50), "week", 45, stores=6, products=10)
    budget = Forecaster(period="week").fit(sales).budget(over="horizon").row(0, named=True)
    assert budget["last_year"] is None
    std = (budget["upper_80"] - budget["lower_80"]) / (2 * 1.2816)
    assert 0.9 < std / (13 * 60 * 50) ** 0.5 < 1.8


def test_ranges_are_wider_until_a_whole_year_has_been_seen(monkeypatch):
    def widths():
        budgets = (each.budget(over="horizon") for each in (young, fitted()))
        return [(each["upper_80"] - each["lower_80"]).item() for each in budgets]

    young = Forecaster(horizon=3).fit(synthetic_sales(months=9))
    of_young, of_old = widths()
    monkeypatch.setattr("dtrs_model.decisions.budget.budget.UNSEEN_SEASON_FACTOR", 1)
    assert widths()[0] < 0.9 * of_young
    assert widths()[1] == of_old


def test_a_large_panel_has_the_same_last_year(monkeypatch):
    monkeypatch.setattr(blocks, "LARGE_ROWS", 500)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 3000)
    divided = Forecaster(horizon=12).fit(turning_over(), fitted().tuning)
    for group_by in (["market", "category"], ["product"]):
        found, expected = (
            each.budget(group_by=group_by).filter(pl.col("last_year") > 0)
            for each in (divided, fitted())
        )
        columns = [*group_by, "date", "last_year", "sold"]
        assert_frame_equal(found[columns], expected[columns])
    with pytest.raises(InputError, match="by product and place together"):
        divided.budget(group_by=["store", "product"])


@pytest.mark.parametrize(
    ("given", "message"),
    [({"group_by": ["brand"]}, "no brand to group by"), ({"over": "year"}, "quarter or horizon")],
)
def test_bad_arguments_are_explained(given, message):
    with pytest.raises(InputError, match=message):
        fitted().budget(**given)
