"""The table of totals: those of demand or, with a plan, those of the planned rows."""

from functools import partial

import polars as pl

from dtrs_model.api.common import SPREAD_LEVEL, bound_names, own_threads, streamed
from dtrs_model.api.planning import Demand
from dtrs_pipeline.runner.freshness import RefusedInputError, require
from dtrs_pipeline.runner.plots import Plot, axis
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.stages.adjustments import ADJUSTMENTS, as_setting, lines_of
from dtrs_pipeline.stages.demand import DEMAND, DEMAND_TOTALS
from dtrs_pipeline.stages.extracts import calendar_of
from dtrs_pipeline.stages.modelling import TUNED_MODEL, tuned_model
from dtrs_pipeline.stages.outputs import FORECASTS, requested_rows
from dtrs_pipeline.stages.summing import gate_totals, gated_totals, summed


def add_up(task: Task) -> Summary:
    levels = task.settings.forecast.levels
    totals = _summed(task, levels) if (same := _of_demand(task, levels)) is None else same
    totals.write_parquet(task.draft())
    overall = totals.filter(grouping="all")
    lines = overall.select(axis(calendar_of(task.workspace)), "forecast", *bound_names(levels[-1]))
    return Summary.of(
        totals, Plot("Expected units", lines), expected_units=overall["forecast"].sum()
    )


def _of_demand(task: Task, levels: list[float]) -> pl.DataFrame | None:
    """Without a plan these are the totals of demand, so take them if that is current."""
    workspace = task.workspace
    try:
        require(workspace, (DEMAND,))
    except RefusedInputError:
        return None
    applied = read_published(workspace, ADJUSTMENTS).remove("in_history")
    if task.settings.input.plan or not applied.equals(lines_of(workspace, False)):
        return None
    totals = pl.read_parquet(workspace / DEMAND_TOTALS, glob=False)
    demand = pl.scan_parquet(workspace / DEMAND.path, glob=False)
    gate_totals(task, totals, streamed(demand.group_by("date").agg(pl.sum("forecast"))), levels)
    return totals


def _summed(task: Task, levels: list[float]) -> pl.DataFrame:
    fitted = tuned_model(task)
    with own_threads(task.settings.forecast.n_jobs) as threads:
        if task.settings.input.plan:
            rows = requested_rows(task.workspace)
            answers = fitted.predict(rows, sorted({*levels, SPREAD_LEVEL}), threads)
            return gated_totals(task, [summed(fitted, rows.hstack(answers), levels)], levels)
        demand = Demand(fitted, lines=lines_of(task.workspace, False), threads=threads)
        parts = [summed(fitted, rows, levels) for _, rows in demand.batches(levels)]
        return gated_totals(task, parts, levels)


TOTALS = Stage(
    "totals",
    (FORECASTS, TUNED_MODEL),
    ("totals",),
    "staged/totals.parquet",
    add_up,
    settings=("forecast.levels",),
    derived=partial(as_setting, in_history=False),
)
