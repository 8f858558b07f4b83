"""A planner's cycle: run, read, adjust, explain, order, and add the next month."""

import io
import shutil
import subprocess
from datetime import date, datetime

import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_model import Forecaster, InputError
from dtrs_pipeline.readers.lists.adjustments import workbook_id
from dtrs_pipeline.report import sheets
from dtrs_pipeline.stages.review import workbook
from tests.support.command import dtrs
from tests.support.pipeline import (
    configure,
    deliver,
    manifest_of,
    redone,
    run_stages,
    writes,
    written,
)
from tests.support.sales import month_of_sales, monthly_sales
from tests.support.sheet import type_into_sheet

OFFICE = shutil.which("soffice")
APRIL, KEYS = date(2021, 4, 1), ["store", "product", "date"]
NAME = '=1+1 "quoted" <b>bold</b>'


def table(root, name):
    return pl.read_parquet(root / f"outputs/{name}.parquet")


def sheet(path, name):
    header, *rows = openpyxl.load_workbook(path, data_only=True)[name].values
    return pl.DataFrame(rows, list(header), orient="row", infer_schema_length=None, strict=False)


def answer(*command):
    return pl.read_csv(io.StringIO(dtrs(*command).stdout), schema_overrides={"product": pl.String})


def assert_all_agree(root):
    units, book = table(root, "demand")["forecast"].sum(), root / "outputs/workbook.xlsx"
    assert table(root, "totals").filter(grouping="all")["forecast"].sum() == pytest.approx(units)
    assert sheet(book, "Demand")["total"].sum() == pytest.approx(units)
    assert sheet(book, "Totals")["total"][0] == pytest.approx(units)
    assert f"<b>{units:,.0f}</b>" in (root / "outputs/report.html").read_text("utf-8")


def test_a_cycle_with_adjustments_from_the_workbooks_own_sheet(live, data):
    assert_all_agree(live)
    assert set(table(live, "demand_accuracy")["basis"]) == {"backtest"}
    book = openpyxl.load_workbook(path := live / "outputs/workbook.xlsx")
    assert book.sheetnames[:2] == ["Exceptions", "Demand"]
    book["Adjustments"].append(["set", "s0", "000", None, None, APRIL, APRIL, 5000, "a fair"])
    book["Adjustments"].append(["stop", None, "001"])
    book.save(path)
    model, before = writes(live / "model"), table(live, "demand")
    assert "2 line(s)" in dtrs("run", data, "--workspace", live).stdout
    assert not written(live / "model", model) & {"forecaster", "tuning"}
    assert_all_agree(live)
    demand = table(live, "demand")
    assert demand["model_forecast"].equals(before["forecast"])
    assert demand["forecast"][0] == pytest.approx(5000)
    assert redone(run_stages(live)) == set()

    factors = answer("explain", "--store", "S0", "--product", "000", "--workspace", live)
    assert factors.filter(date="2021-04-01")["factor"].product() == pytest.approx(5000)
    stock = live.with_name("stock.csv")
    stock.write_text("Shop;SKU;On hand;lead_days;pack\ns0;000;10,5;8;6\ns0;001;0;8;\ns0;9;0;8;1\n")
    ordered = answer("order", stock, "--workspace", live)
    assert ordered["demand"].to_list() == [pytest.approx(2500), 0, None]
    assert 0 <= ordered["order"][0] - (ordered["order_up_to"][0] - 10.5) < 6

    deliver(data, april := month_of_sales(15))
    printed = dtrs("run", data, "--workspace", live).output
    assert "no longer change anything" in printed
    assert_all_agree(live)
    assert table(live, "demand").filter(product="001")["forecast"].sum() == 0
    both = demand.join(april, KEYS)
    wape = [
        (both[n] - both["units"]).abs().sum() / both["units"].sum()
        for n in ("forecast", "model_forecast")
    ]
    assert f"off by {wape[0]:.1%} by item" in printed
    assert f"without adjustments {wape[1]:.1%}" in printed
    assert table(live, "exceptions").row(0)[:3] == ("s0", "000", "sold below its range")


def test_the_library_explains_orders_and_budgets_as_the_commands_do(live):
    forecaster = Forecaster.load(live / "outputs/forecaster.dtrs")
    printed = answer("explain", "--store", "s1", "--product", "002", "--workspace", live)
    assert_frame_equal(forecaster.explain("s1", "002").cast({"date": pl.String}), printed)

    cells = {"store": ["s1", "s0"], "product": ["002", "005"], "on_hand": [3, 40], "lead_days": 9}
    stock = pl.DataFrame(cells | {"on_order": [5, None], "pack": [6, None]})
    stock.write_csv(path := live.with_name("stock.csv"))
    printed = answer("order", path, "--service", 90, "--review-days", 14, "--workspace", live)
    assert_frame_equal(forecaster.order(stock, 90, 14), printed, check_dtypes=False)

    printed = answer("budget", "--group-by", "market,category", "--workspace", live)
    budget = forecaster.budget(group_by=["market", "category"])
    assert_frame_equal(budget.cast({"date": pl.String}), printed, check_dtypes=False)
    published = table(live, "budget")
    by_category = forecaster.budget(levels=[95], group_by=["category"])
    assert_frame_equal(by_category, published[by_category.columns])


