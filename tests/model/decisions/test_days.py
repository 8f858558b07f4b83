"""An adjustment holds for its own days, whatever the period."""

from datetime import date, timedelta
from functools import cache

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dtrs_model import DataWarning, Forecaster
from tests.support.sales import dated_sales

pytestmark = pytest.mark.filterwarnings("ignore::dtrs_model.DataWarning")
# The sales end on Sunday 31 October 2021, so weeks and months both start on the day after.
START = date(2021, 11, 1)


@cache
def fitted(period, grain="day"):
    sales = dated_sales(pl.lit(20), grain, 301 if grain == "day" else 43, stores=1, products=2)
    return Forecaster(horizon={"month": 2, "week": 8}[period], period=period).fit(sales)


def by_period(forecaster, *lines):
    """Return each period's `date`, and p0's units with and without the lines."""
    table = pl.DataFrame([{"product": "p0"} | line for line in lines], infer_schema_length=None)
    rows = forecaster.demand(adjustments=table).filter(product="p0")
    return rows.select("date", "forecast", "model_forecast").rows()


@st.composite
def lines(draw):
    first, last = sorted(draw(st.lists(st.integers(0, 55), min_size=2, max_size=2)))
    action = draw(st.sampled_from(["scale", "stop", "set"]))
    return {
        "action": action,
        "first": START + timedelta(first),
        "last": START + timedelta(last),
        "value": None if action == "stop" else draw(st.sampled_from([0.5, 3.0])),
        "per": "day" if action == "set" else None,
    }


@pytest.mark.slow
@pytest.mark.parametrize("period", ["month", "week"])
@given(typed=st.lists(lines(), min_size=1, max_size=4))
def test_lines_give_what_applying_them_day_by_day_does(period, typed):
    calendar = fitted(period).fitted.calendar
    for day, found, usual in by_period(fitted(period), *typed):
        days, expected = calendar.days_in(day), 0
        for each in days:
            units = usual / len(days)
            for line in (line for line in typed if line["first"] <= each <= line["last"]):
                if line["action"] == "stop":
                    units = 0
                    break
                units = line["value"] * (units if line["action"] == "scale" else 1)
            expected += units
        assert found == pytest.approx(expected)


@pytest.mark.parametrize("period", ["month", "week"])
def test_a_figure_for_a_month_is_the_same_by_week(period):
    line = {"action": "set", "first": "2021-11", "last": "2021-11", "value": 900, "per": "month"}
    rows = by_period(fitted(period), line, {"action": "stop", "first": "2021-12"})
    assert sum(units for _, units, _ in rows) == pytest.approx(900)


def test_a_figure_for_a_few_days_is_their_total():
    fair = {"action": "set", "first": "2021-11-12", "last": "2021-11-14", "value": 500}
    (_, units, usual), _ = by_period(fitted("month"), fair)
    assert units == pytest.approx(500 + usual * 27 / 30)


@pytest.mark.slow
def test_a_weeks_date_names_the_week_only_where_the_sales_date_weeks_so():
    monday = {"action": "scale", "first": START, "last": START, "value": 2}
    (_, units, usual), *_ = by_period(fitted("week", "week"), monday)
    assert units == pytest.approx(2 * usual)
    with pytest.warns(DataWarning, match="hold for just that day"):
        (_, units, usual), *_ = by_period(fitted("week"), monday)
    assert units == pytest.approx(8 / 7 * usual)
