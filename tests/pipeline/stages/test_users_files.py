"""Whatever a user keeps in a workspace stays where it is."""

import errno
import shutil
from pathlib import Path

import polars as pl
import pytest

from dtrs_model import InputError
from dtrs_pipeline.stages.exports import write_table
from tests.support.command import dtrs
from tests.support.pipeline import assert_whole, configure, deliver, manifest_of, run_on, run_stages
from tests.support.sales import month_of_sales, monthly_sales

PLACES = (
    *("raw/exports/a.csv", "drafts/budget.txt", "panel/2019-01.parquet", "labels/mine.csv"),
    *("history/2019/a.csv", "outputs/order.csv", "outputs/old/a.csv", "staged/a", "quarantine/a"),
)


def test_files_anywhere_in_the_workspace_stay(live, data):
    for name in PLACES:
        (live / name).parent.mkdir(parents=True, exist_ok=True)
        (live / name).write_text(name)
    configure(live, outputs={"keep": 0})
    deliver(data, month_of_sales(15))
    run_stages(live)
    assert [(live / name).read_text() for name in PLACES] == list(PLACES)
    assert manifest_of(live / "outputs")["origin"] == "2021-04-01"


@pytest.mark.parametrize("folder", [".", "raw", "history"])
def test_the_sales_may_live_in_the_workspace(live, data, folder):
    deliver(data, month_of_sales(15))
    run_stages(live)
    names = sorted(path.name for path in data.iterdir())
    shutil.copytree(data, live / folder, dirs_exist_ok=True)
    configure(live, input={"data": live / folder})
    summary = run_stages(live, "raw_extracts")["raw_extracts"].summary
    assert (summary.facts["files"], summary.notices) == (len(names), [])
    assert sorted(path.name for path in (live / folder).glob("*.csv")) == names


@pytest.mark.parametrize("name", ["panel/2021-04.parquet", "outputs/totals.csv"])
def test_a_file_in_the_way_stops_the_run(live, data, name):
    (live / name).write_text("mine")
    deliver(data, month_of_sales(15))
    with pytest.raises(InputError, match=name):
        run_stages(live, outputs={"formats": ["csv"]})
    assert (live / name).read_text() == "mine"


def test_an_edited_file_is_saved_before_it_is_made_again(live):
    (live / "labels/store.parquet").write_text("edited")
    (notice,) = run_stages(live, "store_labels")["store_labels"].notices
    assert "changed/labels/store.parquet" in notice
    assert (live / "changed/labels/store.parquet").read_text() == "edited"


def test_linked_outputs_on_another_disk_outlast_a_failure_of_every_write(live, data, monkeypatch):
    share = (live / "outputs").rename(live.with_name("share"))
    (live / "outputs").symlink_to(share)
    first, replace, failed = assert_whole(share), Path.replace, set()

    def across_disks(path, target):
        if Path(target).parent.resolve() == share:
            if path.parent.resolve() != share:
                raise OSError(errno.EXDEV, "Invalid cross-device link")
            if target not in failed:
                failed.add(target)
                raise OSError(errno.EIO, "The share is away")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", across_disks)
    deliver(data, month_of_sales(15))
    for _ in range(len(first["files"]) + 1):
        with pytest.raises(OSError, match="away"):
            run_stages(live)
    run_stages(live)
    assert (live / "outputs").is_symlink()
    assert (assert_whole(share)["origin"], assert_whole(share)["number"]) == ("2021-04-01", 2)
    assert [assert_whole(each) for each in (live / "history").iterdir()] == [first]

    share.rename(live.with_name("unmounted"))
    with pytest.raises(InputError, match="which is not there"):
        run_stages(live)


@pytest.mark.dagster
def test_any_characters_in_a_path(tmp_path):
    folder = tmp_path / "a=b [1]* 50%2F? #'é\" ${x}"
    result = run_on(monthly_sales(6), folder, "--formats", "csv,xlsx")
    assert "4 store(s), 6 product(s)" in result.stdout
    assert assert_whole(folder / "work/outputs")["number"] == 1
    assert list(tmp_path.iterdir()) == [folder]
    assert list((folder / "work/dagster").rglob("runs.db"))


def test_an_answer_never_overwrites_the_sales(work):
    month_of_sales(15).drop("units").write_csv(plan := work / "plan.csv")
    sales = manifest_of(work / "outputs")["settings"]["input"]["data"]
    result = dtrs("predict", plan, "--workspace", work, "--output", sales, status=2)
    assert "would overwrite" in result.stderr


@pytest.mark.parametrize(("format_", "read"), [("csv", pl.read_csv), ("xlsx", pl.read_excel)])
def test_an_empty_table_keeps_its_headers(tmp_path, format_, read):
    empty = monthly_sales(1).clear()
    write_table(empty.lazy(), path := tmp_path / f"t.{format_}", format_, "totals")
    assert read(path, raise_if_empty=False).columns == empty.columns
