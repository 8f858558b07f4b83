"""Series that differ in their spread, and the trees' features. All sales are synthetic."""

from datetime import timedelta
from functools import cache

import numpy as np
import polars as pl
import pytest

from dtrs_model import Forecaster
from dtrs_model.auto.parts.part import parts_of_type
from dtrs_model.auto.parts.trees import Trees
from dtrs_model.auto.settings import AutoSettings
from tests.support.sales import dated_sales, priced_sales

STEADY = ["p0", "p1", "p2", "p3"]


@cache
def sales_and_model():
    """Most products have unmarked deals of two weeks, at five times their usual 60 units."""
    starts = np.random.default_rng(1).random((24, 140)) < 0.08
    on_deal = (starts | np.roll(starts, 1, axis=1)) & (np.arange(24) >= len(STEADY))[:, None]
    mean = pl.Series(60 * (1 + 4 * on_deal.ravel()))
    sales = dated_sales(mean, "week", periods=140, stores=1, products=24)
    return sales, Forecaster(period="week", horizon=10, n_jobs=1).fit(sales)


def test_unmarked_deals_count_in_the_mean():
    sales, forecaster = sales_and_model()
    forecast = forecaster.demand().remove(pl.col("product").is_in(STEADY))["forecast"].mean()
    sold = sales.remove(pl.col("product").is_in(STEADY))["units"].mean()
    assert forecast == pytest.approx(sold, rel=0.08)


def test_a_steady_seller_among_spiky_ones_has_its_median_near_its_mean():
    rows = sales_and_model()[1].predict(quantiles=[0.5])
    share = pl.col("q50").sum() / pl.col("forecast").sum()
    is_steady = pl.col("product").is_in(STEADY)
    assert rows.filter(is_steady).select(share).item() > 0.94
    assert rows.remove(is_steady).select(share).item() < 0.75


def test_quantiles_stay_in_order_through_the_deciles_and_beyond():
    probabilities = [0.001, 0.05, 0.1, 0.13, 0.2, 0.5, 0.77, 0.9, 0.93, 0.999]
    rows = sales_and_model()[1].predict(quantiles=probabilities)
    assert (np.diff(rows.select("^q[0-9.]+$").to_numpy(), axis=1) >= -1e-9).all()


def test_the_trees_see_a_plan_as_they_saw_the_history():
    sales = priced_sales(periods=60)
    forecaster = Forecaster(period="week", horizon=2, drivers=["display"], n_jobs=1)
    forecaster._auto_settings = AutoSettings().changed("trees.least_rows", 1000)
    fitted = forecaster.fit(sales).fitted
    (trees,) = parts_of_type(Trees, fitted.model.model.all_parts)
    plan = sales.filter(t=59).with_columns(pl.col("date") + timedelta(7))
    rows = fitted.encode(fitted.with_plan_terms(plan))
    at_origin = trees.at_origin.at(trees.series.find(rows.codes), 0)
    _, features = trees.inputs(rows, np.zeros(len(rows), int), at_origin)

    # LightGBM keeps the range that each feature had in training.
    ranges = trees._booster.dump_model(num_iteration=1)["feature_infos"]
    first = len(trees.ids)
    for column in range(first, first + len(trees.covariates)):
        seen = ranges.get(f"Column_{column}")
        if seen:
            assert seen["min_value"] <= np.median(features[:, column]) <= seen["max_value"]
    assert features[:, first].tolist() == plan["display"].to_list()
