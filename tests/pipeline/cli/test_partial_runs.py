"""After a run that succeeded, `dtrs run` includes only the stages that may have work to do."""

import dagster as dg
import pytest
from dagster._core.definitions.data_version import CachingStaleStatusResolver
from dagster._core.loader import LoadingContextForTest

from dtrs_pipeline.orchestration import launch
from dtrs_pipeline.runner.listener import Listener
from dtrs_pipeline.stages.data.arrivals import Arrivals, last_run_start
from dtrs_pipeline.stages.graph import STAGES
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.command import dtrs
from tests.support.job import materialize
from tests.support.pipeline import deliver, redone, run_stages
from tests.support.sales import month_of_sales

ALL = {stage.name for stage in STAGES}
AFTER_ADJUSTMENTS = {
    *("adjustments", "demand", "totals", "budget", "recommendations", "exceptions", "overview"),
    *("workbook", "report", "published_outputs", "tuning_results"),
}
SCALE = "scale,000,2021-04,2021-05,1.2"


def adjusted(live, line):
    (path := live.parent / "lines.csv").write_text(f"action,product,first,last,value\n{line}\n")
    return ["--adjustments", path]


def planned(live):
    path = live.parent / "plan.csv"
    path.write_text("store,product,promotion,date\ns0,000,deal,2021-04-01\n")
    return ["--plan", path]


def run(live, *options, status=0):
    return dtrs("run", live.parent / "data", "--workspace", live, *options, status=status)


@pytest.fixture
def included(monkeypatch):
    """The stages of each run of the job."""
    runs = []
    run_job = launch.run_job

    def noted(workspace, listener, stages):
        runs.append(set(stages))
        return run_job(workspace, listener, stages)

    monkeypatch.setattr(launch, "run_job", noted)
    return runs


@pytest.mark.dagster
def test_an_adjustment_is_a_run_of_what_follows_it_and_the_ui_keeps_the_rest(live):
    printed = run(live, *adjusted(live, SCALE), "--verbose").stderr
    assert all(printed.count(f" {name:<18}") == 1 for name in ALL)

    workspace = Workspace.open(live)
    with launch.open_instance(workspace) as instance:
        second, first = instance.get_runs()
        assert second.is_success
        assert len(instance.get_materialized_partitions(dg.AssetKey("monthly_panel"))) == 15
        for name in ALL:
            latest = second if name in AFTER_ADJUSTMENTS else first
            key = dg.AssetKey(name)
            assert instance.get_latest_materialization_event(key).run_id == latest.run_id
            contract = dg.AssetCheckKey(key, "contract")
            check = instance.get_latest_asset_check_evaluation_record(contract)
            assert (check.run_id, check.evaluation.passed) == (latest.run_id, True)
        graph = launch.standalone_definitions(live, Listener()).resolve_asset_graph()
        resolver = CachingStaleStatusResolver(instance, graph, LoadingContextForTest(instance))
        unpartitioned = ALL - {"monthly_panel"}
        assert {resolver.get_status(dg.AssetKey(name)).name for name in unpartitioned} == {"FRESH"}
    # The sensor has no reason to start another.
    assert last_run_start(workspace)
    assert not Arrivals.of(workspace, workspace.settings()).changed


def a_new_month(live):
    deliver(live.parent / "data", month_of_sales(15))
    return []


def a_lost_table(live):
    (live / "staged/intervals.parquet").unlink()
    return []


CHANGES = {
    "history": (lambda live: adjusted(live, "ignore,000,2020-03,2020-04,"), ALL),
    "sales": (a_new_month, ALL),
    "plan": (planned, AFTER_ADJUSTMENTS | {"forecasts", "intervals"}),
    "lost table": (a_lost_table, AFTER_ADJUSTMENTS | {"intervals"}),
}


@pytest.mark.parametrize("name", CHANGES)
def test_no_stage_that_is_left_out_had_work_to_do(live, included, name):
    change, expected = CHANGES[name]
    run(live, *change(live))
    assert included == [expected]
    assert not redone(run_stages(live))


def test_dropping_a_line_that_changed_the_history_fits_again(live, included):
    run(live, *adjusted(live, "ignore,000,2020-03,2020-04,"))
    run(live, "--adjustments", "")
    assert included == [ALL, ALL]
    assert not redone(run_stages(live))


@pytest.mark.dagster
def test_after_a_failure_or_a_click_in_the_ui_every_asset_is_included(live, included):
    run(live, *adjusted(live, "scale,unknown,2021-04,2021-05,1.2"), status=2)
    run(live, *adjusted(live, SCALE))
    materialize(live, ["budget"])
    run(live, *adjusted(live, SCALE))
    assert included == [AFTER_ADJUSTMENTS, ALL, ALL]
