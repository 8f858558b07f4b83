"""Workspaces as guests in another's Dagster deployment."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import dagster as dg
import pytest
import yaml
from dagster._core.test_utils import create_run_for_test

from dtrs_model import InputError
from dtrs_pipeline import build_definitions
from dtrs_pipeline.orchestration.graph import standalone_definitions
from dtrs_pipeline.orchestration.launch import QUIET
from dtrs_pipeline.orchestration.names import Names
from dtrs_pipeline.stages.graph import STAGES
from dtrs_pipeline.workspace.folder import Workspace
from tests.support import host
from tests.support.browser import browser_page, dagster_dev, needs_browser, wait_until
from tests.support.job import failure_of
from tests.support.pipeline import configure, deliver, manifest_of
from tests.support.sales import month_of_sales

ROOT = Path(__file__).parents[3]


@pytest.fixture
def instance(tmp_path):
    """The host's, with its months and a run in progress. Neither may change."""
    (home := tmp_path / "host").mkdir()
    (home / "dagster.yaml").write_text("telemetry: {enabled: false}\nnux: {enabled: false}")
    with dg.DagsterInstance.from_config(str(home)) as opened:
        opened.add_dynamic_partitions("months", host.MONTHS)
        run = create_run_for_test(opened, "payroll", status=dg.DagsterRunStatus.STARTED)
        yield opened
        assert opened.get_dynamic_partitions("months")[:3] == host.MONTHS
        assert opened.get_run_by_id(run.run_id).status == dg.DagsterRunStatus.STARTED


def test_a_merge_leaves_the_host_its_assets_executor_and_names(tmp_path):
    north = build_definitions(tmp_path, prefix="north", upstream=[dg.AssetKey("warehouse_sales")])
    merged = host.hosting(north, build_definitions(str(tmp_path), "south", "warehouse_sales"))
    dg.Definitions.validate_loadable(merged)
    job = merged.resolve_job_def("north_forecast_sales")
    assert job.asset_layer.executable_asset_keys == {dg.AssetKey(["north", s.name]) for s in STAGES}
    assert job.executor_def.name == "in_process"
    assert merged.resolve_job_def("payroll").executor_def.name == "multiprocess"
    children = merged.resolve_asset_graph().get(dg.AssetKey("warehouse_sales")).child_keys
    assert children == {dg.AssetKey([name, "raw_extracts"]) for name in ("north", "south")}

    plain = build_definitions(tmp_path)
    assert {spec.key for spec in plain.resolve_all_asset_specs()} == {
        dg.AssetKey(stage.name) for stage in STAGES
    }
    with pytest.raises(InputError, match="prefix is 'north east'"):
        build_definitions(tmp_path, "north east")


@pytest.mark.parametrize("build", [build_definitions, standalone_definitions])
def test_without_a_prefix_the_hosts_runs_and_months_are_still_its_own(live, data, instance, build):
    configure(live, automation={"quiet_seconds": 0})
    deliver(data, month_of_sales(15))
    ours = build(live)

    def tick():
        return ours.resolve_sensor_def("new_extracts")(dg.build_sensor_context(instance))

    job, selection = ours.resolve_job_def("forecast_sales"), list(Names().keys.values())[:2]
    result = job.execute_in_process(QUIET, instance, tags=tick().tags, asset_selection=selection)
    assert "2021-04" in {event.partition for event in result.get_asset_materialization_events()}
    assert (
        build is not build_definitions or instance.get_dynamic_partitions("months") == host.MONTHS
    )
    create_run_for_test(
        instance, "click", asset_selection=frozenset(selection), status=dg.DagsterRunStatus.STARTED
    )
    assert "under way" in tick().skip_message


@pytest.mark.parametrize("prefix", [None, "north"])
def test_a_gates_advice_can_be_pasted_into_the_hosts_launchpad(live, data, instance, prefix):
    (data / "2020-01.csv").unlink()
    names = Names(prefix, is_guest=True)
    job = build_definitions(live, prefix).resolve_job_def(names.job)

    def run(config):
        selection = [names.key("raw_extracts")]
        return job.execute_in_process(
            QUIET | config, instance, asset_selection=selection, raise_on_error=False
        )

    failure = failure_of(run({}))
    assert f"open the job {names.job}," in failure
    assert run(yaml.safe_load(re.search("paste this: (.*)", failure)[1])).success


@needs_browser
def test_an_engineer_runs_two_workspaces_from_the_hosts_ui(live, data, instance, tmp_path):
    deliver(data, month_of_sales(15))
    for name in ("north", "south"):
        shutil.copytree(live, tmp_path / name)
        Workspace.open(tmp_path / name).save_settings(Workspace.open(live).settings())
    configure(tmp_path / "north", automation={"start": True, "quiet_seconds": 0})
    environment = {"DAGSTER_HOME": instance.root_directory, "GUESTS": str(tmp_path)}

    def ended(prefix):
        runs = instance.get_runs(dg.RunsFilter(job_name=f"{prefix}_forecast_sales"))
        return [run.is_success for run in runs if run.is_finished]

    with dagster_dev("tests.support.host", environment) as address, browser_page() as page:
        # Its sensor is off, so the instance knows none of its months yet.
        instance.add_dynamic_partitions("south_dtrs_months", ["2021-03"])
        page.goto(f"{address}/locations/tests.support.host/jobs/south_forecast_sales")
        page.get_by_role("button", name="Materialize all").click()
        # The UI sees that the host's asset comes first, and has never been materialized.
        page.get_by_role("dialog").get_by_text("warehouse_sales").wait_for()
        page.get_by_role("button", name="Confirm").click()
        page.get_by_text("Select a partition or create one").click()
        page.get_by_role("menuitem", name="2021-03").get_by_text("2021-03").first.click()
        page.get_by_text("Launch runs to materialize").click()
        page.get_by_role("button", name="Launch 1 run").click()
        wait_until(lambda: ended("north") and ended("south"), 300, "both runs")
    assert ended("north") == ended("south") == [True]
    for name in ("north", "south"):
        assert manifest_of(tmp_path / name / "outputs")["origin"] == "2021-04-01"
        assert len(instance.get_dynamic_partitions(f"{name}_dtrs_months")) == 16
    assert instance.get_dynamic_partitions("months") == host.MONTHS
    assert {key.path[0] for key in instance.all_asset_keys()} == {"north", "south"}


def test_dagster_finds_the_definitions_in_the_checkout():
    command = [sys.executable, "-m", "dagster", "definitions", "validate"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "code location dtrs" in done.stdout + done.stderr
