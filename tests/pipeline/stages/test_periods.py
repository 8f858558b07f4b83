"""The job by week and by day."""

import datetime as dt

import dagster as dg
import polars as pl
import pytest

from dtrs_pipeline.orchestration.graph import standalone_definitions
from tests.support.command import dtrs
from tests.support.job import materialize
from tests.support.pipeline import manifest_of, run_on, run_stages, writes, written
from tests.support.sales import dated_sales, monthly_sales

DATE = pl.col("date")
# From a Monday to a Wednesday, so the last week is unfinished.
SALES = dated_sales(20 + 10 * (DATE.dt.weekday() > 5), periods=143).select(
    "store", "product", "date", "units"
)


@pytest.mark.dagster
def test_a_workspace_goes_by_week_takes_updates_and_backfills_and_turns_to_days(tmp_path):
    work, first = tmp_path / "work", SALES.filter(dt.date(2021, 5, 20) > DATE)
    options = ("--period", "week", "--quantiles", "0.1,0.9")
    printed = run_on(first, tmp_path, *options, config="[retraining]\nretune_error = 3").output
    assert "The week of 2021-05-17 is incomplete" in printed
    weeks = first.group_by("store", "product", DATE.dt.truncate("1w")).agg(pl.sum("units"))
    panel = pl.read_parquet(work / "panel").select(weeks.columns)
    assert sorted(panel.rows()) == sorted(weeks.filter(DATE.max() > DATE).rows())
    forecasts = pl.read_parquet(work / "outputs/forecasts.parquet")
    assert sorted(set(forecasts["date"])) == [dt.date(2021, 5, day) for day in (17, 24, 31)]
    assert forecasts["forecast"].mean() == pytest.approx(160, rel=0.03)
    assert forecasts.select(pl.col("forecast").is_between("q10", "q90").all()).item()
    assert isinstance(
        standalone_definitions(work).resolve_schedule_def("weekly_forecast"), dg.ScheduleDefinition
    )

    SALES.write_csv(tmp_path / "sales.csv")
    assert run_stages(work)["tuned_model"].summary.facts["how"].startswith("Updated")
    accuracy = pl.read_parquet(work / "outputs/accuracy.parquet")
    assert accuracy["period", "date", "ahead"].rows() == [("week", dt.date(2021, 5, 17), 1)]

    # This day of April lies in a week that is dated in March.
    corrected = pl.col("units") + 5 * (dt.date(2021, 4, 2) == DATE)
    SALES.with_columns(corrected).write_csv(tmp_path / "sales.csv")
    before = writes(work / "panel")
    assert materialize(work, ["raw_extracts", "monthly_panel"], months=["2021-03"]).success
    assert written(work / "panel", before) == {"2021-03"}
    week = pl.read_parquet(work / "panel").filter(date=dt.date(2021, 3, 29))["units"].sum()
    assert week == SALES.filter(DATE.dt.week() == 13)["units"].sum() + 5 * 12

    printed = dtrs("run", tmp_path / "sales.csv", "--workspace", work, "--period", "day").output
    assert "horizon" in printed
    sets = map(manifest_of, (*sorted((work / "history").iterdir()), work / "outputs"))
    periods = [(each["settings"]["forecast"]["period"], each["horizon"]) for each in sets]
    assert periods == [("week", 3), ("week", 3), ("day", 28)]
    assert "week" in pl.read_parquet(work / "outputs/accuracy.parquet")["period"]
    totals = pl.read_parquet(work / "outputs/totals.parquet").filter(grouping="all")
    truth = totals.select(12 * (20 + 10 * (DATE.dt.weekday() > 5))).to_series()
    assert totals["forecast"].to_list() == pytest.approx(truth, rel=0.07)


def test_monthly_sales_are_refused_by_week_before_anything_is_built(tmp_path):
    monthly_sales(12).write_csv(tmp_path / "sales.csv")
    options = ("--workspace", tmp_path / "work", "--period", "week")
    printed = dtrs("run", tmp_path / "sales.csv", *options, status=2).output
    assert "monthly, so they cannot be forecast by week" in " ".join(printed.split())
    assert not (tmp_path / "work/panel").exists()
