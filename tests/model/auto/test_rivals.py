"""Rivals and price levels, on synthetic markets whose true demand is known."""

from datetime import date, timedelta
from functools import cache

import numpy as np
import polars as pl
import pytest

from dtrs_model import Forecaster
from dtrs_model.auto.parts import rival_search
from dtrs_model.auto.parts.part import parts_of_type
from dtrs_model.auto.parts.rivals import Rivals
from dtrs_model.auto.rivals.evidence import diversion
from dtrs_model.auto.settings import AutoSettings
from dtrs_model.panel import blocks
from tests.support.sales import priced_sales

STORES, PRODUCTS, WEEKS = 5, 8, 130
# The even soaps are bars and the odd ones liquid. No column says so.
KIND = np.arange(PRODUCTS) % 2
TASTE = np.linspace(0.15, 0.35, PRODUCTS)
REGULAR = np.ones((1, PRODUCTS))


def true_units(prices):
    """Return (weeks, products) means in one store, from prices as shares of the regular ones."""
    appeal = TASTE * prices**-4.0
    of_kind = np.column_stack([appeal[:, kind::2].sum(axis=1) for kind in (0, 1)])
    kind_share = of_kind**0.55 / (1 + (of_kind**0.55).sum(axis=1, keepdims=True))
    return 3000 * appeal / of_kind[:, KIND] * kind_share[:, KIND]


def rows_at(prices, first=WEEKS, base=1.0):
    week, store, product = np.indices((len(prices), STORES, PRODUCTS)).reshape(3, -1)
    columns = {
        "store": [f"s{n}" for n in store],
        "product": [f"soap{n}" for n in product],
        "date": [date(2022, 1, 3) + timedelta(weeks=int(first + n)) for n in week],
        "price": 3 * prices[week, product],
        "base_price": 3 * np.broadcast_to(base, prices.shape)[week, product],
    }
    return pl.DataFrame(columns).with_columns(category=pl.lit("soap"))


@cache
def soap_sales():
    random = np.random.default_rng(3)
    prices = random.choice([1, 0.85, 0.7], (WEEKS, PRODUCTS), p=[0.8, 0.1, 0.1])
    prices[-1] = 1
    means = true_units(prices)[:, None].repeat(STORES, axis=1)
    return rows_at(prices, first=0).with_columns(units=random.poisson(means.ravel()))


@cache
def soap_model():
    return Forecaster(period="week", horizon=10, n_jobs=1).fit(soap_sales())


def rivals_of(forecaster):
    return parts_of_type(Rivals, forecaster.fitted.model.drivers[0])


def by_product(plan):
    """Return the products' demand in one store in the plan's first week."""
    rows = soap_model().demand(plan).filter(date=plan["date"].min(), store="s0")
    return rows.sort("product")["forecast"].to_numpy()


def with_price(share, *products):
    prices = REGULAR.copy()
    prices[0, list(products)] = share
    return prices


def test_nests_are_found_without_a_label():
    (rivals,) = rivals_of(soap_model())
    assert rivals.shelves.nests.tolist() == KIND.tolist()
    assert rivals.closeness[0] == pytest.approx(0.45, abs=0.07)


@pytest.mark.parametrize("products", [(2,), (7,), (0, 2), range(PRODUCTS)])
def test_deals_move_every_product_as_they_truly_do(products):
    prices = with_price(0.75, *products)
    found = by_product(rows_at(prices)) - by_product(rows_at(REGULAR))
    true = (true_units(prices) - true_units(REGULAR))[0]
    assert found.sum() == pytest.approx(true.sum(), rel=0.25)
    assert found == pytest.approx(true, rel=0.2, abs=12)


def test_products_that_a_plan_leaves_out_feel_its_deals():
    one_deal = rows_at(with_price(0.7, 0)).filter(product="soap0", store="s0")
    rows = soap_model().demand(one_deal).filter(date=one_deal["date"][0])
    change = rows.with_columns(change=pl.col("forecast") / pl.col("usual_forecast") - 1)
    here = change.filter(store="s0").sort("product")["change"]
    assert here[2] < here[1] < -0.01, "a close rival loses more than a far one"
    assert change.remove(store="s0")["change"].abs().max() < 1e-6


