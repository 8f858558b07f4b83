"""The calendar against Python's own dates."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dtrs_model.panel.calendar import DAYS, MONTHS, Calendar

WEEKDAY = st.integers(0, 6)
CALENDARS = st.sampled_from([MONTHS, DAYS]) | st.builds(Calendar, st.just("week"), WEEKDAY, WEEKDAY)


@given(CALENDARS, st.dates(dt.date(1950, 1, 1), dt.date(2100, 1, 1)))
def test_periods_tile_the_days_and_every_route_gives_one_date(calendar, day):
    days, date = calendar.days_in(day), calendar.date_of(day)
    assert {day, date} <= set(days)
    assert {calendar.number(each) for each in days} == {calendar.number(day)}
    assert calendar.days_in(calendar.date_of(day, 1))[0] == days[-1] + dt.timedelta(1)
    frame = pl.DataFrame({"date": [day]})
    assert frame.select(calendar.dates(), n=calendar.numbers()).row(0) == (
        date,
        calendar.number(day),
    )
    dates, bits = calendar.dates_and_bits(np.array([day], "datetime64[D]"))
    assert (dates.tolist(), bits.tolist()) == ([date], [1 << days.index(day)])
    if calendar.period == "week":
        assert (days[0].weekday(), date.weekday()) == (calendar.week_start, calendar.dated_on)


@pytest.mark.parametrize("calendar", [Calendar("week"), DAYS])
def test_the_year_keeps_its_place_through_leap_years_and_53rd_weeks(calendar):
    numbers = np.array([calendar.number(dt.date(year, 7, 16)) for year in range(1995, 2035)])
    assert (calendar.year_basis(numbers)[:, 6] > 0.95).all()
    basis = calendar.year_basis(np.arange(numbers[0], numbers[-1]))
    assert basis.sum(axis=1) == pytest.approx(1)
    assert np.abs(np.diff(basis, axis=0)).max() < 0.06 * calendar.days


def test_a_date_keeps_its_position_in_a_leap_year():
    numbers = np.array([DAYS.number(dt.date(year, 12, 25)) for year in (2019, 2020, 2021)])
    assert len(set(DAYS.cycles(numbers)["time_of_year"].position)) == 1


def test_spans_are_lengths_of_time():
    assert [c.span(12) for c in (MONTHS, Calendar("week"), DAYS)] == [12, 52, 365]
