"""Weeks and retail periods, and files that differ in their grain."""

from datetime import date, timedelta
from itertools import accumulate

import polars as pl
import pytest

from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.frequency import Frequency
from dtrs_model.panel.layout import Layout
from dtrs_pipeline.readers.lists.plan import read_plan
from dtrs_pipeline.readers.panel.coverage import Coverage
from dtrs_pipeline.settings import Settings
from tests.support.command import panel_of
from tests.support.exports import DAYS, MONTHS, SUNDAYS, monthly, said, sales, truth, write

WEEKLY = sales(SUNDAYS)


def table(rows, header="Date", form="{:%Y-%m-%d}"):
    lines = (
        f"{r.shop},{r.code},{form.format(r.day, r.day - timedelta(6))},{r.units}" for r in rows
    )
    return [f"Shop,SKU,{header},Qty", *lines]


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Time", "Week Ending {:%m-%d-%y}"),
        ("Periods", "1 w/e {:%d/%m/%Y}"),
        ("Week", "WE {:%d %b %Y}"),
        ("Week", "{1:%Y-%m-%d} - {0:%Y-%m-%d}"),
        ("Year,Week no", "{0:%G},{0:%V}"),
        ("Jahr,KW", "{0:%G},KW {0:%V}"),
        ("Week", "{:%G%V}"),
        ("Calendar week", "{:%V.%G}"),
        ("Date", "{:%G-W%V}"),
    ],
)
def test_ways_to_write_a_week(tmp_path, header, form):
    assert monthly(*write(tmp_path, table(WEEKLY, header, form))) == truth(WEEKLY)


@pytest.mark.parametrize("period", ["week", "month"])
@pytest.mark.parametrize(
    ("header", "dated_by", "last_day"),
    [
        ("Week ending", None, date(2021, 12, 12)),
        ("Date", "end", date(2021, 12, 12)),
        ("Date", None, date(2021, 12, 18)),
        ("Week ending", "start", date(2021, 12, 18)),
    ],
)
def test_weeks_that_are_dated_by_their_last_day_end_on_it(period, header, dated_by, last_day):
    settings = Settings().updated(
        columns={"date": header}, reading={"dated_by": dated_by}, forecast={"period": period}
    )
    sundays = pl.Series([day for day in SUNDAYS if day <= date(2021, 12, 12)])
    coverage = Coverage({"sales.csv": sundays}, settings, is_iri=False)
    end_of_periods = coverage.calendar.last_day(coverage.dates[-1])
    assert end_of_periods + timedelta(coverage.later_days) == last_day


def test_weeks_across_the_top(tmp_path):
    lines = ["SKU," + ",".join(f"W{day:%V %G}" for day in SUNDAYS), "a" + ",1" * len(SUNDAYS)]
    assert panel_of(*write(tmp_path, lines))["units"].cast(float).to_list()[:5] == [4, 4, 4, 4, 5]


def test_weeks_as_a_spreadsheet_numbers_them(tmp_path):
    lines = ["SKU,Year,Week,Qty", *(f"a,2021,{week},1" for week in range(1, 54))]
    assert sum(monthly(*write(tmp_path, lines)).values()) == 53


def periods(weeks, by_start, start=date(2021, 1, 31)):
    """Seven units a week, in periods of so many `weeks`."""
    ends = [start + timedelta(weeks=done, days=-1) for done in accumulate(weeks)]
    days = [end - timedelta(7 * n - 1) * by_start for end, n in zip(ends, weeks, strict=True)]
    return ["SKU,Period,Qty", *(f"a,{day},{7 * n}" for day, n in zip(days, weeks, strict=True))]


def assert_seven_a_week(rows, first="2021-02-01"):
    rows = rows.cast({"units": float, "exposure": float})
    saturdays = pl.date_range(date(2021, 2, 6), date(2023, 6, 1), "1w", eager=True)
    weeks = saturdays.dt.month_start().cast(pl.String).value_counts()
    assert rows["date"][0] == first
    assert rows["units"].to_list() == [7 * dict(weeks.rows())[month] for month in rows["date"]]
    assert (rows["units"] == 7 * rows["exposure"]).all()


@pytest.mark.parametrize("by_start", [False, True])
@pytest.mark.parametrize(
    "weeks", [[4, 4, 5] * 8, [4, 5, 4] * 8, [4] * 26], ids=["445", "454", "13"]
)
def test_retail_periods_are_spread_over_their_weeks(tmp_path, weeks, by_start):
    settings = '[reading]\ndated_by = "start"' * (by_start and 5 not in weeks)
    assert_seven_a_week(panel_of(*write(tmp_path, periods(weeks, by_start), settings)))


def test_a_plan_by_periods_covers_their_weeks(tmp_path):
    data = write(tmp_path, periods([4] * 13, by_start=False))[0]
    plan = write(tmp_path, ["SKU,Period", "a,2022-02-26", "a,2022-03-26"], name="plan.csv")[0]
    settings = Settings().updated(input={"data": data, "plan": plan})
    history = Frequency("weekly", (5,), date(2021, 2, 6), date(2022, 1, 29))
    assert read_plan(settings, Layout.of([], {}), history, Calendar())[0]["exposure"].to_list() == [
        4,
        4,
    ]


