"""Sums of business as usual, on synthetic monthly sales."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from dtrs_model import Forecaster
from dtrs_model.auto.settings import AutoSettings

pytestmark = pytest.mark.slow
MONTHS = pl.date_range(date(2021, 1, 1), date(2023, 12, 1), "1mo", eager=True)


def sales_with(chance: pl.Expr) -> pl.DataFrame:
    """In 100 stores, 60 products each sell about 5 units in a month, with some `chance`."""
    stores = pl.DataFrame({"store": [f"s{n:02}" for n in range(100)]})
    products = pl.DataFrame({"product": [f"p{n}" for n in range(60)]})
    products = products.with_columns(category=pl.Series(["milk", "toys"] * 30))
    cells = stores.join(products, how="cross").join(MONTHS.to_frame("date"), how="cross")
    random = np.random.default_rng(0)
    cells = cells.with_columns(units=1 + random.poisson(4, len(cells)))
    return cells.filter(pl.Series(random.random(len(cells))) < chance)


def monthly_demand(sales: pl.DataFrame) -> dict[str, float]:
    demand = Forecaster(horizon=12).fit(sales).demand(levels=[])
    demand = demand.join(sales["product", "category"].unique(), "product")
    return dict(demand.group_by("category").agg(pl.sum("forecast") / 12).iter_rows())


def test_each_category_keeps_its_total_though_their_items_have_like_records():
    chance = pl.when(category="milk").then(0.4).otherwise(0.2)
    expected = {"milk": 3000 * 5 * 0.4, "toys": 3000 * 5 * 0.2}
    assert monthly_demand(sales_with(chance)) == pytest.approx(expected, rel=0.05)


def test_the_sales_of_stores_that_have_closed_are_not_expected_of_the_others():
    is_closed = (pl.col("store") < "s10") & (pl.col("date") >= MONTHS[-4])
    found = monthly_demand(sales_with(pl.when(is_closed).then(0).otherwise(0.4)))
    assert sum(found.values()) == pytest.approx(90 * 60 * 5 * 0.4, rel=0.05)


def test_a_real_change_of_level_is_not_undone():
    sales = sales_with(pl.lit(0.4))
    raised = sales.with_columns(pl.col("units") * (1 + 0.4 * (pl.col("date") >= MONTHS[-3])))
    assert sum(monthly_demand(raised).values()) == pytest.approx(1.4 * 6000 * 5 * 0.4, rel=0.05)


def steady_sellers(means, products=8) -> pl.DataFrame:
    """Products that have a row in each of the last months, and share their monthly `means`."""
    months = pl.DataFrame({"date": MONTHS[-len(means) :], "mean": means})
    items = pl.DataFrame({"store": "s", "product": [f"p{n}" for n in range(products)]})
    rows = months.join(items, how="cross")
    return rows.with_columns(units=np.random.default_rng(0).poisson(rows["mean"])).drop("mean")


def with_and_without_the_level(sales: pl.DataFrame) -> tuple[Forecaster, Forecaster]:
    fitted = Forecaster(horizon=12).fit(sales)
    without = Forecaster(horizon=12)
    without._auto_settings = AutoSettings().changed("offers.most_top_down_weight", 0.0)
    return fitted, without.fit(sales, fitted.tuning)


def test_a_noisy_total_is_drawn_toward_last_year_in_every_submodel():
    # Each half of a year sells the same, and only the order of its months changes.
    halves = [[102, 92, 110, 100, 106, 90], [110, 100, 90, 106, 92, 102]]
    halves += [[90, 106, 100, 92, 110, 102], [92, 102, 90, 106, 100, 110]]
    sales = steady_sellers(np.ravel(halves), products=500)
    prices = np.random.default_rng(1).choice([2.0, 1.9], len(sales))
    fitted, without = with_and_without_the_level(sales.with_columns(price=prices))
    assert fitted.tuning.candidates[-2]["path"] == "trees"

    ours, theirs = (each.demand()["forecast"] for each in (fitted, without))
    last_year = 500 * 1200
    assert abs(ours.sum() - last_year) < 0.8 * abs(theirs.sum() - last_year)
    np.testing.assert_allclose(ours / theirs, ours.sum() / theirs.sum(), rtol=1e-5)


def test_smooth_growth_is_not_bent_toward_last_year():
    means = 1000 * 1.01 ** np.arange(48)
    demand = Forecaster(horizon=12).fit(steady_sellers(means[:36])).demand()
    assert demand["forecast"].sum() == pytest.approx(8 * means[36:].sum(), rel=0.01)
