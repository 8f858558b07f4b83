from datetime import date

import polars as pl
import pytest

from dtrs_model import Forecaster
from dtrs_model.panel.aggregation import period_plan
from dtrs_model.panel.calendar import MONTHS
from dtrs_model.panel.frequency import Frequency
from dtrs_model.panel.layout import Layout
from tests.support.command import dtrs


def every(step, first, last):
    return pl.date_range(date.fromisoformat(first), date.fromisoformat(last), step, eager=True)


DAILY, WEEKLY = (every(step, "2023-01-01", "2023-12-31") for step in ("1d", "1w"))


@pytest.mark.parametrize("history", [DAILY, WEEKLY], ids=["daily", "weekly"])
@pytest.mark.parametrize(
    ("plan", "weeks"),
    [
        (every("1d", "2024-01-01", "2024-01-31"), [31 / 7]),
        (every("1d", "2024-01-01", "2024-01-02"), [2 / 7]),
        (every("1w", "2024-01-07", "2024-02-11"), [4, 2]),
        (every("1mo", "2024-01-15", "2024-03-15"), None),
        (every("1mo", "2024-01-01", "2024-01-01"), None),
    ],
)
def test_a_plan_keeps_its_own_grain(history, plan, weeks):
    lines = pl.DataFrame({"store": "s", "product": "p", "date": plan})
    rows = period_plan(
        lines, Layout.of(lines.columns, {}), Frequency.detect(history).of_plan(plan), MONTHS
    )
    assert rows.to_dict(as_series=False).get("exposure") == (weeks and pytest.approx(weeks))


def test_a_lone_date_is_a_period_of_the_sales():
    sunday = pl.Series([date(2024, 1, 14)])
    grains = [Frequency.detect(history).of_plan(sunday).grain for history in (DAILY, WEEKLY)]
    assert grains == ["daily", "weekly"]


def test_one_stray_saturday_does_not_make_a_month_incomplete():
    days = every("1d", "2023-01-01", "2023-09-30")
    days = days.filter((days.dt.weekday() <= 5) | (days == date(2023, 3, 4)))
    assert Frequency.detect(days).incomplete(MONTHS) is None


@pytest.mark.parametrize(
    ("months", "message"),
    [
        (every("3mo", "2020-01-01", "2022-12-01").to_list(), "at least 3 apart"),
        ([date(2023, 1, 1), date(2023, 2, 1), date(2032, 3, 1)], "2032-03, comes 109 months"),
    ],
)
def test_quarters_and_a_mistyped_last_year_stop_a_run_and_warn_a_fit(months, message, tmp_path):
    sales = pl.DataFrame({"store": "s", "product": "p", "date": months, "units": 1})
    with pytest.warns(UserWarning, match=message):
        Forecaster().fit(sales)
    sales.write_csv(tmp_path / "s.csv")
    printed = dtrs("run", tmp_path / "s.csv", "--workspace", tmp_path / "w", status=2).stderr
    assert message in " ".join(printed.split())
