"""Synthetic items whose future is plain, each a product of one panel beside steady ones."""

import datetime as dt
from functools import cache

import numpy as np
import polars as pl
import pytest

from dtrs_model import Forecaster
from tests.support.sales import dated_sales

T, P, S = map(pl.col, "tps")
FIRST = dt.date(2019, 1, 1)
LENGTHS = {"month": (60, 6, "1mo"), "week": (170, 8, "1w")}
# A product's last means, after a steady past, and its right forecast with the share it may miss by.
ENDINGS = {
    "launch": (0, [150] * 4, 150, 0.12),
    "first period": (np.nan, [900], 900, 0.15),
    "back on the shelf": (80, [0, 0, 0, 0, 80], 80, 0.15),
    "bulk order": (60, [800], 60, 0.2),
    "old bulk order": (60, [4000, 60, 60, 60, 60], 60, 0.12),
    "step": (70, [180] * 8, 180, 0.15),
}


def panel(period, means):
    """Give each product of `means` and twenty steady ones three stores. NaN is no row."""
    count, _, step = LENGTHS[period]
    dates = pl.date_range(FIRST, dt.date(2030, 1, 1), step, eager=True)
    means = {f"steady {n}": np.full(count, 30.0 + 9 * n) for n in range(20)} | means
    random = np.random.default_rng(1)
    return pl.concat(
        pl.DataFrame({"store": store, "product": name, "date": dates[:count]})
        .with_columns(units=random.poisson(np.nan_to_num(mean)))
        .filter(np.isfinite(mean))
        for store in "abc"
        for name, mean in means.items()
    )


def ending(period, before, last):
    return np.append(np.full(LENGTHS[period][0] - len(last), float(before)), last)


@cache
def fitted(period, cleaning=True):
    means = {name: ending(period, *each[:2]) for name, each in ENDINGS.items()}
    means["slow"] = ending(period, 0.3, [])
    means["selling out"] = ending(period, 500, [160, 25, 6])
    means["no rows"] = ending(period, 120, [np.nan] * (7 if period == "month" else 30))
    means["only zeros"] = np.nan_to_num(means["no rows"])
    options = {"horizon": LENGTHS[period][1], "period": period, "cleaning": cleaning}
    return Forecaster(**options).fit(panel(period, means))


def expected(forecaster, product):
    """Return the units that business as usual has for a store and period."""
    rows = forecaster.predict().filter(product=product)
    return (rows["forecast"] * rows["weight"]).sum() / 3 / forecaster.settings.horizon


@pytest.mark.slow
@pytest.mark.parametrize("period", LENGTHS)
def test_plain_futures_are_forecast_and_lie_within_their_intervals(period):
    rows = fitted(period).predict(levels=[95])
    for name, (*_, right, within) in ENDINGS.items():
        item = rows.filter(product=name)
        assert item["forecast"].mean() == pytest.approx(right, rel=within), name
        assert ((item["lower_95"] < right) & (right < item["upper_95"])).all(), name


@pytest.mark.parametrize("period", LENGTHS)
def test_what_is_gone_or_selling_out_does_not_come_back(period):
    forecaster = fitted(period)
    assert expected(forecaster, "no rows") < 10
    assert expected(forecaster, "only zeros") < 10
    assert expected(forecaster, "selling out") < 50


@pytest.mark.parametrize("period", LENGTHS)
def test_what_is_set_aside_is_listed_with_its_reason_and_slow_sellers_keep_their_zeros(period):
    aside = fitted(period).set_aside()
    assert dict(aside["product", "reason"].unique().iter_rows()) == {
        "launch": "before launch",
        "back on the shelf": "likely out of stock",
        "bulk order": "spike",
        "old bulk order": "spike",
        "only zeros": "no sales since",
    }
    lost = aside.filter(product="back on the shelf")["lost_sales"].sum()
    assert lost == pytest.approx(3 * 4 * 80, rel=0.15)
    assert aside["lost_sales"].sum() == pytest.approx(lost)
    assert expected(fitted(period), "slow") == pytest.approx(0.3, abs=0.15)