def test_only_lines_that_change_the_history_bring_a_refit_and_bad_ones_stop_the_run(live):
    configure(live, input={"adjustments": (path := live.with_name("changes.csv"))})
    for text, message in {
        "action,product\nignore,999\n": "match no sales",
        "action,note\nignore,everything\n": "all of the sales",
        "action,prodcut\nstop,000\n": "Rename it to product",
        "action,first\nstop,01/05/2021\n": "day or the month first",
        "action,first\nstop,someday\n": "line=2, first=someday",
        "action,product\nstop,000\nstop,999\n": "match nothing:\n  line=3",
    }.items():
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            run_stages(live)
    path.write_text("action;store;first;last;value\nignore;s1;28.02.2021;;\nscale;s1;;;1,5\n")
    assert run_stages(live)["tuned_model"].summary.facts["how"] == "Fitted to all months."
    aside = table(live, "set_aside").filter(reason="ignored")
    assert aside["store", "first"].unique().rows() == [("s1", date(2021, 2, 1))]
    demand = table(live, "demand").filter(store="s1")
    assert demand["forecast"].to_list() == pytest.approx(1.5 * demand["model_forecast"])


def test_a_plan_lies_over_demand_and_the_released_tables_keep_to_it(live):
    before, path = table(live, "demand"), live.with_name("plan.csv")
    path.write_text("store,product,date,promotion\ns0,000,2021-04-01,deal\n")
    configure(live, input={"plan": path})
    run_stages(live)
    demand, (planned,) = table(live, "demand"), table(live, "forecasts")["forecast"]
    assert demand["forecast"].to_list() == pytest.approx([planned, *before["forecast"][1:]])
    for name, units in (("totals", planned), ("demand_totals", demand["forecast"].sum())):
        assert table(live, name).filter(grouping="all")["forecast"].sum() == pytest.approx(units)
    factors = answer("explain", "--store", "s0", "--product", "000", "--workspace", live)
    assert factors.filter(part="promotion")["factor"][0] == pytest.approx(2, rel=0.1)


def test_a_workbook_that_is_split_or_cut_short_says_so(live, monkeypatch):
    monkeypatch.setattr(sheets, "SHEET_ROWS", 15)
    monkeypatch.setattr(workbook, "USUAL_CELLS", 20 * (3 + workbook.FURTHER_COLUMNS))
    (live / "records/workbook.json").unlink()
    run_stages(live)
    book = openpyxl.load_workbook(live / "outputs/workbook.xlsx")
    assert [book[name].max_row - 1 for name in ("Demand", "Demand 2")] == [15, 5]
    guide = dict(book["How to read this"].values)
    assert "Demand 2" in guide["More sheets"]
    assert guide["Not every item"].startswith("4 smaller items")


@pytest.mark.skipif(OFFICE is None, reason="LibreOffice is not on the PATH")
def test_libreoffice_recalculates_the_workbook_and_text_stays_text(work, tmp_path):
    sales = monthly_sales(15).with_columns(description=NAME + pl.col("product"))
    sales.with_columns(pl.col("units") + 1).write_csv(work.parent / "sales.csv")
    run_stages(work)
    type_into_sheet(work, action="stop", product="001", first=datetime(2021, 5, 9))
    # Saved like this, formulas have no values, and LibreOffice has to work them out.
    openpyxl.load_workbook(work / "outputs/workbook.xlsx").save(bare := tmp_path / "bare.xlsx")
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = [OFFICE, profile, "--headless", "--convert-to", "xlsx", "--outdir", tmp_path / "new"]
    subprocess.run([*command, bare], check=True, capture_output=True, timeout=240)
    items = sheet(tmp_path / "new/bare.xlsx", "Demand")
    assert items["total"].sum() == pytest.approx(table(work, "demand")["forecast"].sum())
    factors = answer("explain", "--store", "s0", "--product", "</B>004", "--workspace", work)
    assert set(factors["product"]) == {"004"}
    assert items["product", "description"].row(0) == ("000", f"{NAME}000")
    shutil.copy(tmp_path / "new/bare.xlsx", book := work / "outputs/workbook.xlsx")
    assert workbook_id(book) == manifest_of(work / "outputs")["workbook"]
    lines = run_stages(work, "adjustments")["adjustments"].summary.preview
    assert lines["product", "first"].rows() == [("001", date(2021, 5, 9))]
