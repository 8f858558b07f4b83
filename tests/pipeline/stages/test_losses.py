"""A run is judged against the last published one, and keeps to the columns that it had."""

import json
import tomllib
from datetime import date

import polars as pl
import pytest

from dtrs_model.panel.calendar import MONTHS
from dtrs_pipeline.gates.validation import GateError
from dtrs_pipeline.stages.data.losses import silent_members
from dtrs_pipeline.stages.data.migrations import with_held_mapping
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.command import dtrs
from tests.support.exports import DAYS, SUNDAYS, said, sales, write
from tests.support.pipeline import configure, deliver, run_stages
from tests.support.sales import month_of_sales, monthly_sales


def warnings_of(live, stage):
    return run_stages(live, stage)[stage].summary.warnings


def replace_files(data, sales):
    for path in data.iterdir():
        path.unlink()
    sales.write_csv(data / "all.csv")


def test_files_may_give_way_to_one_that_has_their_lines(live, data):
    sales = pl.concat(map(month_of_sales, range(16)))
    replace_files(data, sales[1:])
    with pytest.raises(GateError, match=r"1 row.*vanished\W+source=2020-01\.csv"):
        run_stages(live)
    replace_files(data, sales)
    assert warnings_of(live, "raw_extracts") == []


def test_a_file_before_the_chosen_months_may_go(live, data):
    (data / "2020-01.csv").unlink()
    configure(live, input={"first_month": "2020-02"})
    assert warnings_of(live, "raw_extracts") == []


def test_a_silent_store_and_product_are_named_in_the_terminal_and_the_report(live, data):
    deliver(data, month_of_sales(15).filter(pl.col("store") != "s2", pl.col("product") != "005"))
    printed = dtrs("run", data, "--workspace", live).stderr
    report = (live / "outputs/report.html").read_text()
    for text in (printed, report):
        assert "1 store(s) stopped reporting sales: s2." in text
        assert "1 large product(s) stopped reporting sales: 005." in text
    beginnings = [line.partition(":")[0] for line in printed.splitlines()]
    assert beginnings == ["Note", "Warning", "Warning"], "a line for each, and none for the stages"
    verbose = dtrs("run", data, "--workspace", live, "--verbose").stderr
    for text in (verbose, report):
        assert "id=s2, last_sale=2021-03-01" in text
    assert "= monthly_panel" in verbose


def test_a_store_that_is_gone_from_all_months_is_named(live, data):
    deliver(data, pl.concat(map(month_of_sales, range(15))).filter(pl.col("store") != "s0"))
    configure(live, gates={"truncated_file": {"threshold": 1}})
    (warning,) = warnings_of(live, "store_labels")
    assert warning.rows["id", "last_sale"].rows() == [("s0", None)]


@pytest.mark.parametrize("days", [DAYS, SUNDAYS[:16]], ids=["daily", "weekly"])
def test_a_store_that_stops_within_the_last_month_is_named(tmp_path, days):
    rows = [r for r in sales(days) if r.shop == "Leeds" or r.day <= date(2021, 4, 18)]
    lines = ["store,product,date,units", *(f"{r.shop},{r.code},{r.day},{r.units}" for r in rows)]
    printed = said(*write(tmp_path, lines))
    assert "id=York, last_sale=2021-04-18" in printed
    assert "id=Leeds" not in printed


def test_slow_seasonal_and_long_gone_products_are_not_missed():
    months = monthly_sales(24)["date"].unique().sort()
    sold = {
        "steady": range(24),
        "stopped": range(22),
        "zeros": range(24),
        "slow": range(0, 23, 2),
        "seasonal": [*range(2, 10), *range(14, 22)],
        "long gone": range(15),
    }
    rows = [(n, months[m], float(n != "zeros" or m < 23)) for n, own in sold.items() for m in own]
    sales = pl.DataFrame(rows, ["product", "date", "units"], orient="row").with_columns(last="date")
    assert set(silent_members("product", sales, MONTHS, None)["id"]) == {"stopped", "zeros"}


def test_a_workspace_of_an_earlier_release_keeps_its_columns(work):
    """There, `Sales` was the units and `Warehouse` no store."""
    sales = monthly_sales(15).select("product", "date", Warehouse="store", Sales="units")
    sales.with_columns(Qty=pl.col("Sales"), Sales=pl.col("Sales") * 2.37).write_csv(
        work.with_name("sales.csv")
    )
    configure(work, columns={"units": "Sales"}, sales={"repeats": "sum"})
    record = json.loads((path := work / "records/raw_extracts.json").read_text())
    del record["sources"]["reader"]
    path.write_text(json.dumps(record))

    workspace, notices = Workspace.open(work), []
    fresh = workspace.settings().model_copy(update={"columns": {}})
    for _ in range(2):
        held = with_held_mapping(workspace, fresh, notices.append)
        assert held.columns == {"store": "", "units": "Sales"}
    assert tomllib.loads((work / "dtrs.toml").read_text())["columns"] == held.columns
    assert ["'Warehouse' looks like the store" in notice for notice in notices] == [True]
    task = run_stages(work, "raw_extracts")["raw_extracts"]
    assert "'Sales' is read as the units, but looks like money" in " ".join(task.notices)
