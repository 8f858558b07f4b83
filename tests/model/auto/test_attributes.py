import warnings
from copy import deepcopy
from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy import sparse

from dtrs_model import DataWarning, Forecaster, InputError
from dtrs_model.auto.attribute_effects import _Ridge
from dtrs_model.auto.settings.newcomers import AttributeSettings
from dtrs_model.datasets import synthetic_sales
from dtrs_model.panel.calendar import MONTHS

ATTRIBUTES = ["brand", "description", "area", "site"]


@cache
def sales():
    """Units go with a store's area. Acme sells 3 times as much, and answers a cut more strongly.

    An iced product sells twice as much from June to August, and Acme twice as much on the coast.
    """
    random = np.random.default_rng(0)
    store, product, month = np.indices((12, 24, 24)).reshape(3, -1)
    is_acme = product % 2 == 1
    is_iced = product % 4 > 1
    on_coast = store % 2 == 1
    area = 100 * 1.2**store
    price = np.where(random.random(len(store)) < 0.2, 1.4, 2.0)
    mean = area / 10 * np.where(is_acme, 3, 1) * (price / 2) ** np.where(is_acme, -3, -1)
    mean *= np.where(is_iced & np.isin(month % 12, [5, 6, 7]), 2, 1)
    mean *= np.where(is_acme & on_coast, 2, 1)
    return pl.DataFrame(
        {
            "store": store.astype(str),
            "product": product.astype(str),
            "date": [MONTHS.date(24240 + n) for n in month],
            "units": random.poisson(mean),
            "price": price,
            "brand": np.where(is_acme, "Acme", "Plain"),
            "description": np.char.add(
                np.where(is_iced, "Iced tea ", "Leaf tea "), product.astype(str)
            ),
            "area": area,
            "site": np.where(on_coast, "coast", "inland"),
        }
    )


@cache
def fitted():
    return Forecaster(horizon=3, attributes=ATTRIBUTES).fit(sales())


def units(month=2, forecaster=None, **cells):
    row = {"store": "0", "product": "new", "date": date(2022, month, 1), "price": 2.0}
    row |= {"brand": "Plain", "description": "leaf TEA"} | cells
    return (forecaster or fitted()).predict(pl.DataFrame([row]))["forecast"].item()


@pytest.mark.slow
def test_attributes_move_a_new_products_level_season_and_factors():
    assert units() == pytest.approx(10, rel=0.25)
    assert units(brand="acme") == pytest.approx(30, rel=0.25)
    assert units(7, description="Iced tea") / units(7) == pytest.approx(2, rel=0.25)
    inland, coast = (units(brand="Acme", store=store) / units(store=store) for store in "01")
    assert coast / inland == pytest.approx(2, rel=0.25)


def test_attributes_move_a_new_products_response_to_a_cut():
    def lift(brand):
        dates = [date(2022, month, 1) for month in (1, 2, 3)]
        plan = {"store": "0", "product": "new", "date": dates, "price": [2.0, 2.0, 1.4]}
        forecast = fitted().predict(pl.DataFrame(plan | {"brand": [brand, None, None]}))["forecast"]
        return forecast[2] / forecast[1]

    assert [lift("Plain"), lift("Acme")] == pytest.approx([1 / 0.7, 1 / 0.7**3], rel=0.2)


def test_a_new_store_sells_by_its_area_and_site(tmp_path):
    new = {"store": "new", "site": "inland"}
    assert units(product="0", area=500, **new) == pytest.approx(50, rel=0.2)
    assert units(product="1", area=200, **new | {"site": "coast"}) == pytest.approx(120, rel=0.2)
    assert units(area=500, **new) / units(area=125, **new) == pytest.approx(4, rel=0.2)
    fitted().save(tmp_path / "model")
    loaded = Forecaster.load(tmp_path / "model")
    assert units(forecaster=loaded, area=300, **new) == units(area=300, **new)


def test_one_slip_does_not_turn_the_areas_into_labels():
    area = pl.when(store="5").then(pl.lit("about 250")).otherwise(pl.col("area").cast(str))
    with pytest.warns(DataWarning, match=r"1 store\(s\) have text such as 'about 250'"):
        forecaster = Forecaster(horizon=3, attributes="area").fit(sales().with_columns(area=area))
    small, large = (units(2, forecaster, store="new", product="0", area=n) for n in (150, 600))
    assert large / small == pytest.approx(4, rel=0.3)


def test_demand_uses_the_attributes_of_a_plan():
    plan = pl.DataFrame({"store": "0", "product": ["a", "b"], "brand": ["Acme", "Plain"]})
    demand = fitted().demand(plan.with_columns(date=date(2022, 2, 1)))
    acme, plain = (demand.filter(product=name)["forecast"].item() for name in "ab")
    assert acme > 2 * plain


