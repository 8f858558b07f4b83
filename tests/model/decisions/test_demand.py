"""Demand, plans laid over it, adjustments and explanations, on synthetic sales."""

from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest

from dtrs_model import DataWarning, Forecaster, InputError, Search
from dtrs_model.decisions.demand.adjustments import read_adjustments
from dtrs_model.decisions.demand.demand import Demand
from dtrs_model.decisions.demand.explanations import explain
from dtrs_model.uncertainty.quantiles import KNOT_SCORES, KNOTS, mixed
from tests.support.sales import dated_sales, monthly_sales

KEYS, T, P = ["store", "product", "date"], pl.col("t"), pl.col("p")
JANUARY, FEBRUARY, MARCH = (date(2022, month, 1) for month in (1, 2, 3))
ITEM = {"store": "s0", "product": "000"}


@cache
def fitted(preset="auto"):
    return Forecaster(preset, 3, search=Search([2], [1.0], ["ar1"])).fit(monthly_sales(24))


def lines(*rows):
    return pl.concat([pl.DataFrame([row]).cast(pl.String) for row in rows], how="diagonal")


def adjusted(*rows):
    return fitted().demand(levels=[95], adjustments=lines(*rows))


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_demand_has_a_row_for_each_item_and_period_and_sums_to_the_totals(preset):
    demand, totals = fitted(preset).demand(levels=[80]), fitted(preset).totals()
    assert len(demand) == demand.n_unique(KEYS) == 4 * 6 * 3
    by_store = demand.group_by("store", "date").agg(pl.sum("forecast")).sort("store", "date")
    assert by_store["forecast"].to_list() == pytest.approx(
        totals.filter(grouping="store")["forecast"]
    )
    assert (demand["lower_80"] < demand["median"]).all()
    assert (demand["median"] < demand["upper_80"]).all()


def test_quantiles_are_the_ends_of_intervals_that_need_not_hold_the_mean():
    demand = fitted().demand(levels=[2, 70], quantiles=[0.15, 0.49, 0.5, 0.51, 0.85])
    assert demand["q50"].equals(demand["median"])
    assert demand["q15"].to_list() == pytest.approx(demand["lower_70"])
    assert demand["q85"].to_list() == pytest.approx(demand["upper_70"])
    is_below_mean = demand["q51"] < demand["forecast"]
    assert is_below_mean.any()
    assert (demand["upper_2"] == demand["forecast"]).filter(is_below_mean).all()


@pytest.mark.slow
def test_bounds_allow_for_not_knowing_the_promotion():
    later = monthly_sales(27).filter(pl.col("date") >= JANUARY)
    rows = fitted().demand(levels=[90]).join(later, KEYS)
    assert 0.8 < rows["units"].is_between(rows["lower_90"], rows["upper_90"]).mean() < 0.99


def test_a_mixture_has_the_quantiles_of_draws_from_its_parts():
    knots = np.array([100 + 10 * KNOT_SCORES, 5 + KNOT_SCORES, 200 + 40 * KNOT_SCORES])
    random = np.random.default_rng(0)
    draws = np.append(random.normal(100, 10, 75_000), random.normal(200, 40, 25_000))
    both, alone = mixed(knots, np.array([0.75, 1, 0.25]), np.array([0, 1, 0]))
    assert both[1:-1] == pytest.approx(np.quantile(draws, KNOTS[1:-1]), rel=0.02)
    assert alone == pytest.approx(knots[1])


@pytest.mark.slow
def test_without_a_plan_an_item_that_lives_on_deals_has_a_lower_median_than_an_even_one():
    """Both kinds sell 100 on average, and vary by about as much."""
    random = np.random.default_rng(0)
    on_deal = pl.lit(pl.Series(random.random(40 * 80) < 0.2))
    wobble = pl.lit(pl.Series(random.uniform(20, 180, 40 * 80)))
    mean = pl.when(P % 2 == 0).then(75 + 125 * on_deal).otherwise(wobble)
    sales = dated_sales(mean, "week", 80, stores=2, products=20)
    demand = Forecaster(period="week", horizon=4, cleaning=False).fit(sales).demand()
    is_spiky = pl.col("product").str.slice(1).cast(int) % 2 == 0
    ratio = (pl.col("median") / pl.col("forecast")).mean()
    spiky, even = (demand.filter(kind).select(ratio).item() for kind in (is_spiky, ~is_spiky))
    assert spiky < even - 0.06


