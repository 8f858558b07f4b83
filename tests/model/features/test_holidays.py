"""The days on which a region's holidays fall."""

from datetime import date

import numpy as np
import pytest

from dtrs_model.features.holidays import HOLIDAY, Holidays
from dtrs_model.panel.calendar import Calendar

DAYS = Calendar("day")


def name_of(code, day):
    number = DAYS.number(day)
    holidays = Holidays.of(code, DAYS, number, number)
    return holidays.levels(DAYS)[holidays.codes(np.array([number]), DAYS)[HOLIDAY][0]]


@pytest.mark.parametrize(
    ("code", "day", "name"),
    [
        ("CO", date(2023, 1, 9), "Epiphany"),
        ("CO", date(2023, 1, 6), "3 days before Epiphany"),
        ("NL", date(2025, 4, 26), "King's Day"),
    ],
)
def test_a_holiday_that_is_moved_counts_where_it_is_kept(code, day, name):
    assert name_of(code, day) == name


def test_a_day_off_in_lieu_does_not_move_a_holiday():
    assert name_of("US", date(2021, 7, 4)) == "Independence Day"
    assert name_of("US", date(2021, 7, 5)) == "1 day after Independence Day"
    assert name_of("BZ", date(2023, 1, 1)) == "New Year's Day"
