from datetime import date

import numpy as np
import polars as pl
import pytest

from dtrs_model import Forecaster
from dtrs_model.auto.settings import AutoSettings
from dtrs_model.panel.absent import with_zeros
from dtrs_model.panel.calendar import MONTHS
from dtrs_model.panel.layout import Layout
from tests.support.forecasters import forecaster_with
from tests.support.sales import dated_sales, monthly_sales

KEYS = ["store", "product", "date"]
CUT = pl.col("date") < date(2022, 7, 1)


def total_error(sales, **options):
    rows = Forecaster(horizon=6, **options).fit(sales.filter(CUT)).predict()
    return rows["forecast"].dot(rows["weight"]) / sales.filter(~CUT)["units"].sum() - 1, rows


@pytest.mark.slow
@pytest.mark.parametrize("absent", ["unobserved", "zero"])
def test_totals_are_unbiased_when_most_rows_are_missing(absent):
    sales = monthly_sales(36, 12, 20).drop("promotion", "promotion_group")
    sales = sales.sample(fraction=0.4, seed=0)
    assert abs(total_error(sales, absent=absent)[0]) < 0.08
    # The items' own chances, before they are moved toward the total's forecast.
    unmoved = AutoSettings().changed("offers.largest_change", 0)
    rows = forecaster_with(unmoved, horizon=6, absent=absent).fit(sales.filter(CUT)).predict()
    assert rows["weight"].median() == pytest.approx(0.4 if absent == "unobserved" else 1, abs=0.15)


@pytest.mark.slow
def test_weights_fall_with_the_rate_of_delisting():
    sales = monthly_sales(36, 30, 30).drop("promotion", "promotion_group")
    lives = sales.select("store", "product").unique(maintain_order=True)
    lives = lives.with_columns(life=np.random.default_rng(0).geometric(0.04, len(lives)))
    month = pl.col("date").rank("dense")
    error, rows = total_error(
        sales.join(lives, on=["store", "product"]).filter(month <= pl.col("life"))
    )
    assert abs(error) < 0.08
    typical = rows.group_by("date").agg(pl.col("weight").quantile(0.75)).sort("date")["weight"]
    assert (typical[0], typical[5]) == pytest.approx((0.96, 0.96**6), abs=0.04)


def test_offers_that_exclude_each_other_share_their_items_chance():
    offers = Forecaster(horizon=3).fit(monthly_sales(24)).offers()
    by_item = offers.group_by("store", "product", "date").agg(pl.sum("weight"))
    assert by_item["weight"].to_numpy() == pytest.approx(1, abs=1e-5)
    assert offers.filter(promotion="deal")["weight"].mean() == pytest.approx(0.25, abs=0.05)


@pytest.mark.slow
def test_offers_that_share_a_month_fill_its_weeks():
    on_deal = pl.lit(pl.Series(np.random.default_rng(1).random(12 * 104) < 0.1))
    promotion = pl.when(on_deal).then(pl.lit("deal")).otherwise(pl.lit("none"))
    sales = dated_sales(100 + 100 * on_deal, "week", 104).with_columns(promotion=promotion)
    forecaster = Forecaster(horizon=1).fit(sales)
    offers = forecaster.fitted.with_exposure(forecaster.offers())
    weeks = offers.group_by("store", "product").agg(pl.col("weight").dot("exposure"))["weight"]
    # January 2023 has five Mondays.
    assert weeks.to_numpy() == pytest.approx(5, rel=0.04)


@pytest.mark.slow
def test_rows_of_zeros_are_not_taken_for_an_end():
    """Half of the products end early. The rest sell seldom, and have a row in every month."""
    sales = monthly_sales(30, 1, 60).select("store", "product", "date")
    sales = sales.with_columns(units=np.random.default_rng(0).poisson(0.4, len(sales)))
    has_ended = (pl.col("product") < "030") & (pl.col("date") > date(2020, 10, 1))
    offers = Forecaster(horizon=6).fit(sales.remove(has_ended)).offers()
    assert offers.filter(pl.col("product") >= "030")["weight"].min() > 0.95


@pytest.mark.slow
def test_offers_below_the_least_chance_are_left_out():
    sales = monthly_sales(18)
    usual = Forecaster(horizon=1).fit(sales)
    strict = forecaster_with(AutoSettings().changed("offers.least_chance", 0.5), horizon=1)
    assert usual.offers()["weight"].min() < 0.4
    assert strict.fit(sales, usual.tuning).offers()["weight"].min() >= 0.5


