"""What a user gives, lasts: lines on the sheet, a file of adjustments, and a plan."""

import shutil
from datetime import date, datetime
from pathlib import Path

import polars as pl
import pytest
import xlsxwriter

from dtrs_model import InputError
from dtrs_pipeline.stages import publishing
from dtrs_pipeline.workspace import sets
from tests.support.command import dtrs
from tests.support.pipeline import configure, deliver, manifest_of, run_stages
from tests.support.sales import month_of_sales
from tests.support.sheet import lines_on_sheet, type_into_sheet

MAY = date(2021, 5, 1)


def factors(live, **item):
    demand = pl.read_parquet(live / "outputs/demand.parquet").filter(store="s0", **item)
    return (demand["forecast"] / demand["model_forecast"]).round(6).to_list()


def take_up(live):
    """Run the stages that store and check the lines, and return their actions and values."""
    run_stages(live, "adjustments")
    return pl.read_parquet(live / "staged/adjustments.parquet")["action", "value"].rows()


def test_the_sheet_and_a_file_both_last_through_a_settings_file_and_keep_what_was_typed(live, data):
    changes = live.with_name("changes.csv")
    lines = "scale;001;Apr 2021;Apr 2021;1,125\nset;002;2021-W14;2021-W15;0,5\n"
    changes.write_text(f"action;product;first;last;value\n{lines}")
    config = live.with_name("quick.toml")
    command = ("run", data, "--workspace", live, "--config", config)
    dtrs(*command, "--adjustments", changes)
    type_into_sheet(live, action="stop", product="000", first=datetime(2021, 5, 17), note="=ends")
    dtrs(*command)
    assert factors(live, product="000") == [1, round(16 / 31, 6), 0]
    assert factors(live, product="001") == [1.125, 1, 1]
    assert lines_on_sheet(live)[0] == {
        "action": "scale", "product": "001", "first": "2021-04", "last": "2021-04", "value": "1.125"
    }  # fmt: skip
    weeks, stop = lines_on_sheet(live)[1:]
    assert (weeks["first"], weeks["last"]) == (datetime(2021, 4, 5), datetime(2021, 4, 18))
    assert (stop["first"], stop["note"]) == (datetime(2021, 5, 17), "=ends")
    type_into_sheet(live, action="set", product="003", value="400")
    assert take_up(live) == [("scale", "1.125"), ("set", "0.5"), ("stop", None), ("set", "400")]

    dtrs(*command, "--adjustments", "")
    assert (factors(live, product="000"), lines_on_sheet(live)) == ([1, 1, 1], [])
    assert len(list((live / "given").glob("adjustments_*.json"))) == 4


def test_a_line_of_the_file_is_changed_there_and_not_on_the_sheet_alone(live):
    (changes := live.with_name("changes.csv")).write_text("action,product,value\nscale,001,2\n")
    configure(live, input={"adjustments": changes})
    run_stages(live)
    type_into_sheet(live, row=2, value="3")
    with pytest.raises(InputError, match="Make that change in the file too"):
        take_up(live)
    changes.write_text("action,product,value\nscale,001,3\n")
    assert take_up(live) == [("scale", "3")]
    configure(live, input={"adjustments": live / "outputs/workbook.xlsx"})
    type_into_sheet(live, row=2, value="4")
    assert take_up(live) == [("scale", "4")]


def test_a_workbook_that_was_open_during_a_run_or_saved_elsewhere_doubles_nothing(live):
    book = live / "outputs/workbook.xlsx"
    type_into_sheet(live, action="scale", product="000", value="2")
    still_open = shutil.copy(book, live.with_name("open.xlsx"))
    run_stages(live)
    type_into_sheet(live, action="stop", product="001")
    assert take_up(live) == [("scale", "2"), ("stop", None)]
    published = shutil.copy(book, live.with_name("mine.xlsx"))

    shutil.copy(still_open, book)
    type_into_sheet(live, row=2, value="3")
    assert take_up(live) == [("scale", "3"), ("stop", None)]

    shutil.copy(published, book)
    type_into_sheet(live, action="stop", product="002")
    run_stages(live)
    saved_as = Path(shutil.copy(book, live.with_name("mine.xlsx")))
    type_into_sheet(
        saved_as, row=2 + [x["action"] for x in lines_on_sheet(live)].index("scale"), value="4"
    )
    configure(live, input={"adjustments": saved_as})
    assert sorted(take_up(live), key=str) == [("scale", "4"), ("stop", None), ("stop", None)]


def test_a_sheet_that_is_edited_during_a_run_is_not_replaced(live, data, monkeypatch):
    manifest = publishing._manifest

    def as_a_planner_saves(*arguments):
        type_into_sheet(live, action="stop", product="000")
        return manifest(*arguments)

    configure(live, outputs={"formats": ["csv"]})
    with monkeypatch.context() as patch:
        patch.setattr(publishing, "_manifest", as_a_planner_saves)
        with pytest.raises(InputError, match="edited during the run"):
            run_stages(live)
    run_stages(live)
    assert factors(live, product="000") == [0, 0, 0]


