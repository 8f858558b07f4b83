"""What the schedule and the sensor decide. The real daemon runs them in cli/test_ui.py."""

import signal
import time

import dagster as dg
import polars as pl
import pytest
from dagster._core.test_utils import create_run_for_test

from dtrs_pipeline.orchestration import automation, resource
from dtrs_pipeline.orchestration.automation import REASON_TAG, SENSOR
from dtrs_pipeline.orchestration.graph import standalone_definitions
from dtrs_pipeline.orchestration.launch import QUIET, open_instance
from dtrs_pipeline.orchestration.names import JOB, Names
from dtrs_pipeline.orchestration.partitions import months_named
from dtrs_pipeline.orchestration.retention import prune_runs
from dtrs_pipeline.readers.tables.table import Table
from dtrs_pipeline.stages.data import panel
from dtrs_pipeline.stages.graph import STAGES
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.job import built, materialize
from tests.support.pipeline import configure, deliver, manifest_of
from tests.support.processes import finish, start
from tests.support.sales import month_of_sales

SCHEDULE, PANEL = "monthly_forecast", dg.AssetKey("monthly_panel")


@pytest.fixture
def instance(live):
    configure(live, automation={"quiet_seconds": 0})
    with open_instance(Workspace.open(live)) as opened:
        yield opened


@pytest.fixture
def tick(live, instance):
    def evaluate(name):
        definitions = standalone_definitions(live)
        if name == SENSOR:
            return definitions.resolve_sensor_def(name)(dg.build_sensor_context(instance))
        return definitions.resolve_schedule_def(name)(dg.build_schedule_context(instance))

    return evaluate


@pytest.fixture
def launch(live, instance):
    job = standalone_definitions(live).resolve_job_def(JOB)
    return lambda request: job.execute_in_process(
        QUIET, instance, tags=request.tags, raise_on_error=False
    )


def months(instance):
    """Return the first and last month with which the latest run is labelled."""
    named = months_named(instance.get_runs(limit=1)[0].tags)
    return [named[0], named[-1]]


def test_new_changed_and_removed_files_are_run_once(live, data, instance, tick, launch):
    assert "The outputs are current" in tick(SCHEDULE).skip_message
    assert "No input file has changed" in tick(SENSOR).skip_message
    deliver(data, pl.concat([month_of_sales(15), month_of_sales(16)]))
    request = tick(SCHEDULE)
    assert tick(SENSOR).tags.items() >= request.tags.items()
    assert "2 file(s) are new" in request.tags[REASON_TAG]
    assert launch(request).success
    assert manifest_of(live / "outputs")["origin"] == "2021-05-01"
    assert months(instance) == ["2021-04", "2021-05"]
    assert {"2021-04", "2021-05"} < instance.get_materialized_partitions(PANEL)
    assert all(isinstance(tick(each), dg.SkipReason) for each in (SCHEDULE, SENSOR))

    deliver(data, month_of_sales(6).with_columns(pl.col("units") + 1))
    (data / "2021-05.csv").unlink()
    configure(live, gates={"vanished_file": {"action": "warn"}})
    result = launch(tick(SCHEDULE))
    assert "2020-07" in {e.partition for e in result.get_asset_materialization_events()}
    assert isinstance(tick(SENSOR), dg.SkipReason)
    assert instance.get_dynamic_partitions("months")[-1] == "2021-04"
    assert manifest_of(live / "outputs")["origin"] == "2021-04-01"


def test_the_schedule_also_mends_and_follows_settings(live, instance, tick, launch):
    (live / "panel/2020-08.parquet").unlink()
    assert launch(tick(SCHEDULE)).success
    assert months(instance) == ["2020-08", "2020-08"]
    configure(live, forecast={"levels": [90]})
    assert "forecast.levels" in tick(SCHEDULE).tags[REASON_TAG]
    assert isinstance(tick(SENSOR), dg.SkipReason)


def test_the_schedule_starts_a_run_after_an_upgrade(tick, monkeypatch):
    monkeypatch.setattr(automation, "release", lambda: "9.0.0+new")
    assert "before dtrs 9.0.0+new was installed" in tick(SCHEDULE).tags[REASON_TAG]


@pytest.mark.parametrize("name", ["2021-04.csv", "2021-05.csv.part"])
def test_files_that_are_still_being_copied_are_waited_for(live, data, tick, monkeypatch, name):
    configure(live, automation={"quiet_seconds": 3600})
    deliver(data, month_of_sales(15))
    time.sleep(0.2)
    (data / name).write_text(month_of_sales(15).write_csv())
    last_write = (data / name).stat().st_ctime
    monkeypatch.setattr(time, "time", lambda: last_write + 3599.9)
    assert f"{name} may still be being copied" in tick(SENSOR).skip_message
    monkeypatch.setattr(time, "time", lambda: last_write + 3601)
    assert isinstance(tick(SENSOR), dg.RunRequest)