@pytest.mark.slow
def test_an_item_that_is_set_after_falling_silent_has_the_bounds_of_any_other():
    mean = pl.when((P == 0) & (pl.col("s") == 0) & (T > 70)).then(0).otherwise(100)
    forecaster = Forecaster(period="week", horizon=4).fit(dated_sales(mean, "week", 100))
    item = {"store": "s0", "product": "p0"}
    given = lines({"action": "set", "value": 100} | item)
    bounds = forecaster.demand(levels=[80], adjustments=given).filter(**item)
    assert bounds["lower_80", "upper_80"].row(0) == pytest.approx((87, 113), abs=5)


def test_a_plan_changes_the_rows_that_it_names_and_no_others():
    plan = pl.DataFrame(ITEM | {"promotion": "deal", "date": FEBRUARY})
    both = fitted().demand(plan).join(fitted().demand(), KEYS, "full", coalesce=True)
    changed = both.filter((pl.col("forecast") - pl.col("forecast_right")).abs().fill_null(1) > 1e-9)
    assert changed[KEYS].rows() == [("s0", "000", FEBRUARY)]
    assert changed["forecast"].item() == pytest.approx(fitted().predict(plan)["forecast"].item())


@pytest.mark.slow
def test_a_week_on_a_deal_adds_to_the_rest_of_its_month():
    deal = (T + 3 * P) % 9 == 0
    sales = dated_sales(100 + 100 * deal, "week", 104).with_columns(
        promotion=pl.when(deal).then(pl.lit("deal")).otherwise(pl.lit("none"))
    )
    forecaster = Forecaster(horizon=2).fit(sales)
    item = {"store": "s0", "product": "p0", "date": date(2023, 2, 1)}

    def units(promotion, weeks):
        plan = pl.DataFrame(item | {"promotion": promotion, "exposure": weeks})
        return forecaster.demand(plan).filter(**item)["forecast"].item()

    assert units("none", 1.0) == pytest.approx(400, rel=0.08)
    assert units("deal", 1.0) == pytest.approx(500, rel=0.08)
    assert units("deal", 4.0) == pytest.approx(800, rel=0.15)


def test_lines_apply_in_order_and_nothing_revives_what_is_stopped():
    demand = adjusted(
        {"action": "stop", "product": "002", "first": "2022-02-01"},
        {"action": "scale", "store": "s1", "value": 3},
        {
            "action": "Set",
            "category": "c0",
            "first": "2022-02",
            "last": "2022-02",
            "value": 90,
        },
    )
    assert demand["model_forecast"].equals(fitted().demand()["forecast"])
    factor = demand.with_columns(factor=pl.col("forecast") / pl.col("model_forecast"))
    stopped = demand.filter(pl.col("date") > JANUARY, product="002")
    assert stopped.select("forecast", "median", "upper_95", "std").to_numpy().max() == 0
    in_set = factor.filter(pl.col("product").is_in(["000", "004"]), date=FEBRUARY)
    assert in_set["forecast"].sum() == pytest.approx(90)
    assert in_set["factor"].max() == pytest.approx(3 * in_set["factor"].min())
    january = factor.filter(date=JANUARY)
    assert january["factor"].to_list() == pytest.approx(
        1 + 2 * (january["store"] == "s1").to_numpy()
    )


