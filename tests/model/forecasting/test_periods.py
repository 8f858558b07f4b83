"""Forecasts by week and day, on synthetic sales whose true means are known."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.stats import poisson

from dtrs_model import Forecaster, InputError, Search, score
from tests.support.sales import dated_sales, monthly_sales

T, S, P, DATE = map(pl.col, ("t", "s", "p", "date"))
YEARLY = (0.4 * (2 * np.pi * DATE.dt.ordinal_day() / 365.25).cos()).exp()
WEEKEND = 1 + 0.6 * (DATE.dt.weekday() >= 6)
COLUMNS = ["store", "product", "date", "units"]
SMALL = Search(ranks=(2,), penalties=(0.1,), correlations=("independence",))


def forecast(sales, period, horizon, preset="auto", **asked):
    future = T.max() - horizon < T
    model = Forecaster(preset, horizon, period=period, search=SMALL).fit(sales.filter(~future))
    return model.predict(sales.filter(future), **asked)


def error(rows):
    return (rows["forecast"] - rows["mean"]).abs().sum() / rows["mean"].sum()


@pytest.mark.slow
def test_days_follow_the_week_the_month_and_the_year():
    payday = 1 + 0.4 * (DATE.dt.day() <= 2)
    rows = forecast(dated_sales(60 * (1 + S) * YEARLY * WEEKEND * payday, periods=840), "day", 28)
    assert error(rows) < 0.03
    assert error(rows.filter(DATE.dt.day() <= 2)) < 0.05


@pytest.mark.slow
def test_a_young_series_has_the_season_of_the_old_ones():
    sales = dated_sales(100 * (1 + P) * YEARLY, "week", 220).filter((P > 0) | (T > 195))
    rows = forecast(sales, "week", 13)
    assert error(rows) < 0.03
    assert error(rows.filter(P == 0)) < 0.06


@pytest.mark.parametrize(("period", "mean"), [("week", YEARLY), ("day", WEEKEND)])
def test_the_paper_preset_has_seasons_of_its_period(period, mean):
    sales = dated_sales(100 * (1 + P) * mean, period, 170)
    rows = forecast(sales, period, 7, "paper", levels=[80], quantiles=[0.1, 0.9])
    assert error(rows) < 0.12
    assert rows["q90"].to_list() == pytest.approx(rows["upper_80"])


@pytest.mark.slow
@pytest.mark.parametrize(("week_start", "weekday"), [(None, 1), ("sunday", 7)])
def test_days_are_summed_into_whole_weeks(week_start, weekday):
    sales = dated_sales(50, periods=145).select(COLUMNS)
    model = Forecaster(horizon=2, period="week", week_start=week_start)
    rows = model.backtest(sales)
    assert set(rows["date"].dt.weekday()) == {weekday}
    last = rows["date"].max()
    assert 1 <= (sales["date"].max() - last).days - 6 <= 6, "the unfinished week is left out"
    week = sales.filter(DATE.is_between(last, last + dt.timedelta(6)))
    assert rows.filter(date=last)["units"].sum() == week["units"].sum()
    assert rows["forecast"].mean() == pytest.approx(350, rel=0.03)
    assert score(rows, "week").filter(grouping="week")["key"].max() == str(last)


@pytest.mark.slow
def test_weekly_sales_keep_their_weekday_through_saving_and_updating(tmp_path):
    sales = dated_sales(40, "week", 40, first=dt.date(2021, 1, 6))
    Forecaster(period="week").fit(sales.filter(T < 39)).save(tmp_path / "m")
    model = Forecaster.load(tmp_path / "m").update(sales)
    dates = model.predict()["date"].unique().sort()
    assert dates.to_list() == [sales["date"].max() + dt.timedelta(7 * n) for n in range(1, 14)]
    totals = model.totals().filter(grouping="all")
    assert totals["forecast"].to_list() == pytest.approx([12 * 40] * 13, rel=0.05)


@pytest.mark.parametrize(
    ("sales", "period"), [(monthly_sales(), "week"), (dated_sales(5, "week", 30), "day")]
)
def test_a_period_finer_than_the_sales_is_refused(sales, period):
    with pytest.raises(InputError, match=f"cannot be forecast by {period}"):
        Forecaster(period=period).fit(sales)


@pytest.mark.slow
def test_a_store_that_is_shut_on_sundays_has_no_sales_then():
    sales = dated_sales(20, periods=200).filter((S > 0) | (DATE.dt.weekday() < 7))
    totals = Forecaster(horizon=7, period="day").fit(sales).totals().filter(key="s0")
    sunday = DATE.dt.weekday() == 7
    assert totals.filter(sunday)["forecast"].sum() < 4
    assert totals.filter(~sunday)["forecast"].to_list() == pytest.approx([80] * 6, rel=0.1)


@pytest.mark.slow
def test_quantiles_of_slow_sellers_are_those_of_their_counts():
    shares = [0.1, 0.5, 0.8, 0.95]
    sales = dated_sales(0.05 * 2**P, periods=300, stores=10)
    rows = forecast(sales, "day", 14, quantiles=shares, levels=[90])
    found = rows.select("q10", "q50", "q80", "q95").to_numpy()
    assert (np.diff(found) >= 0).all()
    assert np.mean(found == poisson.ppf(shares, rows["mean"].to_numpy()[:, None])) > 0.85
    assert (rows["q50"] == 0).all()
    assert rows["forecast"].sum() == pytest.approx(rows["mean"].sum(), rel=0.1)
    assert_frame_equal(
        rows.select(q=pl.max_horizontal("q95", "forecast")), rows.select(q="upper_90")
    )


@pytest.mark.slow
def test_bounds_stay_near_a_series_own_sales_after_closures():
    shut = [T >= 340, T.is_between(330, 390), T.is_between(30, 396), T >= 395, T % 7 == 6]
    closed = pl.any_horizontal((store == S) & when for store, when in enumerate(shut))
    sales = dated_sales(100 * WEEKEND * ~closed, stores=8, products=3)
    rows = Forecaster(period="day").fit(sales).predict(levels=[95])
    assert rows["upper_95"].max() < 2 * sales["units"].max()


def test_quantiles_are_shares():
    with pytest.raises(InputError, match="between 0 and 1"):
        Forecaster().predict(quantiles=[90])
