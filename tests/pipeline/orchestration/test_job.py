from datetime import date

import dagster as dg
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_pipeline.orchestration.launch import open_instance
from dtrs_pipeline.orchestration.names import Names
from dtrs_pipeline.orchestration.partitions import Partitions
from dtrs_pipeline.stages.graph import STAGES
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.command import QUICK
from tests.support.pipeline import configure, published, run_stages
from tests.support.sales import monthly_sales

EMPTY = (
    "forecast_accuracy",
    "elasticities",
    "recommendations",
    "set_aside",
    "adjustments",
)


def test_one_recorded_run_builds_every_asset_and_month(finished):
    with open_instance(Workspace.open(finished / "work")) as instance:
        (run,) = instance.get_runs()
        assert run.is_success
        assert len(instance.get_materialized_partitions(dg.AssetKey("monthly_panel"))) == 15
        for stage in STAGES:
            event = instance.get_latest_materialization_event(dg.AssetKey(stage.name))
            shown = event.asset_materialization.metadata
            rows = shown["dagster/row_count"].value
            if stage.name == "exceptions":
                # Whether any sale lies outside its range is chance.
                assert rows == len(pl.read_parquet(finished / "work" / stage.path))
            else:
                assert (rows > 0) == (stage.name not in EMPTY)
            assert shown["dagster/column_schema"].schema.columns[0].name in shown["preview"].value
            key = dg.AssetCheckKey(dg.AssetKey(stage.name), "contract")
            assert instance.get_latest_asset_check_evaluation_record(key).evaluation.passed


def test_column_lineage_is_complete_and_names_real_columns():
    columns = {stage.name: stage.suites[0].columns for stage in STAGES}
    for name, own in columns.items():
        for column in own.values():
            assert column.sources, name
            for asset, _, source in (each.partition(".") for each in column.sources):
                assert not source or source in columns[asset]


def test_the_panel_holds_the_sales(finished):
    panel = pl.read_parquet(finished / "work/panel")
    assert_frame_equal(panel, monthly_sales(15), check_row_order=False)


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_test_month_sales_change_neither_tuning_nor_the_forecasts_scored(tmp_path, preset):
    sales, late = monthly_sales(15), pl.col("date") >= date(2021, 1, 1)
    altered = sales.with_columns(
        units=pl.when(late).then(pl.col("units").reverse() * 9).otherwise("units")
    )
    for name, table in (("a", sales), ("b", altered)):
        workspace = Workspace.create(tmp_path / name / "work")
        (workspace / "dtrs.toml").write_text(QUICK)
        table.write_csv(data := tmp_path / name / "sales.csv")
        configure(workspace.root, input={"data": data}, forecast={"preset": preset})
        run_stages(workspace.root, "forecasts")
    a, b = (published(tmp_path / name / "work") for name in "ab")
    assert a["model/tuning.dtrs"] == b["model/tuning.dtrs"]
    scored = [pl.read_parquet(each["evaluation/test_forecasts.parquet"]) for each in (a, b)]
    assert_frame_equal(scored[0].drop("units"), scored[1].drop("units"), check_exact=True)
    assert not scored[0]["units"].equals(scored[1]["units"])
    assert a["staged/forecasts.parquet"] != b["staged/forecasts.parquet"]


def test_a_month_that_arrives_late_takes_its_place_in_the_range(tmp_path):
    instance = dg.DagsterInstance.ephemeral()
    for months in ((1, 3, 4), (1, 2, 3)):
        Partitions(instance, Workspace(tmp_path), Names(is_guest=True)).register(
            [f"2020-0{month}" for month in months]
        )
    assert instance.get_dynamic_partitions("dtrs_months") == ["2020-01", "2020-02", "2020-03"]