def test_a_successor_takes_the_forecast_of_a_product_that_is_stopped():
    demand = adjusted(
        {"action": "stop", "product": "001", "first": "2022-02-01"},
        {"action": "like", "product": "new", "first": "2022-02-01", "value": "001"},
    )
    new, old = demand.filter(product="new"), demand.filter(pl.col("date") > JANUARY, product="001")
    assert new["forecast"].to_list() == pytest.approx(old["model_forecast"])
    assert new["model_forecast"].sum() == old["forecast"].sum() == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ({"action": "double"}, "no known action"),
        ({"action": "scale", "value": "much"}, "no value of 0 or more"),
        ({"action": "set", "value": -1}, "no value of 0 or more"),
        ({"action": "stop", "value": 0}, "do not take"),
        ({"action": "like", "value": "001"}, "two different"),
        ({"action": "stop", "first": "soon"}, "no date as first"),
        ({"action": "stop", "first": "2022-03-01", "last": "2022-01-01"}, "first after last"),
        ({"action": "stop", "prodcut": "001"}, "no column 'prodcut'"),
        ({"action": "stop", "product": "007"}, "match nothing:\n  line=1, action=stop"),
        ({"action": "stop", "store": "s0", "market": "m1"}, "match nothing"),
        ({"action": "stop", "last": "2021-06-01"}, "match nothing"),
        ({"action": "stop", "first": "2202-01-01"}, "match nothing"),
        ({"action": "like", "store": "new", "value": "s9"}, "match nothing"),
    ],
)
def test_bad_lines_are_explained(line, message):
    with pytest.raises(InputError, match=message):
        adjusted(line)


@pytest.mark.slow
@pytest.mark.parametrize("absent", ["unobserved", "zero"])
def test_the_history_can_be_ignored_or_handed_on(absent):
    mean = pl.when((P == 0) & (T >= 50)).then(300).when(P == 0).then(50).otherwise(80)
    sales = dated_sales(mean, "week", 60).with_columns(
        product=pl.when((P == 1) & (T == 59)).then(pl.lit("successor")).otherwise("product")
    )
    table = lines(
        {"action": "ignore", "product": "p0", "first": sales["date"][50]},
        {"action": "like", "product": "successor", "value": "p1"},
    )
    forecaster = Forecaster(horizon=4, period="week", absent=absent).fit(sales, adjustments=table)
    demand = forecaster.demand(levels=[95], adjustments=table)
    assert demand.filter(product="p0")["forecast"].to_numpy() == pytest.approx(50, rel=0.1)
    assert demand.filter(product="successor")["upper_95"].to_numpy() == pytest.approx(98, rel=0.15)
    assert forecaster.set_aside().filter(reason="ignored")["units"].sum() == pytest.approx(
        9000, 0.05
    )
    with pytest.warns(DataWarning, match="change the history"):
        forecaster.demand(adjustments=lines({"action": "ignore", "product": "p2"}))


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_factors_multiply_out_and_each_is_its_own_effect(preset):
    model = fitted(preset).fitted
    given = lines(
        {"action": "scale", "product": "000", "first": MARCH, "value": 1.5},
        {"action": "like", "product": "new", "value": "001"},
    )
    plan = pl.DataFrame(ITEM | {"promotion": "deal", "date": FEBRUARY, "weight": 1.0})
    demand = Demand(model, plan, read_adjustments(given, model.calendar, model.spellings, False))
    table = demand.table([])
    factors = explain(demand, table)
    products = factors.group_by(KEYS, maintain_order=True).agg(pl.col("factor").product())
    assert products["factor"].to_list() == pytest.approx(table["forecast"], rel=1e-12)
    by_hand = factors.filter(part="adjustments")
    scaled = (by_hand["product"] == "000") & (by_hand["date"] == MARCH)
    assert by_hand["factor"].to_list() == pytest.approx(1 + scaled / 2)
    if preset == "auto":
        parts = dict(factors.filter(**ITEM, date=FEBRUARY)["part", "factor"].rows())
        truth = {"baseline": 20, "season": 1.26, "promotion": 2}
        assert {name: parts[name] for name in truth} == pytest.approx(truth, rel=0.12)


@pytest.mark.slow
def test_stopping_what_is_already_gone_is_no_error_and_a_large_factor_is_queried():
    forecaster = Forecaster(horizon=3).fit(
        monthly_sales(24).filter((pl.col("product") != "005") | (pl.col("date") < date(2020, 9, 1)))
    )
    assert forecaster.demand(adjustments=lines({"action": "stop", "product": "005"})).equals(
        forecaster.demand()
    )
    with pytest.warns(DataWarning, match="For 20% more, give 1.2"):
        adjusted({"action": "scale", "value": 20})


def test_a_plans_exposure_is_not_ignored_in_silence():
    plan = pl.DataFrame(ITEM | {"promotion": "deal", "date": JANUARY, "exposure": 2.0})
    with pytest.warns(DataWarning, match="runs for a whole month"):
        fitted().predict(plan)