def test_months_of_five_weeks_sell_more():
    weeks = pl.date_range(date(2021, 1, 3), date(2022, 12, 25), "1w", eager=True)
    sales = pl.DataFrame({"store": "s", "product": "p", "date": weeks, "units": 10})
    rows = Forecaster(horizon=4).fit(sales).predict()
    np.testing.assert_allclose(rows["forecast"], [50, 40, 40, 50], rtol=0.01)


@pytest.mark.parametrize("first", [date(2023, 7, 25), date(2022, 1, 31)])
def test_a_partial_first_month_does_not_skew_the_months_to_come(first):
    days = pl.date_range(first, date(2023, 12, 31), eager=True)
    sales = pl.DataFrame({"store": "s", "product": "p", "date": days, "units": 10})
    rows = Forecaster(horizon=4).fit(sales).predict()
    np.testing.assert_allclose(rows["forecast"], [310, 290, 310, 300], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("months", [45, 48])
@pytest.mark.parametrize("products", [1, 4])
def test_a_seasonal_product_keeps_to_its_season(months, products):
    without_deals = pl.col("units") / (1 + (pl.col("promotion") == "deal"))
    sales = monthly_sales(months + 12, 3, products).with_columns(without_deals)
    sales = sales.drop("promotion", "promotion_group")
    seasonal, past = pl.col("product") == "000", pl.col("date").rank("dense") <= months
    sales = sales.with_columns(past=past).filter(~seasonal | (pl.col("date").dt.month() >= 9))
    rows = Forecaster().fit(sales.filter("past")).predict().filter(seasonal)
    actual = sales.filter(~pl.col("past"), seasonal)
    assert set(rows["date"]) == set(actual["date"])
    assert rows["forecast"].dot(rows["weight"]) == pytest.approx(actual["units"].sum(), rel=0.15)


def test_zeros_fill_only_an_active_series_in_a_reporting_store():
    months = {
        "steady": [1, 2, 3, 5, 6, 7, 8, 9],
        "gone": [1, 2, 3, 5],
        "recent": [6, 8],
        "slow": [2, 5],
    }
    lines = [("s", p, "none", date(2020, m, 1), 1.0) for p, ms in months.items() for m in ms]
    lines.append(("s", "recent", "deal", date(2020, 7, 1), 1.0))
    sales = pl.DataFrame(lines, ["store", "product", "promotion", "date", "units"], orient="row")
    zeros = with_zeros(sales.lazy(), Layout.of(sales.columns, {}), MONTHS).filter(units=0).collect()
    filled = zeros.select("product", "promotion", pl.col("date").dt.month()).rows()
    assert filled == [("recent", "none", 9), *(("slow", "none", m) for m in (1, 3, 6, 7, 8, 9))]


def test_slow_sellers_whose_zeros_are_left_out_are_forecast_at_their_mean():
    rate = 0.2
    months = pl.date_range(date(2021, 1, 1), date(2024, 1, 1), "1mo", eager=True).to_frame("date")
    items = pl.DataFrame({"store": "s", "product": [f"p{n}" for n in range(200)]})
    cells = items.join(months, how="cross")
    cells = cells.with_columns(units=np.random.default_rng(0).poisson(rate, len(cells)))
    is_past = pl.col("date") < pl.max("date")
    forecaster = Forecaster(horizon=1, absent="zero").fit(
        cells.filter(is_past, pl.col("units") > 0)
    )
    assert forecaster.predict(cells.remove(is_past))["forecast"].mean() == pytest.approx(rate, 0.25)


@pytest.mark.slow
def test_a_product_that_sold_once_does_not_take_the_chance_of_steady_ones():
    steady = (
        monthly_sales(36).drop("promotion", "promotion_group").unique(KEYS, maintain_order=True)
    )
    seventh_last = steady["date"].unique().sort()[-7]
    once = steady.filter(date=seventh_last).head(1).with_columns(product=pl.lit("rare"), units=1)
    sales = pl.concat([steady, once], how="vertical_relaxed")
    offers = Forecaster(horizon=3).fit(sales).offers()
    # It has sold in one of its seven months.
    assert 0.07 < offers.filter(product="rare")["weight"].mean() < 0.3
    assert offers.remove(product="rare")["weight"].min() == pytest.approx(1, abs=0.01)
