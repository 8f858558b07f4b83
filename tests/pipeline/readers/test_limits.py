"""Files past a limit are refused within a small memory, however much they unpack to."""

import gzip
import subprocess
import sys
import zipfile

import polars as pl
import pytest
import xlsxwriter

from dtrs_model import DTRS, Forecaster, InputError
from dtrs_pipeline import limits
from dtrs_pipeline.settings import Settings
from tests.support.pipeline import run_stages
from tests.support.sales import monthly_sales

HEADER = b"product,date,units\n"
CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
from dtrs_pipeline.cli.main import app
app()
"""


def packed(path, start, block, count):
    """Gzip members may follow each other, so one packed block serves any number of times."""
    path.write_bytes(gzip.compress(start) + gzip.compress(block) * count)
    return path


def long_line(folder):
    return ["inspect", packed(folder / "s.csv.gz", HEADER, b"x" * 10**7, 500)]


def many_columns(folder):
    (folder / "s.csv").write_bytes(HEADER[:-1] + b",c" * 400_000 + b"\n" + b"p,2023-01,1\n" * 10**5)
    return ["inspect", folder / "s.csv"]


def bad_lines(folder):
    return ["inspect", packed(folder / "s.csv.gz", HEADER, b"p,soon,1\n" * 10**6, 500)]


def zip_bomb(folder):
    archive = zipfile.ZipFile(folder / "s.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1)
    with archive, archive.open("xl/worksheets/sheet1.xml", "w") as sheet:
        for _ in range(51):
            sheet.write(b" " * 10**7)
    return ["inspect", folder / "s.xlsx"]


def far_cell(folder):
    with xlsxwriter.Workbook(folder / "s.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["product", "date", "units"])
        sheet.write(1_000_000, 4000, "stray")
    return ["inspect", folder / "s.xlsx"]


def with_plan(folder, plan):
    monthly_sales(6).select("product", "date", "units").write_csv(folder / "s.csv")
    return ["run", folder / "s.csv", "--plan", plan, "--workspace", folder / "w"]


def long_plan(folder):
    return with_plan(
        folder, packed(folder / "p.csv.gz", b"product,date\n", b"p,2020-08\n" * 10**6, 500)
    )


def far_plan(folder):
    (folder / "p.csv").write_text("product,date\np,2090-01\n")
    return with_plan(folder, folder / "p.csv")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="The cap on memory is Linux's")
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (long_line, "line 2: the line is longer than the limit"),
        (many_columns, "400,003 columns, and the limit"),
        (bad_lines, "have no readable date"),
        (zip_bomb, "unpacks to 510,000,000 bytes"),
        (far_cell, "cells, and the limit"),
        (long_plan, "more lines than the limit"),
        (far_plan, "months past the sales, and the limit is 120"),
    ],
)
def test_a_file_past_a_limit_is_refused_in_two_gigabytes(tmp_path, make, message):
    # Each thread reserves address space, which the cap counts though it is never used.
    threads = dict.fromkeys(("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS"), "2")
    command = [sys.executable, "-c", CAPPED, *make(tmp_path)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, env=threads)
    assert (done.returncode, "Traceback" in done.stderr) == (2, False), done.stderr[-2000:]
    assert message in " ".join(done.stderr.split())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"search": {"ranks": [101]}}, "less than or equal to 100"),
        ({"forecast": {"horizon": 121}}, "forecast: horizon is 121; the limit is 120 months"),
        ({"forecast": {"levels": list(range(1, 30))}}, "at most 20"),
        ({"forecast": {"preset": "atuo"}}, "Did you mean auto?"),
        ({"reading": {"date_order": "dayfirst"}}, "Did you mean day-first?"),
        ({"reading": {"encoding": "cp12500"}}, "Did you mean cp1250?"),
        ({"gates": {"row_chnage": {}}}, "Did you mean row_change?"),
        ({"gates": {"row_change": {"treshold": 1}}}, "Did you mean threshold?"),
        ({"automation": {"cron": "0 25 1 * *"}}, "five fields of cron"),
        ({"automation": {"timezone": "Mars"}}, "automation.timezone"),
        ({"context": {"../up": ""}}, "cannot use the name"),
        ({"context": {"weight": ""}}, "cannot use the name"),
    ],
)
def test_a_setting_past_a_limit_or_misspelt(settings, message):
    with pytest.raises(InputError) as refusal:
        Settings().updated(**settings)
    assert message in str(refusal.value)


def test_the_library_has_the_same_limits():
    with pytest.raises(InputError, match="from 1 to 100"):
        DTRS(rank=10**6)
    with pytest.raises(InputError, match="limit is 120"):
        Forecaster(horizon=10**6)


@pytest.mark.pipeline
def test_too_many_forecasts_are_refused_before_any_training(live, monkeypatch):
    monkeypatch.setattr(limits, "FORECAST_ROWS", 24 * 4 - 1)
    with pytest.raises(InputError, match="some 96 forecasts"):
        run_stages(live, "train_split", forecast={"horizon": 4})


@pytest.mark.pipeline
def test_a_long_table_takes_several_sheets_up_to_a_limit(live, monkeypatch):
    monkeypatch.setattr("dtrs_pipeline.report.sheets.SHEET_ROWS", 100)
    run_stages(live, outputs={"formats": ["xlsx"]})
    sheets = pl.read_excel(live / "outputs/intervals.xlsx", sheet_id=0)
    assert len(pl.concat(sheets.values())) == len(
        pl.read_parquet(live / "outputs/intervals.parquet")
    )
    assert len(sheets) > 1
    monkeypatch.setattr(limits, "XLSX_ROWS", 100)
    with pytest.raises(InputError, match="limit for xlsx"):
        run_stages(live, outputs={"formats": ["xlsx", "csv"]})
