from datetime import date, timedelta

import polars as pl
import pytest

from dtrs_model.decisions.demand.set_aside import COLUMNS
from dtrs_model.evaluation import review
from dtrs_model.panel.calendar import Calendar

WEEKS, DATES = Calendar("week"), [date(2024, 1, 1) + timedelta(weeks=n) for n in range(6)]


def scored():
    units = {"right": [100] * 6, "low": [140] * 6, "jump": [100] * 5 + [900], "new": [0] * 5 + [50]}
    sold = pl.concat(
        pl.DataFrame({"store": "s", "product": n, "date": DATES, "units": each})
        for n, each in units.items()
    )
    forecasts = sold.remove(product="new").with_columns(
        forecast=100.0, model_forecast=90.0, lower_95=50.0, upper_95=150.0
    )
    periods = pl.DataFrame({"date": DATES[1:], "origin": DATES[:-1], "like": DATES[:-1]})
    return review.against_sales(forecasts, sold.filter(pl.col("units") > 0), periods)


def test_all_that_sold_counts_with_or_without_a_forecast():
    found, units = review.accuracy(scored()).row(0, named=True), 500 + 700 + 1300 + 50
    assert found["units"] == units
    assert found["wape"] == pytest.approx((200 + 800 + 50) / units, abs=1e-6)
    assert found["model_wape"] == pytest.approx((50 + 250 + 850 + 50) / units, abs=1e-6)
    assert found["naive_wape"] == pytest.approx((800 + 50) / units, abs=1e-6)


def test_exceptions_are_ranked_by_the_units_at_stake():
    changes = pl.DataFrame(
        {"store": "s", "product": ["right", "jump"], "forecast": [410.0, 700.0], "last_run": 400.0}
    )
    runs = [
        ("s", "right", day, day, "spike", 190.0, 100.0, 0.0)
        for day in (date(2011, 1, 3), DATES[-1])
    ]
    aside = pl.DataFrame(runs, COLUMNS, orient="row")
    found = review.exceptions(changes, scored(), aside, changes.clear(), WEEKS, DATES[-1])
    assert found["product", "reason", "units"].rows() == [
        ("jump", "sold above its range", 800),
        ("jump", "changed since the last run", 300),
        ("low", "lasting bias", 200),
        ("right", "spike", 90),
        ("new", "sold above its range", 50),
    ]
    assert found["detail"][-1] == "In the week of 2024-02-05 it sold 50, without a forecast"


def test_seasonal_naive_takes_only_what_was_known():
    days, origin = Calendar("day"), date(2024, 1, 31)
    assert review.like_period(date(2024, 2, 7), origin, date.min, days) == origin
    assert review.like_period(date(2024, 2, 8), origin, date.min, days) == date(2024, 1, 25)
    assert review.like_period(DATES[3], DATES[2], DATES[0], WEEKS) == DATES[2]
