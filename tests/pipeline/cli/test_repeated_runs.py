"""A repeated `dtrs run` stops before Dagster, and only if nothing at all has changed."""

import os
import shutil
import subprocess
import sys

import pytest

from dtrs_pipeline.cli import last_run
from dtrs_pipeline.stages.data.arrivals import Arrivals
from tests.support.command import QUICK, dtrs
from tests.support.job import materialize
from tests.support.pipeline import configure
from tests.support.sales import monthly_sales

COMMAND = ("run", "data", "--workspace", "work")
SIDE_FILES = {
    "plan.csv": "store,product,promotion,date\ns0,000,deal,2021-04-01\n",
    "lines.csv": "action,product,first,last,value\nscale,000,2021-04,2021-05,1.2\n",
    "names.csv": "product,category,description\n000,c0,Tea\n",
}
INPUTS = '[input]\nplan = "plan.csv"\nadjustments = "lines.csv"\n[lookups]\nproduct = "names.csv"\n'


class JobStartedError(Exception):
    pass


@pytest.fixture(scope="module")
def restore(tmp_path_factory):
    """A function that puts a folder back as a run with every kind of input has left it."""
    folder = tmp_path_factory.mktemp("repeated") / "here"
    kept = folder.with_name("kept")

    def restored(monkeypatch):
        if not kept.exists():
            (folder / "data").mkdir(parents=True)
            monthly_sales(15).write_csv(folder / "data/sales.csv")
            for name, text in (SIDE_FILES | {"quick.toml": QUICK + INPUTS}).items():
                (folder / name).write_text(text)
            monkeypatch.chdir(folder)
            (folder / "printed.log").write_text(dtrs(*COMMAND, "--config", "quick.toml").stdout)
            shutil.copytree(folder, kept)
        shutil.rmtree(folder)
        monkeypatch.chdir(shutil.copytree(kept, folder))
        # Copies have new stamps. Without that hint, only the contents can tell of a change.
        monkeypatch.setattr(Arrivals, "changed", [])
        return folder

    return restored


@pytest.fixture
def here(restore, monkeypatch):
    def start(*arguments):
        raise JobStartedError

    folder = restore(monkeypatch)
    monkeypatch.setattr("dtrs_pipeline.orchestration.launch.run_job", start)
    return folder


def again(*options):
    return dtrs(*COMMAND, "--config", "quick.toml", *options)


def edit(path, old, new):
    """Keep the file's size and date, as some copying tools would."""
    before = path.stat()
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_a_repetition_says_what_the_run_did(here):
    result = again()
    assert result.stdout == (here / "printed.log").read_text()
    assert "Adjustments" in result.stdout


CHANGES = {
    "sales": lambda here: edit(here / "data/sales.csv", b"s0,000", b"s9,000"),
    "a new file": lambda here: (here / "data/notes.pdf").write_text("Not sales"),
    "plan": lambda here: edit(here / "plan.csv", b"s0", b"s1"),
    "adjustments": lambda here: edit(here / "lines.csv", b"1.2", b"1.3"),
    "lookup": lambda here: edit(here / "names.csv", b"Tea", b"Ale"),
    "setting": lambda here: edit(here / "quick.toml", b"horizon = 3", b"horizon = 2"),
    "workbook": lambda here: edit(here / "work/outputs/workbook.xlsx", b"xl/", b"lx/"),
    "output gone": lambda here: (here / "work/outputs/report.html").unlink(),
    "month damaged": lambda here: edit(here / "work/panel/2020-02.parquet", b"PAR1", b"PAR2"),
    "record gone": lambda here: (here / "work/records/budget.json").unlink(),
    "summary gone": lambda here: (here / "work/records/summaries/budget.json").unlink(),
    "revision gone": lambda here: (here / "work/given/adjustments_0001.json").unlink(),
    "instance gone": lambda here: shutil.rmtree(here / "work/dagster"),
    "note damaged": lambda here: (here / "work/dagster/last_run.json").write_text("{"),
    "a click in the UI": lambda here: materialize(here / "work", ["budget"], ["2020-01"]),
}


@pytest.mark.parametrize("change", CHANGES)
def test_any_change_starts_the_job(here, change):
    CHANGES[change](here)
    with pytest.raises(JobStartedError):
        again()


@pytest.mark.parametrize(
    "options", [["--retune"], ["--verbose"], ["--adjustments", ""], ["--accept", "silent_store"]]
)
def test_another_option_starts_the_job(here, options):
    with pytest.raises(JobStartedError):
        again(*options)


def test_other_code_starts_the_job(here, monkeypatch):
    monkeypatch.setattr(last_run, "release", lambda: "9.9.9")
    with pytest.raises(JobStartedError):
        again()


def test_a_database_that_has_lost_the_outputs_gets_them_again(work):
    configure(work, outputs={"database": work.parent / "outputs.sqlite"})
    for _ in range(2):
        (work.parent / "outputs.sqlite").unlink(missing_ok=True)
        dtrs("run", work.parent / "sales.csv", "--workspace", work)
        assert (work.parent / "outputs.sqlite").stat().st_size > 0


def test_a_repetition_repeats_the_notes_and_imports_nothing_heavy(work):
    (data := work.parent / "data").mkdir()
    shutil.move(work.parent / "sales.csv", data)
    (data / "notes.pdf").write_text("Not sales")
    command = ["run", str(data), "--workspace", str(work)]
    dtrs(*command)
    python = [sys.executable, "-X", "importtime", "-m", "dtrs_pipeline"]
    printed = subprocess.run([*python, *command], capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in printed.splitlines()}
    assert "polars" in imported
    assert not {"dagster", "great_expectations", "numba", "scipy"} & imported
    assert "notes.pdf" in printed
