"""Products without history, among synthetic peers of very unequal sizes."""

import numpy as np
import polars as pl
import pytest

from dtrs_model import DataWarning, Forecaster
from tests.support.sales import dated_sales

T, P = pl.col("t"), pl.col("p")


def sales_of(sizes):
    return dated_sales(pl.lit(pl.Series(sizes)).gather(P), "week", 70, products=len(sizes))


def new_product(sales, **columns):
    last = sales.filter(p=0, t=69).select("store", pl.col("date").dt.offset_by("1w"))
    return last.with_columns(product=pl.lit("new"), **columns)


def fit(sales):
    return Forecaster(period="week", horizon=4).fit(sales)


@pytest.mark.slow
def test_the_forecast_is_the_peers_mean_and_its_median_their_median():
    sizes = np.exp(np.linspace(1, 6, 60))
    sales = sales_of(sizes)
    rows = fit(sales).predict(new_product(sales), quantiles=[0.5])
    assert rows["forecast"].mean() == pytest.approx(sizes.mean(), rel=0.05)
    assert rows["q50"].mean() == pytest.approx(np.median(sizes), rel=0.3)


@pytest.mark.slow
def test_a_cheap_product_sells_as_its_cheap_peers_do():
    prices = np.exp(np.linspace(0, 1.5, 40))
    sales = sales_of(200 / prices).with_columns(price=pl.lit(pl.Series(prices)).gather(P))
    forecaster = fit(sales)
    for price in (1.2, 4.0):
        rows = forecaster.predict(new_product(sales, price=price))
        assert rows["forecast"].mean() == pytest.approx(200 / price, rel=0.15)


@pytest.mark.slow
def test_launches_that_were_all_small_make_the_next_one_small():
    sales = sales_of([400.0 + 30 * n for n in range(20)] + [4.0, 6, 5, 7, 3, 5])
    sales = sales.filter((P < 20) | (T > 5 * P - 80))
    rows = fit(sales).predict(new_product(sales), levels=[95])
    assert rows["forecast"].mean() < 10
    assert rows["upper_95"].max() < 50


def test_a_kind_that_failed_its_test_is_flagged_wherever_it_appears():
    sales = sales_of([500.0] * 10 + [2.0]).filter((P < 10) | (T >= 66))
    forecaster = fit(sales)
    known = new_product(sales).with_columns(product=pl.lit("p0"))
    plan = pl.concat([new_product(sales), known])
    with pytest.warns(DataWarning, match="new products failed their test.*the 3 such row"):
        rows = forecaster.predict(plan)
    assert rows["failed_test"].to_list() == [True] * 3 + [False] * 3
    with pytest.warns(DataWarning, match="new products failed"):
        total = forecaster.totals(plan).filter(grouping="all")
    assert total["from_failed_test"].item() == pytest.approx(rows["forecast"][:3].sum(), rel=1e-3)