def test_the_sums_over_rivals_are_those_of_the_plain_formula():
    (rivals,) = rivals_of(soap_model())
    fitted = soap_model().fitted
    plan = rows_at(np.array([[0.7, 1, 0.9, 0.8, 1, 1, 1.1, 1]])).filter(store="s1")
    rows = fitted.encode(fitted.with_plan_terms(plan))
    shelves = rivals.shelves
    item = shelves.items.find(rows.codes)
    appeal = np.prod([deal.ratio(rows) for deal in rivals.deals], axis=0) / shelves.usual_lift[item]
    k, d = rivals.closeness[0], rivals.diversion[0]
    nest = (KIND[:, None] == KIND) @ (shelves.own_share[item] * appeal)
    shelf = np.sum((shelves.nest_share[item] * nest ** (1 - k))[:2])
    assert rivals.ratio(rows) == pytest.approx(1 / nest**k / (1 - d + d * shelf), rel=1e-4)


def test_an_elasticity_is_that_of_units_with_the_rivals_as_they_are():
    true = np.log(true_units(with_price(0.9, 5)) / true_units(REGULAR))[0, 5] / np.log(0.9)
    found = soap_model().elasticities().filter(key="soap5")["elasticity"].item()
    assert found == pytest.approx(true, rel=0.08)


def test_an_explanation_keeps_an_items_own_deal_apart_from_its_rivals():
    def factors(prices):
        plan = rows_at(prices).filter(store="s0")
        parts = soap_model().explain("s0", "soap0", plan).filter(date=plan["date"][0])
        return dict(parts.select("part", "factor").iter_rows())

    regular, own, beside = map(factors, (REGULAR, with_price(0.7, 0), with_price(0.7, 2)))
    own_lift, loss = (
        true_units(with_price(0.7, n))[0, 0] / true_units(REGULAR)[0, 0] for n in (0, 2)
    )
    assert own["price"] / regular["price"] == pytest.approx(own_lift, rel=0.08)
    assert own["rivals"] / regular["rivals"] == pytest.approx(1, abs=0.06)
    assert beside["rivals"] / regular["rivals"] == pytest.approx(loss, rel=0.05)


def test_a_general_rise_costs_little_and_one_products_rise_much():
    def after_rise(*products):
        prices = with_price(1.15, *products)
        return by_product(rows_at(prices, base=prices)) / by_product(rows_at(REGULAR))

    assert after_rise(*range(PRODUCTS)) == pytest.approx(0.95, abs=0.04)
    assert after_rise(*range(1, PRODUCTS))[0] > 1.1, "the one that stays is now cheap"
    alone = after_rise(3)
    assert alone[3] < 0.85
    assert (np.delete(alone, 3) > 1).all()


def test_unrelated_products_have_no_rivals_and_lose_by_a_general_rise():
    sales = priced_sales()
    forecaster = Forecaster(period="week", horizon=2, drivers=["display"], n_jobs=1).fit(sales)
    assert not rivals_of(forecaster)
    plan = sales.filter(t=109).with_columns(pl.col("date") + timedelta(7), price=2.0 + pl.col("p"))
    dearer = plan.with_columns(pl.col("price") * 1.2)
    totals = [forecaster.predict(rows)["forecast"].sum() for rows in (plan, dearer)]
    assert totals[1] / totals[0] < 0.85


def searched(monkeypatch, sales, sample_rows):
    """Fit once. Return the stores of each search for rivals, and any rivals that were found."""
    tuning = soap_model().fitted.tuning
    stores = []

    def counted(windows, *arguments):
        stores.append(len(np.unique(windows.history.codes["store"])))
        return diversion(windows, *arguments)

    forecaster = Forecaster(period="week", horizon=10, n_jobs=1)
    forecaster._auto_settings = AutoSettings().changed("drivers.rivals.sample_rows", sample_rows)
    monkeypatch.setattr(rival_search, "diversion", counted)
    forecaster.fit(sales, tuning=tuning)
    return stores, rivals_of(forecaster)


