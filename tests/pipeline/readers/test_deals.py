"""A calendar's deals, from a first day to a last, become a plan's rows."""

from datetime import date

import polars as pl
import pytest

from dtrs_model import InputError
from dtrs_model.panel.frequency import Frequency
from dtrs_model.panel.layout import Layout
from dtrs_pipeline.readers.lists.plan import last_planned, read_plan
from dtrs_pipeline.settings import Settings
from tests.support.exports import write

END = date(2025, 2, 28)
DAILY = Frequency("daily", tuple(range(6)), date(2024, 1, 1), END)
WEEKLY = Frequency("weekly", (0,), date(2024, 1, 1), date(2025, 2, 24))
MONTHLY = Frequency("monthly", (), date(2024, 1, 1), date(2025, 2, 1))


def settings_of(folder, text):
    sales = write(folder, ["product,date,units", "a,2025-02-24,1"], name="sales.csv")[0]
    return Settings().updated(input={"data": sales, "plan": write(folder, text.split("|"))[0]})


def planned(folder, text, sales=WEEKLY, period="week", columns=()):
    layout = Layout.of(columns, {})
    return read_plan(settings_of(folder, text), layout, sales, sales.calendar(period))[0]


@pytest.mark.parametrize(
    ("first", "last", "sales", "period", "expected"),
    [
        ("2025-03-03", "2025-03-16", WEEKLY, "week", ["03-03", "03-10"]),
        ("2025-03-03", "2025-03-10", WEEKLY, "week", ["03-03", "03-10"]),
        ("2025-03-05", "2025-03-11", WEEKLY, "week", ["03-03"]),
        ("2025-03-09", "2025-03-11", WEEKLY, "week", ["03-10"]),
        ("2025-02-10", "2025-03-09", WEEKLY, "week", ["03-03"]),
        ("2025-03-08", "2025-03-10", DAILY, "day", ["03-08", "03-10"]),
        ("2025-03-10", "2025-05-04", MONTHLY, "month", ["03-01", "04-01"]),
        ("45719", "45732", WEEKLY, "week", ["03-03", "03-10"]),
        ("Mar 2025", "Apr 2025", MONTHLY, "month", ["03-01", "04-01"]),
    ],
)
def test_a_deal_runs_in_the_periods_that_it_covers(tmp_path, first, last, sales, period, expected):
    rows = planned(tmp_path, f"SKU,Valid from,Valid to|a,{first},{last}", sales, period)
    assert rows["date"].dt.to_string("%m-%d").to_list() == expected


@pytest.mark.parametrize(
    ("sales", "columns", "weeks"),
    [(DAILY, [], [1, 0.5]), (MONTHLY, ["exposure"], [1, 3 / 7])],
)
def test_a_part_of_a_month_is_its_exposure(tmp_path, sales, columns, weeks):
    rows = planned(tmp_path, "SKU,Start,End|a,25/03/2025,03/04/2025", sales, "month", columns)
    assert rows["exposure"].to_list() == pytest.approx(weeks)


def test_an_end_sets_the_reach_but_a_week_ending_alone_is_the_date(tmp_path):
    text = "SKU,From,To,Store|a,2025-03-03,2025-04-20,Leeds|b,2025-03-03,,"
    assert last_planned(settings_of(tmp_path, text)) == date(2025, 4, 20)
    rows = planned(tmp_path, text).group_by("store", "product").len().sort("product")
    assert rows.rows() == [("Leeds", "a", 7), ("all", "b", 1)]
    assert len(planned(tmp_path, "SKU,Week ending|a,2025-03-09")) == 1


@pytest.mark.parametrize(
    ("header", "cell"),
    [("Discount %", "25"), ("% off", "0.25"), ("Rabatt", "-25 %"), ("割引率", "25")],
)
def test_a_discount_is_a_share_of_the_price(tmp_path, header, cell):
    rows = planned(tmp_path, f"SKU,Date,{header}|a,2025-03-03,{cell}|b,2025-03-03,")
    assert rows["discount"].equals(pl.Series([0.25, None]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("SKU,Start,End|a,2025-03-10,2025-03-03", "1 line.s. end before they start"),
        ("SKU,Start,End|a,2025-03-03,2025-03-09|a,2025-03-10,soon", "line=3, end=soon"),
        ("SKU,Start,End|a,2025-03-10,2099-12-31", "the limit is"),
        ("SKU,Date,Discount|a,2025-03-10,5", "may be percent or money"),
        ("SKU,Date,Discount %|a,2025-03-10,100", "leaves no price"),
    ],
)
def test_a_calendar_that_cannot_be_right_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        planned(tmp_path, text)
