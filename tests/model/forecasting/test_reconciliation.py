"""Sums of business as usual, on synthetic monthly sales in which most items seldom have a row."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from dtrs_model import Forecaster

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
