"""What a `like` line takes from the other product or store, and what stays its own."""

from datetime import date
from functools import cache

import polars as pl
import pytest

from dtrs_model import Forecaster
from dtrs_model.decisions.demand.adjustments import read_adjustments
from dtrs_model.decisions.demand.demand import Demand
from dtrs_model.decisions.demand.explanations import explain
from dtrs_model.decisions.demand.history import for_the_history, with_history_adjusted
from dtrs_model.panel.sales import read_sales
from tests.support.sales import dated_sales, monthly_sales

P, JANUARY = pl.col("p"), date(2022, 1, 1)


@cache
def fitted():
    return Forecaster(horizon=2).fit(monthly_sales(24))


def like(**cells):
    return pl.DataFrame({"action": "like"} | cells)


@pytest.mark.slow
def test_a_launch_is_forecast_as_the_other_would_be_under_the_launchs_own_plan():
    plan = pl.DataFrame({"store": "s1", "promotion": "deal", "date": JANUARY})
    own, lines = plan.with_columns(product=pl.lit("new")), like(product="new", value="003")
    demand = fitted().demand(own, adjustments=lines)
    (on_deal,) = fitted().predict(plan.with_columns(product=pl.lit("003")))["forecast"]
    _, usual = fitted().demand().filter(store="s1", product="003")["forecast"]
    launch = demand.filter(store="s1", product="new")
    assert launch["forecast"].to_list() == pytest.approx([on_deal, usual])
    assert demand.filter(product="003").equals(fitted().demand().filter(product="003"))

    model = fitted().fitted
    checked = read_adjustments(lines, model.calendar, model.spellings, False)
    parts = explain(Demand(model, own, checked), launch).filter(date=JANUARY)
    factors = dict(parts["part", "factor"].rows())
    assert (factors["promotion"], factors["adjustments"]) == pytest.approx((2, 1), rel=0.1)


def test_a_store_that_is_like_another_keeps_its_own_market():
    lines = pl.concat(
        [
            like(store="s0", first=JANUARY, value="s1"),
            pl.DataFrame({"action": "scale", "market": "m1", "value": "0"}),
        ],
        how="diagonal",
    )
    demand, usual = fitted().demand(adjustments=lines), fitted().demand()
    assert demand.filter(store="s1")["forecast"].sum() == 0
    assert demand.filter(store="s0")["forecast"].to_list() == pytest.approx(
        usual.filter(store="s1")["forecast"]
    )


def spliced(sales, lines):
    read = read_sales(sales, {}, "week")
    return with_history_adjusted(read, for_the_history(lines, read), True).filled("unobserved").rows


def test_a_store_gets_a_product_that_only_others_have_sold():
    sales = dated_sales(10 + 10 * P, "week", 8).remove(store="s0", product="p3")
    rows = spliced(sales, like(store="s0", product="p3", value="p1")).collect()
    assert rows.filter(store="s0", product="p3")["units"].equals(
        sales.filter(store="s0", product="p1")["units"].cast(float)
    )
    assert len(rows) == len(sales) + 8


def test_a_chain_of_successors_hands_the_history_on_without_a_growing_query():
    sales = dated_sales(pl.lit(10), "week", 8, stores=1, products=31)
    lines = like(
        product=[f"p{n + 1}" for n in range(30)],
        value=[f"p{n}" for n in range(30)],
        first=sales["date"][4],
    )
    rows = spliced(sales, lines)
    last = rows.collect().filter(product="p30").sort("date")["units"]
    assert last.to_list() == [*sales["units"][:4], *sales["units"][-4:]]
    assert (
        len(rows.explain(optimized=False))
        == len(spliced(sales, lines.head(30).reverse()).explain(optimized=False))
        < 5000
    )