def test_a_few_stores_of_a_large_history_can_rule_rivals_out(monkeypatch):
    prices = pl.col("price") / 3
    means = soap_sales().select(300 * prices**-2).to_series()
    unrelated = soap_sales().with_columns(units=np.random.default_rng(0).poisson(means))
    assert searched(monkeypatch, unrelated, len(unrelated) // 3) == ([2], [])


def test_rivals_that_a_few_stores_show_are_learnt_from_all(monkeypatch):
    (from_all,) = rivals_of(soap_model())
    stores, (rivals,) = searched(monkeypatch, soap_sales(), len(soap_sales()) // 3)
    assert stores == [2, STORES]
    assert rivals.diversion == pytest.approx(from_all.diversion)
    assert rivals.most_diversion == pytest.approx(from_all.most_diversion)


def test_attributes_tell_nests_that_the_sales_alone_leave_unclear():
    short = soap_sales().filter(pl.col("date") < date(2022, 8, 1), store="s0")
    thinned = np.random.default_rng(0).binomial(short["units"], 0.25)
    form = pl.col("product").str.tail(1).cast(int).mod(2).replace_strict({0: "bar", 1: "liquid"})
    short = short.with_columns(units=thinned, form=form)

    def nests(**options):
        (rivals,) = rivals_of(Forecaster(period="week", horizon=2, n_jobs=1, **options).fit(short))
        return rivals.shelves.nests.tolist()

    assert nests() != KIND.tolist()
    assert nests(attributes=["form"]) == KIND.tolist()


def test_a_lone_deal_far_ahead_is_a_deal_without_a_base_price():
    forecaster = Forecaster(period="week", horizon=10, n_jobs=1).fit(
        soap_sales().drop("base_price")
    )
    deals = rows_at(with_price(0.7, 0).repeat(10, axis=0)).filter(product="soap0", store="s0")
    cuts = [forecaster.fitted.with_price_terms(deals[n])["price cut"].item() for n in (0, 9)]
    assert cuts[1] == pytest.approx(cuts[0])


def test_each_block_has_its_own_rivals(monkeypatch):
    monkeypatch.setattr(blocks, "LARGE_ROWS", 6000)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 6000)
    other = soap_sales().with_columns(pl.col("product") + "x", category=pl.lit("shampoo"))
    forecaster = Forecaster(period="week", horizon=2, n_jobs=1).fit(
        pl.concat([soap_sales(), other])
    )
    assert len(forecaster.fitted.model.blocks) == 2
    deal = rows_at(with_price(0.7, 0)).filter(product="soap0")
    rows = forecaster.demand(deal).filter(date=deal["date"][0], store="s0")
    change = dict(rows.select("product", pl.col("forecast") / pl.col("usual_forecast")).iter_rows())
    assert change["soap2"] < 0.9
    assert change["soap2x"] == pytest.approx(1)


def test_the_trees_do_not_see_a_general_rise():
    # Regular prices differ over time, so that the trees have a use for them.
    steps = np.random.default_rng(0).lognormal(0, 0.1, (WEEKS // 10, PRODUCTS)).repeat(10, axis=0)
    means = true_units(steps)[:, None].repeat(STORES, axis=1).ravel()
    sales = rows_at(steps, 0, steps).with_columns(units=np.random.default_rng(1).poisson(means))
    forecaster = Forecaster(period="week", horizon=2, n_jobs=1)
    forecaster._auto_settings = AutoSettings().changed("trees.least_rows", 1000)
    fitted = forecaster.fit(sales).fitted

    def by_submodel(prices):
        rows = fitted.encode(fitted.with_plan_terms(rows_at(prices, base=prices)))
        return fitted.model.model.predict(rows).by_submodel

    *_, plain, trees = (by_submodel(1.2 * steps[-1:]) / by_submodel(steps[-1:])).T
    assert trees == pytest.approx(plain, abs=0.025)


@pytest.mark.parametrize("neighbour_units", [0, 10])
def test_a_best_seller_that_swells_its_shelf_is_not_held_to_the_diversion_of_others(
    neighbour_units,
):
    random = np.random.default_rng(2)
    prices = random.choice([1, 0.8, 0.6], (WEEKS, PRODUCTS), p=[0.8, 0.1, 0.1])
    product = pl.col("product")
    units = (
        pl.when(product == "fruit0")
        .then(100 * (pl.col("price") / 3) ** -3)
        .otherwise(neighbour_units)
    )

    def fruit(rows):
        rows = rows.with_columns(product.str.replace("soap", "fruit"), category=pl.lit("fruit"))
        return rows.filter(product.is_in(["fruit0", "fruit1"][: 1 + (neighbour_units > 0)]))

    past = fruit(rows_at(prices, first=0))
    past = past.with_columns(units=random.poisson(past.select(units).to_series()))
    forecaster = Forecaster(period="week", horizon=2, n_jobs=1).fit(pl.concat([soap_sales(), past]))
    assert rivals_of(forecaster)
    plan = fruit(rows_at(with_price(0.6, 0))).filter(store="s0")
    assert forecaster.predict(plan)["forecast"][0] == pytest.approx(100 * 0.6**-3, rel=0.1)
