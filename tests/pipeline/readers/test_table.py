import subprocess
import sys

import polars as pl
import pytest

from dtrs_pipeline.readers.lists.plan import read_plan
from dtrs_pipeline.readers.panel.extracts import Extracts
from dtrs_pipeline.readers.sources import sales_table as table
from dtrs_pipeline.readers.sources.delivery import Delivery
from dtrs_pipeline.readers.sources.discovery import find_sources
from dtrs_pipeline.readers.sources.extracts import parse_sources
from dtrs_pipeline.settings import Settings
from tests.support.command import dtrs, panel_of
from tests.support.sales import monthly_sales

HEADER = "store,product,date,units\n"


@pytest.mark.slow
def test_csv_parquet_and_a_folder_read_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "BLOCK_ROWS", 20)
    sales = monthly_sales(4)
    sales.rename({"promotion_group": " Promotion Group"}).write_csv(tmp_path / "all.csv")
    (tmp_path / "parts").mkdir()
    sales[:50].write_csv(tmp_path / "parts/a [1].tsv", separator="\t")
    sales[50:].cast({"date": pl.Datetime, "units": pl.Int32}).write_parquet(
        tmp_path / "parts/b.parquet"
    )
    expected = sales.sort("date", "store", "product").cast(pl.String)
    assert panel_of(tmp_path / "all.csv").equals(expected)
    assert panel_of(tmp_path / "parts").equals(expected)


def test_ids_stay_text(tmp_path):
    ids = ["007", "1e3", "7", "NA", "null"]
    (tmp_path / "s.csv").write_text(HEADER + "".join(f"s,{id},2020-01,1\n" for id in ids))
    assert panel_of(tmp_path / "s.csv")["product"].to_list() == ids


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "Cannot read"),
        (HEADER, "no rows"),
        ("store,product,date\ns,p,2020-01-01\n", "lacks the column(s) units"),
        (HEADER + "s,p,2020-01-01,1\ns,q,2020-01-01,\n", "line=3"),
        (HEADER + "s,p,2020-01-01,inf\n", "no number for units"),
        (HEADER + "s,p,2020-02-30,1\n", "line=2, date=2020-02-30"),
        (HEADER + " ,p,2020-01-01,1\n", "have no store"),
    ],
)
def test_unreadable_tables_are_explained(tmp_path, text, message):
    (tmp_path / "s.csv").write_text(text)
    assert message in dtrs("inspect", tmp_path / "s.csv", status=2).stderr


def test_a_file_is_parsed_once_until_it_changes(tmp_path, monkeypatch):
    path, parses, blocks = tmp_path / "s.csv", [], table.SalesTable.blocks
    monkeypatch.setattr(
        table.SalesTable, "blocks", lambda *given: parses.append(1) or blocks(*given)
    )
    settings = Settings().updated(input={"data": path})
    for units, count in ((1, 1), (1, 1), (2, 2)):
        path.write_text(f"{HEADER}s,p,2020-01-01,{units}\n")
        (parse,) = parse_sources(find_sources(settings), tmp_path / "raw", settings)
        assert (parse.ledger["units"].sum(), len(parses)) == (units, count)


def test_a_weekly_plan_is_gathered_by_month(tmp_path):
    (tmp_path / "s.csv").write_text(HEADER + "".join(f"s,p,2023-01-{d:02},1\n" for d in (1, 8, 15)))
    (tmp_path / "p.csv").write_text("store,product,date\ns,p,2023-02-19\ns,p,2023-02-26\n")
    settings = Settings().updated(input={"data": tmp_path / "s.csv", "plan": tmp_path / "p.csv"})
    parses = list(parse_sources(find_sources(settings), tmp_path / "raw", settings))
    extracts = Extracts(tmp_path / "raw", Delivery(parses, settings).ledger, settings)
    rows, *_ = read_plan(settings, extracts.layout, extracts.coverage.frequency, extracts.calendar)
    assert rows["exposure"].to_list() == [2]


def test_a_column_named_in_the_settings_must_exist(tmp_path):
    monthly_sales(4).write_csv(tmp_path / "s.csv")
    (tmp_path / "c.toml").write_text('[columns]\ncategory = "Categry"')
    result = dtrs("inspect", tmp_path / "s.csv", "--config", tmp_path / "c.toml", status=2)
    assert "[columns] names ['Categry']" in result.stderr


@pytest.mark.parametrize(("lines_a_day", "overlap"), [(1, True), (2, False)])
def test_files_that_overlap_are_told_from_transactions(tmp_path, lines_a_day, overlap):
    for name, days in (("a", range(1, 16)), ("b", range(15, 32))):
        lines = "".join(f"s,p,2023-01-{day:02},1\n" * lines_a_day for day in days)
        (tmp_path / f"{name}.csv").write_text(HEADER + lines)
    printed = dtrs("inspect", tmp_path, "--rows", status=2 * overlap).stderr
    assert ("the overlap between files" in printed) == overlap


@pytest.mark.slow
def test_inspect_needs_none_of_the_slow_imports(tmp_path):
    monthly_sales(4).write_csv(tmp_path / "s.csv")
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "dtrs_pipeline",
        "inspect",
        tmp_path / "s.csv",
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "96 monthly rows" in done.stdout
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "polars" in imported
    assert not {"dagster", "great_expectations", "numba"} & imported
