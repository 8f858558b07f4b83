"""The table of totals: those of demand or, with a new plan, those of the planned rows."""

import polars as pl

from dtrs_model.common.tables import streamed
from dtrs_model.common.workers import thread_pool
from dtrs_model.uncertainty.levels import STD_LEVEL, bound_names
from dtrs_pipeline.runner.plots import Plot, axis
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, scan_table_of
from dtrs_pipeline.stages.data.extracts import calendar_of
from dtrs_pipeline.stages.data.horizon import new_plan
from dtrs_pipeline.stages.forecasts.demand import DEMAND, DEMAND_TOTALS
from dtrs_pipeline.stages.forecasts.forecasts import FORECASTS, requested_rows
from dtrs_pipeline.stages.forecasts.summing import gate_totals, gated_totals, summed
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL, tuned_model
from dtrs_pipeline.workspace.parquet import write_parquet


def build_totals(task: Task) -> Summary:
    levels = task.settings.forecast.levels
    totals = _of_plan(task, levels) if new_plan(task.workspace) else _of_demand(task, levels)
    write_parquet(totals, task.draft())
    overall = totals.filter(grouping="all")
    lines = overall.select(axis(calendar_of(task.workspace)), "forecast", *bound_names(levels[-1]))
    return Summary.of(
        totals, Plot("Expected units", lines), expected_units=overall["forecast"].sum()
    )


def _of_demand(task: Task, levels: list[float]) -> pl.DataFrame:
    totals = pl.read_parquet(task.workspace / DEMAND_TOTALS, glob=False)
    demand = scan_table_of(task.workspace, DEMAND)
    gate_totals(task, totals, streamed(demand.group_by("date").agg(pl.sum("forecast"))), levels)
    return totals


def _of_plan(task: Task, levels: list[float]) -> pl.DataFrame:
    fitted = tuned_model(task)
    rows = requested_rows(task.workspace)
    with thread_pool(task.settings.forecast.n_jobs) as threads:
        answers = fitted.predict(rows, sorted({*levels, STD_LEVEL}), threads)
        return gated_totals(task, [summed(fitted, rows.hstack(answers), levels)], levels)


TOTALS = Stage(
    name="totals",
    inputs=(FORECASTS, TUNED_MODEL, DEMAND),
    contracts=("totals",),
    path="staged/totals.parquet",
    build=build_totals,
    output="table",
    settings=("forecast.levels",),
)
