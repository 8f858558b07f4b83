"""Demand without a plan, on synthetic sales whose deals and prices follow a known habit."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from dtrs_model import Forecaster
from dtrs_model.auto.model import UNPLANNED

pytestmark = pytest.mark.slow
MONTHS = pl.date_range(date(2021, 1, 1), date(2023, 12, 1), "1mo", eager=True)
WEEKS = pl.date_range(date(2021, 1, 4), date(2023, 11, 27), "1w", eager=True)
DATE = pl.col("date")
ELASTICITY = -2.5


def mean_at(price):
    return 100 * (price / 10) ** ELASTICITY


def sales_at(price: pl.Expr, dates=MONTHS) -> pl.DataFrame:
    """Eight products in five stores. `price` may use `luck`, which a product's stores share."""
    random = np.random.default_rng(0)
    rows = pl.DataFrame({"p": range(8)}).join(dates.to_frame("date"), how="cross")
    rows = rows.with_columns(luck=random.random(len(rows)), product=pl.format("p{}", "p"))
    rows = rows.join(pl.DataFrame({"store": list("abcde")}), how="cross")
    rows = rows.with_columns(price=price)
    return rows.with_columns(units=random.poisson(mean_at(rows["price"]))).drop("p", "luck")


def demand_of_first(sales: pl.DataFrame, **options) -> pl.DataFrame:
    demand = Forecaster(**({"horizon": 12} | options)).fit(sales).demand()
    return demand.filter(product="p0").group_by("date").agg(pl.mean("forecast")).sort("date")


def deal_if(is_deal: pl.Expr) -> pl.Expr:
    """The first product has these deals, and the others have theirs by chance."""
    is_deal = pl.when(p=0).then(is_deal).otherwise(pl.col("luck") < 0.2)
    return pl.when(is_deal).then(7.0).otherwise(10.0)


def test_a_deal_of_every_december_is_expected_again_unless_the_plan_has_none():
    sales = sales_at(deal_if(DATE.dt.month() == 12)).with_columns(base_price=10.0)
    model = Forecaster(horizon=12).fit(sales)
    demand = model.demand().filter(product="p0", store="a")
    np.testing.assert_allclose(demand["forecast"], [100] * 11 + [mean_at(7)], rtol=0.12)

    plan = demand.tail(1).select("store", "product", "date", price=10.0)
    assert model.predict(plan)["forecast"].item() == pytest.approx(100, rel=0.12)


def test_deals_that_came_by_chance_leave_a_forecast_nearly_flat():
    sales = sales_at(deal_if(pl.col("luck") < 0.2)).with_columns(base_price=10.0)
    demand = Forecaster(horizon=12).fit(sales).demand()
    swing = demand.group_by("product").agg(pl.std("forecast") / pl.mean("forecast"))
    # Repeating last year would swing by 45%.
    assert swing["forecast"].mean() < 0.13


def test_the_deal_of_one_week_in_the_year_stays_in_that_week():
    sales = sales_at(deal_if(DATE.dt.week() == 51), WEEKS).with_columns(base_price=10.0)
    demand = demand_of_first(sales, horizon=6, period="week")
    expected = np.where(demand["date"].dt.week() == 51, mean_at(7), 100)
    np.testing.assert_allclose(demand["forecast"], expected, rtol=0.12)


@pytest.mark.parametrize("last_months", [[9, 10, 11, 12], [5, 6, 7, 8]])
def test_a_price_that_goes_back_and_forth_is_expected_to_go_on_so(last_months):
    is_deal = (
        pl.when(DATE.dt.year() == 2023)
        .then(DATE.dt.month().is_in([2, *last_months]))
        .otherwise(DATE.dt.month().is_in([1, 3, 4, 7, 11]))
    )
    sales = sales_at(deal_if(is_deal)).with_columns(base_price="price")
    expected = (7 * 100 + 5 * mean_at(7)) / 12
    assert demand_of_first(sales)["forecast"].mean() == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("factor", [0.6, 1.2])
def test_a_new_price_lasts(factor):
    regular = pl.when((MONTHS[-3] <= DATE) & (pl.col("p") == 0)).then(10 * factor).otherwise(10.0)
    sales = sales_at(regular * deal_if(pl.lit(False)) / 10)
    sales = sales.with_columns(base_price=pl.when(product="p0").then("price").otherwise(10.0))
    found = demand_of_first(sales)["forecast"].mean()
    assert found == pytest.approx(mean_at(10 * factor), rel=0.1)


def test_a_deal_that_has_just_begun_goes_on_as_long_as_deals_do():
    # Each product's deals last 8 weeks in 23, and the first one's has just begun.
    weeks_to_the_end = (WEEKS[-1] - DATE).dt.total_days() // 7
    is_deal = (3 * pl.col("p") - weeks_to_the_end) % 23 < 8
    price = pl.when(is_deal).then(7.0).otherwise(10.0)
    sales = sales_at(price, WEEKS[-50:]).with_columns(base_price=10.0)
    forecast = demand_of_first(sales, horizon=10, period="week")["forecast"]
    assert forecast[0] == pytest.approx(mean_at(7), rel=0.12)
    assert forecast[-1] == pytest.approx((8 * mean_at(7) + 15 * 100) / 23, rel=0.15)


def test_the_day_after_a_holiday_is_not_taken_for_another():
    days = pl.date_range(date(2022, 1, 1), date(2023, 3, 28), eager=True)
    # Holidays come in pairs, but the sales end with the second of one.
    is_holiday = (days[-1] - DATE).dt.total_days() % 70 < 2
    sales = sales_at(pl.lit(10.0), days).filter(store="a").with_columns(holiday=is_holiday)
    sales = sales.drop("price").with_columns(pl.col("units") // (1 + 4 * pl.col("holiday")))
    demand = demand_of_first(sales, horizon=2, period="day", drivers=["holiday"])
    assert demand["forecast"][0] == pytest.approx(100, rel=0.1)


def test_validation_without_a_plan_is_not_told_of_a_later_rise_in_price():
    has_risen = (MONTHS[-1] == DATE) & (pl.col("p") == 0)
    regular = pl.when(has_risen).then(15.0).otherwise(10.0)
    sales = sales_at(regular * deal_if(pl.lit(False)) / 10)
    sales = sales.with_columns(base_price=pl.max_horizontal("price", 10.0))
    errors = Forecaster(horizon=1).tune(sales).errors
    after_the_rise = errors[(errors.kind == UNPLANNED) & (errors.units < 55)]
    assert len(after_the_rise) >= 5
    assert after_the_rise.forecast.min() > 70
