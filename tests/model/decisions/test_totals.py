from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_model import Forecaster, Search
from dtrs_model.uncertainty.correlation import COLD, PRIOR_COMPONENTS, ErrorCorrelation, RowGroups
from tests.support.sales import monthly_sales

PAST = pl.col("date") < date(2022, 7, 1)


def shocked_sales(size):
    """Each category's sales share a shock of this size in each month."""
    sales = monthly_sales(42, stores=8, products=24).with_columns(
        category=pl.format("c{}", pl.col("product").cast(int) % 8)
    )
    shocks = sales["category", "date"].unique(maintain_order=True)
    shocks = shocks.with_columns(shock=np.random.default_rng(0).lognormal(0, size, len(shocks)))
    rows = sales.join(shocks, on=["category", "date"], maintain_order="left")
    return rows.with_columns(pl.col("units") * pl.col("shock")).drop("shock")


@cache
def fitted(size=0.15, preset="auto"):
    search = Search((2,), (1.0,), ("independence",))
    return Forecaster(preset, 12, search=search).fit(shocked_sales(size).filter(PAST))


def random_rows(months=1, count=120):
    random = np.random.default_rng(0)
    store, product = np.tile(random.integers([[6], [10]], size=(2, count)), months)
    codes = {"period": np.arange(months).repeat(count), "store": store, "product": product}
    return RowGroups(codes | {"market": store % 2, "category": product % 3}, product < 3)


def in_common(groups, names):
    same = [np.equal.outer(*[groups.codes[n]] * 2) for n in ("period", *names) if n != COLD]
    return np.all(same, axis=0) * (np.outer(groups.cold, groups.cold) if COLD in names else 1)


@pytest.mark.parametrize("common", PRIOR_COMPONENTS)
def test_sums_over_pairs_equal_the_dense_ones(common):
    groups, values = random_rows(months=2), np.random.default_rng(1).random(240)
    pairs = in_common(groups, (*common, "market")) * (np.outer(values, values) - np.diag(values**2))
    expected = np.bincount(2 * groups.codes["period"] + groups.codes["market"], pairs.sum(axis=1))
    assert groups.pair_sums(values)(common, ("market",)) == pytest.approx(expected)


def test_the_components_of_simulated_errors_are_recovered():
    true = dict.fromkeys(PRIOR_COMPONENTS, 0.0) | {("category",): 0.2, ("store",): 0.1}
    true["product", COLD] = 0.5
    one, random = random_rows(), np.random.default_rng(0)
    correlation = sum(share * in_common(one, common) for common, share in true.items())
    np.fill_diagonal(correlation, 1)
    spreads = np.tile(random.uniform(1, 3, 120), 1500)
    errors = random.multivariate_normal(np.zeros(120), correlation, 1500).ravel() * spreads
    assert ErrorCorrelation.of(random_rows(1500), errors, spreads).components() == pytest.approx(
        true, abs=0.025
    )


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["auto", "paper"])
@pytest.mark.parametrize("planned", [True, False])
def test_every_grouping_adds_up_exactly_to_the_forecasts(preset, planned):
    forecaster, plan = fitted(preset=preset), shocked_sales(0).filter(~PAST) if planned else None
    totals, rows = forecaster.totals(plan, [80]), forecaster.predict(plan)
    sums = totals.group_by("grouping", "date").agg(pl.sum("forecast"))
    assert (len(sums), sums["forecast"].n_unique()) == (5 * 12, 12)
    market = pl.format("m{}", pl.col("store").str.slice(1).cast(int) % 2)
    expected = rows.group_by("date", key=market).agg(pl.col("forecast").dot("weight"))
    found = totals.filter(grouping="market")[expected.columns]
    assert_frame_equal(found, expected, check_row_order=False, rel_tol=1e-12)


@pytest.mark.slow
def test_intervals_follow_the_correlation_that_validation_showed():
    def widths(size):
        """Return the width over that for independent rows, over summed bounds, and coverage."""
        plan, width = shocked_sales(size).filter(~PAST), pl.col("upper_95") - pl.col("lower_95")
        rows = fitted(size).predict(plan, [95]).group_by("date", key="category")
        sums = rows.agg(pl.sum("units"), summed=width.sum(), independent=(width**2).sum().sqrt())
        totals = fitted(size).totals(plan, [95]).join(sums, on=["key", "date"])
        inside = pl.col("units").is_between("lower_95", "upper_95")
        return (
            totals.select(a=width / pl.col("independent"), b=width / pl.col("summed"), c=inside)
            .mean()
            .row(0)
        )

    (calm, calm_share, _), (shocked, _, covered) = widths(0), widths(0.15)
    assert calm < 1.6 < 3 < shocked
    assert calm_share < 0.4
    assert covered > 0.9


@pytest.mark.slow
def test_new_members_count_under_their_planned_labels_or_as_unlabelled():
    ids = {"store": ["s0", "s0", "new"], "product": ["000", "x", "y"], "promotion": "none"}
    plan = pl.DataFrame(ids | {"date": date(2022, 7, 1), "category": ["wrong", "c1", None]})
    totals = fitted().totals(plan.to_pandas())
    keys = totals.groupby("grouping")["key"].agg(list)
    assert (keys["category"], keys["market"]) == (["c0", "c1", "unlabelled"], ["m0", "unlabelled"])
    assert fitted().totals(plan.clear(), [95]).is_empty()


def test_the_total_of_one_item_is_as_wide_as_its_demand():
    item = {"store": "s3", "product": "010"}
    width = pl.col("upper_95") - pl.col("lower_95")
    totals = fitted().totals(fitted().offers().filter(**item), [95]).filter(grouping="all")
    demand = fitted().demand(levels=[95]).filter(**item)
    assert totals.select(width).to_numpy() == pytest.approx(
        demand.select(width).to_numpy(), rel=0.3
    )


def test_the_total_of_one_row_has_its_bounds():
    plan, columns = shocked_sales(0).tail(1), ["forecast", "lower_80", "upper_80"]
    assert_frame_equal(
        fitted().totals(plan, [80])[-1:][columns], fitted().predict(plan, [80])[columns]
    )


def test_two_plans_are_compared_by_product_and_month():
    plan = pl.DataFrame({"store": "s0", "product": ["000", "001"], "date": date(2022, 7, 1)})
    usual, deal = (
        plan.with_columns(promotion=pl.lit("none")),
        plan[:1].with_columns(promotion=pl.lit("deal")),
    )
    both, alone = fitted().compare(usual, deal), fitted().predict(usual)["forecast"]
    assert both["other_promotion"].to_list() == ["deal", None]
    assert both["forecast"].equals(alone)
    assert both["difference"].to_list() == pytest.approx([alone[0], -alone[1]], rel=0.15)
