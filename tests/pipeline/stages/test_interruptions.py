"""However a run ends, the outputs are a whole set, and the next run ends as if it had not."""

import errno
import shutil
import signal
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from dtrs_pipeline.orchestration.launch import open_instance
from dtrs_pipeline.runner.stage import StageRun
from dtrs_pipeline.stages.graph import STAGES
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.browser import wait_until
from tests.support.command import dtrs
from tests.support.pipeline import assert_whole, configure, deliver, published, run_stages
from tests.support.processes import finish, start
from tests.support.sales import month_of_sales


def undisturbed(live):
    twin = shutil.copytree(live, live.with_name("twin"))
    run_stages(twin)
    return published(twin), assert_whole(twin / "outputs")["files"]


def assert_ends_the_same(live, expected):
    assert published(live) == expected
    assert [path.name for path in (live / "history").iterdir()] == ["0001_2021-03"]
    assert assert_whole(live / "history/0001_2021-03")["number"] == 1
    assert assert_whole(live / "outputs")["number"] == 2


@pytest.mark.dagster
def test_a_run_killed_in_each_stage(live, data):
    deliver(data, month_of_sales(15))
    old, (expected, new) = assert_whole(live / "outputs")["files"], undisturbed(live)
    # The worst moment: a stage has cleared away its old files, and its record still names them.
    moments = [(f"records/{stage.name}.json", 1) for stage in STAGES]
    moments[-1:-1] = [("history/.swap", 0), ("history/0001", 0)]
    # Dagster adds seconds to each run, and nothing to what a stage leaves behind.
    in_the_job = {*moments[:2], *moments[-3:]}
    for at, passing in moments:
        command = ("run", data, "--workspace", live) if (at, passing) in in_the_job else (live,)
        killed = start(*command, at=at, passing=passing)
        assert finish(killed) == -signal.SIGKILL, at
        swapped = at in ("history/0001", "records/published_outputs.json")
        assert assert_whole(live / "outputs")["files"] == (new if swapped else old)
    dtrs("run", data, "--workspace", live)
    assert_ends_the_same(live, expected)
    with open_instance(Workspace.open(live)) as instance:
        states = [run.status.value for run in instance.get_runs()]
    assert states == ["SUCCESS", *["FAILURE"] * len(in_the_job), "SUCCESS"]


@pytest.mark.parametrize("retune_every", [6, 1])
def test_every_write_of_a_run_fails_once(live, data, monkeypatch, retune_every):
    configure(live, retraining={"retune_every": retune_every})
    deliver(data, month_of_sales(15))
    old, (expected, new) = assert_whole(live / "outputs")["files"], undisturbed(live)
    failed, seen, rename = set(), [], Path.rename

    def failing(draft, target):
        seen.append(target)
        if (write := (target, seen.count(target))) not in failed:
            failed.add(write)
            raise OSError(errno.ENOSPC, "No space left on device")
        return rename(draft, target)

    monkeypatch.setattr(Path, "replace", failing)
    monkeypatch.setattr(Path, "rename", failing)
    for stage in STAGES:
        while True:
            seen.clear()
            try:
                StageRun(stage, Workspace.open(live)).run()
                break
            except OSError as error:
                assert error.errno == errno.ENOSPC  # noqa: PT017
                assert assert_whole(live / "outputs")["files"] in (old, new)
    assert len(failed) > 3 * len(STAGES)
    assert_ends_the_same(live, expected)


@pytest.mark.dagster
def test_a_full_disk_is_reported_without_a_traceback(live, data, monkeypatch):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    deliver(data, month_of_sales(15))
    expected, _ = undisturbed(live)
    with monkeypatch.context() as patch:
        patch.setattr(pq.ParquetWriter, "write_table", full)
        printed = dtrs("run", data, "--workspace", live, status=1).stderr
    assert "No space left on device" in printed
    assert "Traceback" not in printed
    assert assert_whole(live / "outputs")["number"] == 1
    dtrs("run", data, "--workspace", live)
    assert_ends_the_same(live, expected)


@pytest.mark.dagster
def test_ctrl_c_in_a_stage_is_reported_in_plain_words(live, data, monkeypatch):
    def interrupted(task):
        signal.raise_signal(signal.SIGINT)

    deliver(data, month_of_sales(15))
    monkeypatch.setattr(StageRun, "run", interrupted)
    printed = dtrs("run", data, "--workspace", live, status=1).stderr
    assert "The run was interrupted" in printed
    assert "dagster._core" not in printed


def test_a_second_run_is_kept_out(live, data, tmp_path):
    deliver(data, month_of_sales(15))
    expected, _ = undisturbed(live)
    command, settings = ("run", data, "--workspace", live), (live / "dtrs.toml").read_text()
    first = start(*command, at="records/tuned_model.json", wait_for=tmp_path / "go")
    try:
        wait_until((live / ".running").exists, 120, "the first run")
        assert "Another run is using" in dtrs(*command, "--horizon", 2, status=2).stderr
        assert (live / "dtrs.toml").read_text() == settings
    finally:
        (tmp_path / "go").touch()
    # A run from the UI waits its turn, and then finds nothing to do.
    assert all(task.reused for task in run_stages(live).values())
    assert finish(first) == 0
    assert_ends_the_same(live, expected)