@pytest.mark.slow
def test_one_setting_turns_the_cleaning_off():
    assert fitted("month", cleaning=False).set_aside().is_empty()
    assert expected(fitted("month", cleaning=False), "back on the shelf") < 65


@pytest.mark.slow
def test_a_closed_store_is_known_even_by_its_slow_sellers():
    shut = (S == 0) & T.is_between(50, 53)
    sales = dated_sales(pl.when(shut).then(0).otherwise(0.7), "week", 60, products=60)
    aside = Forecaster(period="week", horizon=2).fit(sales).set_aside()
    assert aside["store", "reason"].unique().rows() == [("s0", "store closed")]
    assert aside["lost_sales"].sum() == pytest.approx(60 * 4 * 0.7, rel=0.2)


@pytest.mark.slow
def test_a_day_that_is_closed_every_week_is_no_stock_out():
    sales = dated_sales(pl.when(T % 7 == 6).then(0).otherwise(90), periods=70)
    forecaster = Forecaster(period="day", horizon=7).fit(sales)
    assert forecaster.set_aside().is_empty()


@pytest.mark.slow
def test_in_stock_restores_demand_even_without_cleaning():
    share = pl.when((T > 50) & (P < 2)).then(0.5).when(T % 9 == P).then(0).otherwise(1.0)
    sales = dated_sales(100 * share, "week", 60).with_columns(in_stock=share)
    forecaster = Forecaster(period="week", horizon=4, cleaning=False).fit(sales)
    assert forecaster.predict()["forecast"].to_numpy() == pytest.approx(100, rel=0.08)
    aside = forecaster.set_aside()
    assert set(aside["reason"]) == {"out of stock"}
    assert aside["lost_sales"].sum() == pytest.approx((100 - sales["mean"]).sum(), rel=0.08)


@pytest.mark.slow
def test_a_clear_season_of_its_own_or_clearly_none_stands_against_the_groups():
    month = np.arange(60) % 12
    means = {f"steady {n}": (30 + 9 * n) * (1 + 1.5 * (month == 2)) for n in range(20)}
    means |= {"flat": np.full(60, 90.0), "peak": 40.0 + 300 * (month == 4)}
    rows = Forecaster(horizon=6).fit(panel("month", means)).predict().filter(store="a")
    for name in ("flat", "peak", "steady 9"):
        forecast = rows.filter(product=name).sort("date")["forecast"].to_numpy()
        assert forecast == pytest.approx(means[name][:6], rel=0.15), name


@pytest.mark.slow
def test_a_large_peak_moves_with_easter():
    # Good Friday was in April from 2019 to 2023, and in March in 2018 and 2024.
    means = {"eggs": 30.0 + 240 * (np.arange(60) % 12 == 3)}
    sales = panel("month", means).with_columns(pl.col("date").dt.offset_by("-1y"))
    moved = pl.col("date").replace(
        [dt.date(2018, 3, 1), dt.date(2018, 4, 1)], [dt.date(2018, 4, 1), dt.date(2018, 3, 1)]
    )
    sales = sales.with_columns(moved)
    forecaster = Forecaster(horizon=16, holidays="GB").fit(sales)
    rows = forecaster.predict().filter(store="a", product="eggs")
    peaks = rows.filter(pl.col("forecast") > 100).sort("date")
    assert peaks["date"].to_list() == [dt.date(2023, 4, 1), dt.date(2024, 3, 1)]
    assert peaks["forecast"].to_numpy() == pytest.approx(270, rel=0.25)


@pytest.mark.slow
def test_a_product_that_is_gone_everywhere_is_not_recommended():
    means = {"gone": ending("month", 200, [np.nan] * 8), "elsewhere": ending("month", 50, [])}
    absent = (pl.col("store") == "a") & pl.col("product").is_in(list(means))
    forecaster = Forecaster(horizon=3).fit(panel("month", means).filter(~absent))
    assert forecaster.recommend("a")["product"].to_list() == ["elsewhere"]