def test_an_unreadable_file_fails_one_run_visibly(live, data, tick, launch):
    (data / "2021-04.csv").write_text("store,product\ns,p\n")
    (check,) = launch(tick(SENSOR)).get_asset_check_evaluations()
    assert not check.passed
    assert "lacks the column(s) date" in check.description
    assert isinstance(tick(SENSOR), dg.SkipReason)
    assert "raw_extracts cannot be used" in tick(SCHEDULE).tags[REASON_TAG]


def test_a_killed_run_is_closed_and_tried_again(live, data, instance, tick, launch):
    deliver(data, month_of_sales(15))
    killed = start("run", data, "--workspace", live, at="records/tuned_model.json")
    assert finish(killed) == -signal.SIGKILL
    assert not instance.get_runs()[0].is_finished
    configure(live, automation={"quiet_seconds": 3600})
    assert isinstance(tick(SENSOR), dg.SkipReason)
    assert instance.get_runs()[0].is_failure
    configure(live, automation={"quiet_seconds": 0})
    assert materialize(live, ["raw_extracts"]).success
    assert launch(tick(SENSOR)).success
    assert manifest_of(live / "outputs")["origin"] == "2021-04-01"


def test_a_run_that_is_stopped_is_taken_up_again_but_not_for_ever(
    live, data, instance, tick, launch, monkeypatch
):
    def stop(task):
        raise dg.DagsterExecutionInterruptedError

    deliver(data, month_of_sales(15))
    monkeypatch.setattr(automation, "MOST_TRIES", 2)
    with monkeypatch.context() as patch:
        patch.setattr(panel, "changes", stop)
        first = tick(SENSOR)
        assert not launch(first).success
        assert (second := tick(SENSOR)).run_key != first.run_key
        assert not launch(second).success
    assert "2 runs on these files were cut off" in tick(SENSOR).skip_message
    instance.delete_run(instance.get_runs(limit=2)[1].run_id)
    assert tick(SENSOR).run_key not in (first.run_key, second.run_key)
    assert launch(tick(SCHEDULE)).success
    assert "No input file has changed" in tick(SENSOR).skip_message


def test_a_run_that_was_stopped_as_it_started_holds_up_no_other(data, instance, tick, monkeypatch):
    deliver(data, month_of_sales(15))
    stuck = create_run_for_test(instance, job_name=JOB, status=dg.DagsterRunStatus.STARTING)
    assert "under way" in tick(SENSOR).skip_message
    monkeypatch.setattr(resource, "STARTING_SECONDS", -5)
    assert isinstance(tick(SENSOR), dg.RunRequest)
    assert instance.get_run_by_id(stuck.run_id).is_failure


def test_materializing_all_months_takes_up_one_that_is_not_a_partition_yet(live, data, instance):
    deliver(data, month_of_sales(15))
    assert materialize(live, "raw_extracts*").success
    assert "2021-04" in instance.get_materialized_partitions(PANEL)
    assert manifest_of(live / "outputs")["origin"] == "2021-04-01"


def test_a_backfill_of_the_panel_alone_takes_up_its_files_and_leaves_the_sensor_nothing(
    live, data, instance, tick
):
    restated = pl.concat(map(month_of_sales, (3, 4))).with_columns(pl.col("units") + 2)
    deliver(data, restated)
    result = materialize(live, ["monthly_panel"], ["2020-04", "2020-05"])
    assert built(result) == {"raw_extracts", "monthly_panel"}
    rows = pl.read_parquet([live / "panel/2020-04.parquet", live / "panel/2020-05.parquet"])
    assert rows["units"].sum() == restated["units"].sum()
    (may,) = instance.fetch_materializations(dg.AssetRecordsFilter(PANEL, ["2020-05"]), 1).records
    assert may.asset_materialization.metadata["source files"].value == "2020-05.csv"

    assert isinstance(tick(SENSOR), dg.RunRequest), "nothing is published yet"
    assert materialize(live, [stage.name for stage in STAGES[2:]]).success
    assert "No input file has changed" in tick(SENSOR).skip_message


def test_a_tick_opens_no_table(data, tick, monkeypatch):
    deliver(data, month_of_sales(15))
    monkeypatch.delattr(Table, "blocks")
    assert all(isinstance(tick(each), dg.RunRequest) for each in (SCHEDULE, SENSOR))


def test_old_runs_go_unless_the_ui_needs_them_or_they_are_anothers(live, instance):
    (built,) = instance.get_runs()
    done = {"status": dg.DagsterRunStatus.FAILURE}
    other = create_run_for_test(instance, job_name="payroll", **done)
    runs = [create_run_for_test(instance, job_name=JOB, **done) for _ in range(4)]
    for run in runs:
        instance.report_engine_event("It began.", run)
    prune_runs(instance, Names(), keep=2)
    kept = {run.run_id for run in (built, other, *runs[2:])}
    assert {run.run_id for run in instance.get_runs()} == kept
    assert not list((live / "dagster").rglob(f"{runs[0].run_id}*"))
    assert len(instance.get_materialized_partitions(PANEL)) == 15