def test_an_edit_outlasts_a_replacement_of_files_that_was_cut_off(live, monkeypatch):
    (live / "outputs/my notes.txt").touch()
    configure(live, outputs={"formats": ["csv"]})
    with monkeypatch.context() as patch:
        patch.setattr(sets, "move", lambda *paths: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run_stages(live)
    type_into_sheet(live, action="stop", product="000")
    run_stages(live)
    assert factors(live, product="000") == [0, 0, 0]


def test_a_workbook_in_the_form_that_excel_saves_reads_back(live):
    """XlsxWriter's files are Excel's to the byte: shared strings, and dates as numbers."""
    with xlsxwriter.Workbook(live / "outputs/workbook.xlsx") as book:
        book.add_worksheet("Demand").write_row(0, 0, ["store", "product", "total"])
        sheet, day = book.add_worksheet("Adjustments"), book.add_format({"num_format": 14})
        sheet.write_row(0, 0, ["action", "product", "first", "last", "value", "note"])
        sheet.write_rich_string(2, 0, "S", book.add_format({"bold": True}), "et")
        sheet.write_string(2, 1, "000")
        sheet.write_row(2, 2, [MAY, datetime(2021, 5, 31)], day)
        sheet.write_formula(2, 4, "=25/2", value=12.5)
        sheet.write_string(2, 5, "a\r\nfair")
        sheet.write_blank(2**20 - 1, 0, None, day)
        sheet.autofilter(0, 0, 2, 5)
    assert take_up(live) == [("set", "12.5")]
    lines = pl.read_parquet(live / "staged/adjustments.parquet")
    assert lines["first", "last", "note"].rows() == [(MAY, date(2021, 5, 31), "a fair")]


def test_the_sheet_brings_its_lines_back_to_a_store_that_was_deleted(live):
    type_into_sheet(live, action="stop", product="000")
    run_stages(live)
    shutil.rmtree(live / "given")
    assert take_up(live) == [("stop", None)]


def test_a_plan_lasts_until_it_is_replaced_or_removed_or_its_dates_pass(live, data):
    def run(*options):
        """Return the output, the rows of forecasts, and whether the deal is in May's demand."""
        printed = dtrs("run", data, "--workspace", live, *options).stderr
        planned = pl.read_parquet(live / "outputs/planned_rows.parquet")
        demand = pl.read_parquet(live / "outputs/demand.parquet")
        rows = pl.read_parquet(live / "outputs/forecasts.parquet")
        item = {"store": "s0", "product": "000", "date": MAY}
        deal = rows.filter(**item, promotion="deal")["forecast"].to_list()
        is_in = bool(deal) and demand.filter(**item)["forecast"].to_list() == pytest.approx(deal)
        assert is_in == bool(len(planned))
        return printed, len(rows), is_in

    (plan := data / "plan.csv").write_text("store,product,date,promotion\ns0,000,2021-05,deal\n")
    assert run("--plan", plan)[1:] == (1, True)
    printed, rows, is_in = run()
    assert (rows > 72, is_in, "lies over demand until 2021-05-01" in printed) == (True, True, True)
    plan = plan.rename(live / "plan.csv")
    assert run("--plan", "")[2] is False

    configure(live, input={"plan": plan}, forecast={"horizon": None})
    run_stages(live, "forecasts")
    plan.unlink()
    deliver(data, month_of_sales(15))
    run_stages(live)
    assert manifest_of(live / "outputs")["horizon"] == 12, "a plan that is carried over sets none"
    assert run()[2]
    deliver(data, month_of_sales(16))
    printed, _, is_in = run()
    assert (is_in, "ended on 2021-05-01" in printed) == (False, True)


def test_lines_on_the_sheet_of_an_earlier_release_keep_the_periods_that_they_stood_for(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "formats/5/adjusted.zip", tmp_path)
    work = tmp_path / "work"
    before = pl.read_parquet(work / "outputs/demand.parquet").filter(product="p0")
    assert lines_on_sheet(work)[0]["last"] == datetime(2021, 11, 1)
    type_into_sheet(work, action="stop", product="p1")
    dtrs("run", tmp_path / "sales.csv", "--workspace", work)
    demand = pl.read_parquet(work / "outputs/demand.parquet")
    november, *later = demand.filter(product="p0").iter_rows(named=True)
    assert [november["forecast"], before["forecast"][0]] == pytest.approx([900, 900])
    assert [row["forecast"] for row in later] == [row["model_forecast"] for row in later]
    assert before["forecast"][1:].to_list() == before["model_forecast"][1:].to_list()
    assert demand.filter(product="p1")["forecast"].sum() == 0
    assert lines_on_sheet(work)[0]["last"] == datetime(2021, 11, 30)

    dtrs("run", tmp_path / "sales.csv", "--workspace", work, "--period", "week", "--horizon", 4)
    weeks = pl.read_parquet(work / "outputs/demand.parquet").filter(product="p0")
    assert weeks["forecast"].to_list() == pytest.approx([900 * 7 / 30] * 4), "900 is for November"