@pytest.mark.slow
def test_a_file_for_each_period(tmp_path):
    header, *lines = periods([4] * 13, by_start=False)
    for number, line in enumerate(lines):
        write(tmp_path, [header, line], name=f"data/p{number:02}.csv")
    assert_seven_a_week(panel_of(tmp_path / "data"))


@pytest.mark.slow
@pytest.mark.parametrize("weeks", [[4] * 13, [4, 4, 5] * 4])
@pytest.mark.parametrize("form", ["Fiscal year,Period|{},{}", "Period|FY{} P{:02}"])
def test_numbered_periods_start_with_the_fiscal_year(tmp_path, weeks, form):
    header, cell = form.split("|")
    lines = [f"a,{cell.format(y, n)},{7 * w}" for y in (2021, 2022) for n, w in enumerate(weeks, 1)]
    lines = [f"SKU,{header},Qty", *lines]
    assert_seven_a_week(panel_of(*write(tmp_path, lines, "[reading]\nyear_start = 2021-01-31")))
    assert "reading.year_start" in said(*write(tmp_path, lines))


@pytest.mark.parametrize("form", ["{:%m/%d/%Y}", "{:%d/%m/%Y}", "{:%m-%d-%y}"])
@pytest.mark.parametrize("first", [date(2021, 6, 2), date(2021, 1, 1), date(2021, 2, 1)])
def test_a_few_days_are_never_months(tmp_path, first, form):
    rows = sales([first + timedelta(n) for n in range(7)])
    text = said(*write(tmp_path, table(rows, form=form)), status=2)
    assert "0 complete month" in text or "the dates are ambiguous" in text


@pytest.mark.parametrize("form", ["{:%d-%b-%y}", "{:%d.%m.%y}"])
def test_the_days_of_a_year_are_not_read_from_the_other_end(tmp_path, form):
    rows = sales([date(2021, 1, 1) + timedelta(n) for n in range(365)], ["Leeds"])
    assert monthly(*write(tmp_path, table(rows, form=form))) == truth(rows)


@pytest.mark.slow
@pytest.mark.parametrize("year", ["FY{1}", "{0}/{2}"])
def test_months_beside_a_fiscal_year_that_starts_in_october(tmp_path, year):
    def label(day):
        first = day.year - (day.month < 10)
        return year.format(first, first + 1, (first + 1) % 100)

    rows = sales()
    lines = [f"{r.shop},{r.code},{label(r.day)},{r.day:%b},{r.units}" for r in rows]
    arguments = write(tmp_path, ["Shop,SKU,Year,Month,Qty", *lines])
    assert monthly(*arguments) == truth(rows)
    assert "starting in October" in said(*arguments)


def test_a_reports_long_spans_are_not_weeks(tmp_path):
    lines = table(WEEKLY, "Time", "Week Ending {:%m-%d-%y}")
    lines.insert(9, "Leeds,GR-10,Latest 52 Weeks Ending 12-26-21,400")
    assert monthly(*write(tmp_path, lines)) == truth(WEEKLY)


def test_a_few_months_are_months_where_the_header_says_so(tmp_path):
    rows = sales(MONTHS[:5])
    assert monthly(*write(tmp_path, table(rows, "Month", "{:%d/%m/%Y}"))) == truth(rows)


@pytest.mark.slow
def test_each_file_has_its_own_grain(tmp_path):
    saturdays = [date(2021, 1, 2) + timedelta(weeks=n) for n in range(17)]
    days = {
        "m": MONTHS[:4],
        "sat": saturdays,
        "sun": [d + timedelta(1) for d in saturdays],
        "d": DAYS,
    }
    every = []
    for shop, own in days.items():
        every += (rows := sales(own, [shop]))
        # The monthly sales come as a file for each month.
        for part in {r.day for r in rows} if shop == "m" else [""]:
            chosen = [r for r in rows if part in ("", r.day)]
            write(tmp_path, table(chosen), name=f"data/{shop}{part}.csv")
    assert monthly(tmp_path / "data") == truth(every)
    january = panel_of(tmp_path / "data").filter(date="2021-01-01").cast({"exposure": float})
    weeks = dict(january["store", "exposure"].iter_rows())
    assert weeks == pytest.approx({"m": 31 / 7, "sat": 5, "sun": 5, "d": 31 / 7})


def test_the_same_sales_in_two_grains_are_refused(tmp_path):
    write(tmp_path, table(sales(MONTHS[:4])), name="data/months.csv")
    write(tmp_path, table(sales(DAYS)), name="data/days.csv")
    assert "one row per store" in said(tmp_path / "data", status=2)


@pytest.mark.slow
def test_weeks_that_give_way_to_days_within_a_month(tmp_path):
    weeks, days = sales(SUNDAYS[:6]), sales(DAYS[45:])
    write(tmp_path, table(weeks), name="data/old.csv")
    write(tmp_path, table(days), name="data/new.csv")
    assert monthly(tmp_path / "data") == truth(weeks + days)
    february = panel_of(tmp_path / "data").filter(date="2021-02-01")
    assert february["exposure"].cast(float).unique().to_list() == [4]
