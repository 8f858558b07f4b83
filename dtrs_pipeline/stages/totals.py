"""The table of totals: those of demand or, with a plan, those of the planned rows."""

import polars as pl

from dtrs_model.api.common import SPREAD_LEVEL, bound_names, own_threads, streamed
from dtrs_model.api.models import in_order, totals_of
from dtrs_pipeline.runner.plots import Plot, axis
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.stages.demand import DEMAND, DEMAND_TOTALS, PLANNED
from dtrs_pipeline.stages.extracts import calendar_of
from dtrs_pipeline.stages.modelling import TUNED_MODEL, tuned_forecaster
from dtrs_pipeline.stages.outputs import FORECASTS
from dtrs_pipeline.stages.totals_rules import at_levels, gate_totals


def add_up(task: Task) -> Summary:
    workspace, levels = task.workspace, task.settings.forecast.levels
    if task.settings.input.plan:
        totals, source, units = _of_plan(task), FORECASTS, pl.col("forecast") * pl.col("weight")
    else:
        totals = pl.read_parquet(workspace / DEMAND_TOTALS, glob=False)
        source, units = DEMAND, pl.col("forecast")
    rows = pl.scan_parquet(workspace / source.path, glob=False)
    gate_totals(task, totals, streamed(rows.group_by("date").agg(expected=units.sum())))
    totals.write_parquet(task.draft())
    overall = totals.filter(grouping="all")
    lines = overall.select(axis(calendar_of(workspace)), "forecast", *bound_names(levels[-1]))
    return Summary.of(
        totals, Plot("Expected units", lines), expected_units=overall["forecast"].sum()
    )


def _of_plan(task: Task) -> pl.DataFrame:
    fitted, levels = tuned_forecaster(task).fitted, task.settings.forecast.levels
    rows = pl.read_parquet(task.workspace / PLANNED, glob=False)
    with own_threads(task.settings.forecast.n_jobs) as threads:
        answers = fitted.predict(rows, sorted({*levels, SPREAD_LEVEL}), threads)
    return at_levels(in_order([totals_of(fitted, rows.hstack(answers), levels)]), levels)


TOTALS = Stage(
    "totals",
    (DEMAND, FORECASTS, TUNED_MODEL),
    ("totals",),
    "staged/totals.parquet",
    add_up,
    settings=("forecast.levels",),
)