@pytest.mark.slow
def test_a_price_that_no_peer_asks_moves_a_new_product():
    forecaster = Forecaster(horizon=3).fit(sales())
    cheap, usual, dear = (units(forecaster=forecaster, price=price) for price in (0.8, 2.0, 8.0))
    # Revenue stays about level.
    assert (0.8 * cheap, 8 * dear) == pytest.approx((2 * usual, 2 * usual), rel=0.3)


def one_store(units, months):
    """Monthly sales from a (products, months) array, without rows before a launch."""
    product, month = np.nonzero(units)
    dates = [MONTHS.date(24240 + n) for n in range(months)]
    columns = {"product": product, "date": pl.Series(dates)[month], "units": units[product, month]}
    return pl.DataFrame(columns).with_columns(store=pl.lit("0"))


def test_a_word_that_hits_and_flops_share_gets_their_mean():
    # Both brands have a geometric mean of about 100, but Risky's mean is 400.
    size = np.array([200, 200, 50, 50] + [10, 10, 10, 10, 60, 60, 1200, 1840] + [10] * 4)
    brands = np.array(["Safe"] * 4 + ["Risky"] * 8 + ["Poor"] * 4)
    rows = one_store(np.tile(size, 10)[:, None] * np.ones(6), 6)
    rows = rows.with_columns(brand=np.tile(brands, 10)[rows["product"]])
    forecaster = Forecaster(horizon=1, attributes="brand").fit(rows)
    plan = pl.DataFrame({"product": ["a", "b"], "brand": ["Safe", "Risky"]})
    plan = plan.with_columns(store=pl.lit("0"), date=date(2020, 7, 1))
    assert forecaster.predict(plan)["forecast"].to_list() == pytest.approx([125, 400], rel=0.15)


def test_a_new_product_follows_the_launch_curve():
    # Every launch sells double in its first three months, and then like any other product.
    age = np.arange(24) - np.array([-99] * 20 + [*range(3, 15)] * 2)[:, None]
    mean = 100.0 * (age >= 0) * np.where(age < 3, 2, 1)
    rows = one_store(np.random.default_rng(0).poisson(mean), 24)
    dates = [date(2022, 2, 1), date(2022, 8, 1)]
    plan = pl.DataFrame({"store": "0", "product": "new", "date": dates})
    forecast = Forecaster(horizon=8).fit(rows).predict(plan)["forecast"]
    assert forecast.to_list() == pytest.approx([200, 100], rel=0.1)


def test_left_out_predictions_are_those_of_a_refit():
    random = np.random.default_rng(0)
    x = random.normal(size=(12, 3))
    y = x @ [1, 2, 0] + random.normal(size=12)
    weight = random.uniform(0.2, 1, 12)
    regression = _Ridge(sparse.csr_array(x), weight, AttributeSettings(ridges=(0.5,)))
    design = np.column_stack([np.ones(12), x])
    for row, predicted in enumerate(regression.fit(y[:, None])[1][:, 0]):
        others = design.T * weight * (np.arange(12) != row)
        refit = np.linalg.solve(others @ design + np.diag([0, 0.5, 0.5, 0.5]), others @ y)
        assert predicted + np.average(y, weights=weight) == pytest.approx(design[row] @ refit)


def test_mistakes_are_explained():
    with pytest.warns(DataWarning, match=r"1 new product\(s\), such as new, have no brand or"):
        units(brand=None, description=" ")
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(InputError, match="area is a number"),
    ):
        units(store="new", area="large")
    with pytest.raises(InputError, match=r"lacks the column.*brand"):
        Forecaster(attributes="brand").fit(synthetic_sales())
    with pytest.raises(InputError, match="week is no attribute"):
        Forecaster(attributes="week").fit(
            synthetic_sales().with_columns(week=pl.col("date").dt.week())
        )
    with pytest.raises(InputError, match="both a driver and an attribute"):
        Forecaster(attributes="brand", drivers="brand")
    with pytest.raises(InputError, match="paper preset has no attributes"):
        Forecaster("paper", attributes="brand")


def test_an_update_may_bring_products_with_new_words():
    january = sales().filter(date=date(2021, 1, 1)).with_columns(date=date(2022, 1, 1))
    launched = january.filter(pl.col("product").is_in(["0", "1"])).with_columns(
        product="new " + pl.col("product"), description=pl.lit("Mint tea")
    )
    forecaster = deepcopy(fitted()).update(pl.concat([sales(), january, launched]))
    assert units(forecaster=forecaster, brand="Acme") > 2 * units(forecaster=forecaster)
