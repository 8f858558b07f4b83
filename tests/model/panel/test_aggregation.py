from datetime import date, timedelta

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dtrs_model import InputError
from dtrs_model.panel.aggregation import period_sales
from dtrs_model.panel.calendar import MONTHS
from dtrs_model.panel.frequency import Frequency
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.splits import split_periods
from dtrs_model.panel.tally import from_frame, tally

SUNDAYS = [date(2023, 1, 1) + timedelta(weeks=n) for n in range(9)]
WEEKLY = Frequency.detect(pl.Series(SUNDAYS))


def by_month(lines, frequency=WEEKLY):
    table = pl.DataFrame(lines, ["store", "product", "promotion", "date", "units"], orient="row")
    layout = Layout.of(table.columns, {})
    rows = period_sales(tally(from_frame(table), layout, MONTHS), layout, frequency, MONTHS, "none")
    rows = rows.select(*table.columns, "exposure")
    return {(s, p, o, d.month): (u, e) for s, p, o, d, u, e in rows.iter_rows()}


def days(last, skip=()):
    every = pl.date_range(date(2023, 1, 1), last, eager=True)
    return every.filter(~every.dt.weekday().is_in(skip))


@pytest.mark.parametrize(
    ("dates", "grain", "incomplete"),
    [
        (SUNDAYS, "weekly", None),
        (SUNDAYS[:-1], "weekly", date(2023, 2, 1)),
        (days(date(2023, 4, 30)), "daily", None),
        (days(date(2023, 4, 29)), "daily", date(2023, 4, 1)),
        (days(date(2023, 4, 29), skip=[7]), "daily", None),
        ([date(2023, 1, 31), date(2023, 2, 28), date(2023, 4, 30)], "monthly", None),
    ],
)
def test_grain_and_incomplete_last_month(dates, grain, incomplete):
    frequency = Frequency.detect(pl.Series(dates))
    assert (frequency.grain, frequency.incomplete(MONTHS)) == (grain, incomplete)


def test_weeks_without_a_sale_go_to_the_regular_promotion():
    lines = [("s", "p", "none", SUNDAYS[0], 2), ("s", "p", "deal", SUNDAYS[1], 9)]
    assert by_month([*lines, ("s", "p", "none", SUNDAYS[6], 1)]) == {
        ("s", "p", "none", 1): (2, 4),
        ("s", "p", "deal", 1): (9, 1),
        ("s", "p", "none", 2): (1, 4),
    }


def test_a_busy_store_that_skips_a_week_was_not_reporting():
    lines = [("s", str(p), "none", week, 1) for p in range(12) for week in SUNDAYS[:3]]
    assert set(by_month(lines).values()) == {(3, 3)}


def test_daily_exposure_is_in_weeks():
    frequency = Frequency.detect(days(date(2023, 2, 28)))
    rows = by_month([("s", "p", "none", date(2023, 2, 9), 1)] * 2, frequency)
    assert rows == {("s", "p", "none", 2): (2, 4)}


@given(st.integers(3, 80), st.integers(1, 24))
def test_splits_divide_the_months_in_order(count, horizon):
    months = [MONTHS.date_of(date(2020, 1, 1), n) for n in range(count)]
    train, validation, test = split_periods(months[::-1], "month", horizon)
    assert train + validation + test == months
    assert len(train) >= len(validation) == len(test) >= 1
    assert (len(test) == horizon) == (count >= 3 * horizon)


def test_two_months_cannot_be_split():
    with pytest.raises(InputError, match="At least 3"):
        split_periods(SUNDAYS[:2], "month", 12)
