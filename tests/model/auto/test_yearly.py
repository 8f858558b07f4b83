"""Peaks, holidays and changing calendars, on synthetic sales whose true means are known."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_model import Forecaster
from dtrs_model.auto.yearly.grid import YearGrid
from dtrs_model.auto.yearly.windows import Window, shares
from dtrs_model.panel.calendar import DAYS, MONTHS, Calendar

STEPS = {"month": "1mo", "week": "1w", "day": "1d"}
DATE, P = pl.col("date"), pl.col("p")
GOOD_FRIDAYS = [date(2021, 4, 2), date(2022, 4, 15), date(2023, 4, 7), date(2024, 3, 29)]
GOOD_FRIDAYS += [date(2025, 4, 18)]


def simulate(period, first, last, shape, products=4, level=20):
    """Poisson sales of two stores, at `level` times `shape` a day, summed by `period`."""
    days = pl.DataFrame({"date": pl.date_range(first, last, eager=True)})
    grid = days.join(pl.DataFrame({"p": range(products)}), how="cross")
    grid = grid.with_columns(mean=level * shape).join(pl.DataFrame({"store": [*"ab"]}), how="cross")
    rows = grid.group_by("store", "p", DATE.dt.truncate(STEPS[period])).agg(pl.sum("mean"))
    rows = rows.sort("store", "p", "date")
    units = np.random.default_rng(0).poisson(rows["mean"].to_numpy())
    return rows.with_columns(product=P.cast(pl.String), units=units)


def forecast(sales, period, horizon, **options):
    """Hide the last periods. Return the forecaster, and those rows with forecast over truth."""
    is_past = sales["date"].unique().sort()[-horizon] > DATE
    model = Forecaster(horizon=horizon, period=period, n_jobs=1, **options)
    rows = model.fit(sales.filter(is_past)).predict(sales.filter(~is_past).drop("units"))
    return model, rows.with_columns(ratio=pl.col("forecast") / pl.col("mean"))


def worst(rows):
    return (rows["ratio"] - 1).abs().max()


def near_good_friday(first, last):
    return pl.any_horizontal(
        DATE.is_between(day + timedelta(first), day + timedelta(last)) for day in GOOD_FRIDAYS
    )


def test_a_date_keeps_its_place_through_leap_years():
    grid = YearGrid.of(DAYS, DAYS.number(date(2025, 6, 1)))
    for month, day in ((1, 1), (2, 28), (3, 1), (12, 25)):
        numbers = [DAYS.number(date(year, month, day)) for year in range(2015, 2035)]
        assert len(set(grid.place(np.array(numbers)))) == 1


def test_a_week_is_matched_with_those_of_nearly_its_date():
    weeks = Calendar("week")
    origin = weeks.number(date(2025, 6, 2))
    periods = YearGrid.of(weeks, origin).periods(origin - 8 * 52 + 2, origin)
    assert periods[-1, -1] == origin
    assert np.all(np.diff(periods[-3:], axis=0) == 52)
    years_before = np.arange(len(periods), 0, -1)[:, None]
    assert np.abs(7 * (periods[-1] + 52 - periods) - 365.25 * years_before).max() <= 5


def test_a_window_has_its_share_of_each_period():
    days = np.array([DAYS.number(date(2024, 4, 3))])
    months = MONTHS.number(date(2024, 2, 1)) + np.arange(4)
    found = shares([Window("feast", days, -10), Window("feast", days, 30)], MONTHS, months)
    assert found == pytest.approx(np.array([[0, 8 / 31, 2 / 30, 0], [0, 0, 28 / 30, 2 / 31]]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("period", "last", "horizon", "peak"),
    [
        ("month", date(2024, 12, 31), 6, DATE.dt.month() == 10),
        ("week", date(2024, 11, 3), 8, DATE.dt.week() == 42),
        ("day", date(2024, 10, 31), 21, (DATE.dt.month() == 10) & DATE.dt.day().is_between(20, 22)),
    ],
)
@pytest.mark.parametrize("with_peak", [1, 6])
def test_a_peak_that_was_seen_twice_comes_again(period, last, horizon, peak, with_peak):
    shape = 1 + 2 * (peak & (with_peak > P))
    level = {"month": 10, "week": 50, "day": 300}[period]
    sales = simulate(period, date(2022, 8, 1), last, shape, products=6, level=level)
    assert worst(forecast(sales, period, horizon)[1]) < 0.15


@pytest.mark.slow
def test_the_trees_know_a_peak_too():
    peak = (DATE.dt.month() == 7) & (DATE.dt.day() <= 2)
    sales = simulate("day", date(2022, 1, 1), date(2024, 7, 7), 1 + 3 * peak, 6, level=200)
    model, rows = forecast(sales, "day", 14)
    assert model.tuning.table().filter(path="trees")["share"].item() > 0.2
    assert worst(rows) < 0.12


@pytest.mark.slow
def test_a_panic_of_one_year_does_not_come_again():
    panic = DATE.is_between(date(2023, 3, 6), date(2023, 3, 19))
    sales = simulate("week", date(2021, 1, 4), date(2024, 4, 7), 1 + 3 * panic)
    assert worst(forecast(sales, "week", 8)[1]) < 0.08


@pytest.mark.slow
def test_most_of_a_peak_of_all_products_is_expected_after_one_year():
    sales = simulate("week", date(2023, 3, 6), date(2024, 12, 1), 1 + 2 * (DATE.dt.week() == 47))
    _, rows = forecast(sales, "week", 8)
    assert rows["ratio"].is_between(0.65, 1.1).all()


@pytest.mark.slow
def test_the_seasons_table_and_the_explanation_have_the_peak():
    sales = simulate("month", date(2022, 1, 1), date(2024, 12, 31), 1 + 2 * (DATE.dt.month() == 7))
    model, _ = forecast(sales, "month", 12)
    by_month = model.seasons()[:, -1]
    assert by_month[6] / by_month[7] == pytest.approx(3, rel=0.05)
    season = model.explain("a", "0").filter(part="season").sort("date")["factor"]
    assert season[6] / season[7] == pytest.approx(3, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("period", ["month", "week"])
def test_what_sells_only_in_summer_is_back_next_summer(period):
    shape = (P > 0) | DATE.dt.month().is_between(5, 8)
    sales = simulate(period, date(2021, 11, 1), date(2024, 9, 30), shape * 1.0)
    _, rows = forecast(sales, period, {"month": 9, "week": 39}[period])
    summer = rows.filter(P == 0, DATE.dt.month().is_between(6, 7))
    assert worst(summer) < 0.1
    assert rows.filter(P == 0, DATE.dt.month() < 4)["forecast"].max() < 0.01 * summer["mean"].min()


@pytest.mark.slow
@pytest.mark.parametrize(("period", "horizon"), [("week", 9), ("day", 42)])
def test_a_run_up_moves_with_its_holiday(period, horizon, tmp_path):
    shape = 1 + 1.5 * near_good_friday(-17, -1)
    sales = simulate(period, date(2021, 1, 4), date(2025, 5, 4), shape, products=2, level=100)
    model, rows = forecast(sales, period, horizon, holidays="GB")
    assert worst(rows) < 0.12
    lift = model.effects().filter(value="the 17 days before Good Friday")["lift"].item()
    assert lift == pytest.approx(1.5, rel=0.1)
    model.save(tmp_path / "model")
    loaded = Forecaster.load(tmp_path / "model")
    assert_frame_equal(loaded.predict(), model.predict(), check_exact=True)


@pytest.mark.slow
def test_one_products_easter_is_found_by_month():
    shape = 1 + 30 * (near_good_friday(-1, -1) & (P == 0))
    sales = simulate("month", date(2021, 1, 1), date(2025, 6, 30), shape, products=8)
    assert worst(forecast(sales, "month", 6, holidays="GB")[1]) < 0.12


@pytest.mark.slow
def test_a_peak_of_fixed_dates_does_not_follow_a_holiday_nearby():
    shape = 1 + 2 * ((DATE.dt.month() == 4) & DATE.dt.day().is_between(3, 6))
    sales = simulate("day", date(2022, 1, 1), date(2025, 4, 30), shape, products=2, level=200)
    assert worst(forecast(sales, "day", 35, holidays="GB")[1]) < 0.15


@pytest.mark.slow
def test_by_week_a_peak_follows_christmas_into_the_right_weeks():
    shape = 1 + 3 * ((DATE.dt.month() == 12) & DATE.dt.day().is_between(19, 24))
    sales = simulate("week", date(2019, 1, 7), date(2025, 1, 5), shape, products=2)
    assert worst(forecast(sales, "week", 6, holidays="DE")[1]) < 0.12


@pytest.mark.slow
def test_a_weekday_that_has_closed_stays_closed():
    is_closed = (DATE.dt.weekday() == 1) & (date(2024, 3, 1) < DATE)
    sales = simulate("day", date(2023, 1, 1), date(2024, 6, 30), 1.0 - is_closed, 2, level=200)
    _, rows = forecast(sales, "day", 14)
    assert rows.filter(is_closed)["forecast"].max() < 15
    assert worst(rows.filter(~is_closed)) < 0.12


@pytest.mark.slow
def test_the_last_day_of_february_is_the_29th_in_a_leap_year():
    shape = 1 + 1.5 * (DATE.dt.month_end() == DATE)
    sales = simulate("day", date(2022, 1, 1), date(2024, 3, 3), shape, products=2, level=100)
    assert worst(forecast(sales, "day", 7)[1]) < 0.12


@pytest.mark.slow
def test_a_large_smooth_series_keeps_growing():
    years = (DATE - date(2021, 1, 4)).dt.total_days() / 365
    shape = (0.25 * years + 0.2 * (2 * np.pi * years).sin()).exp()
    sales = simulate("week", date(2021, 1, 4), date(2024, 6, 30), shape, products=1, level=100)
    _, rows = forecast(sales, "week", 26)
    assert rows["ratio"].mean() == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_closures_around_a_holiday_make_no_window():
    is_closed = near_good_friday(0, 0) | (near_good_friday(2, 3) & (P == 0))
    shape = (1 + 0.5 * near_good_friday(-1, 1)) * ~is_closed
    sales = simulate("day", date(2022, 1, 1), date(2025, 4, 27), shape, products=3, level=200)
    model, rows = forecast(sales, "day", 14, holidays="DE")
    assert "around holidays" not in model.effects()["driver"]
    assert (rows["forecast"] - rows["mean"]).abs().max() < 30


@pytest.mark.slow
@pytest.mark.parametrize("beside", [0.02, 3])
def test_what_sells_once_in_weeks_is_forecast_at_its_mean(beside):
    shape = pl.when(P < 12).then(0.02).otherwise(beside)
    sales = simulate("day", date(2023, 1, 1), date(2023, 12, 31), shape, products=13, level=1)
    _, rows = forecast(sales, "day", 14)
    # The mean rests on about 170 sales, most of all on the latest.
    assert 0.6 < rows.filter(P < 12)["ratio"].mean() < 1.4
