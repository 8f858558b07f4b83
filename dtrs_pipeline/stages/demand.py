"""Demand: the plan laid over business as usual, with the adjustments applied, and its totals."""

from itertools import starmap
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.api.common import BANDS, bound_names, own_threads
from dtrs_model.api.models import FittedForecaster
from dtrs_model.api.planning import KEYS, Demand, adjustments
from dtrs_pipeline.runner.chunks import chunk_writer, summary_of_file
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.adjustments import ADJUSTMENTS, new_among
from dtrs_pipeline.stages.modelling import TUNED_MODEL, tuned_model
from dtrs_pipeline.stages.outputs import FORECASTS, REQUEST, requested_rows
from dtrs_pipeline.stages.planning import regular_in
from dtrs_pipeline.stages.summing import at_levels, gated_totals, nested

DEMAND_TOTALS = "staged/demand_totals.parquet"
# The plan as the model took it, so that a published forecast can be explained later.
PLANNED = "staged/planned_rows.parquet"
# For the report: the totals at its own levels.
OUTLOOK = "model/demand_outlook.parquet"


def sum_up(task: Task) -> Summary:
    fitted, levels = tuned_model(task), task.settings.forecast.levels
    plan = requested_rows(task.workspace) if task.settings.input.plan else pl.DataFrame(schema=KEYS)
    plan.cast({pl.Null: pl.String}).write_parquet(task.draft(PLANNED))
    lines, every = read_published(task.workspace, ADJUSTMENTS), sorted({*levels, *BANDS})
    # The 95% bounds are always there, since the workbook and the exceptions use them.
    own = sorted({*levels, BANDS[-1]})
    sound = nested(own) & pl.col("std").is_finite()

    def written(table: pl.DataFrame, rows: pl.DataFrame) -> pl.DataFrame:
        table = table.drop(name for level in set(every) - set(own) for name in bound_names(level))
        task.gate(table, rows_with_this_key=pl.len().over(KEYS), holds_forecast=sound)
        write(table)
        return rows

    with own_threads(task.settings.forecast.n_jobs) as threads, chunk_writer(task.draft()) as write:
        demand = demand_of(fitted, task.draft(PLANNED), lines, task.settings, threads)
        if not task.settings.input.plan:
            demand.predicted = pl.scan_parquet(task.workspace / REQUEST, glob=False)
        totals = gated_totals(task, fitted, starmap(written, demand.batches(every)), every)
    _judge_unmatched(task, demand)
    at_levels(totals, levels).write_parquet(task.draft(DEMAND_TOTALS))
    at_levels(totals, BANDS).write_parquet(task.draft(OUTLOOK))
    units = {"units": pl.sum("forecast"), "before_adjustments": pl.sum("model_forecast")}
    return summary_of_file(task.draft(), **{name: each.round(3) for name, each in units.items()})


def demand_of(
    fitted: FittedForecaster,
    planned: Path,
    lines: pl.DataFrame,
    settings: Settings,
    threads: int = 1,
) -> Demand:
    plan, regular = pl.read_parquet(planned, glob=False), regular_in(fitted, settings)
    return Demand(fitted, plan if len(plan) else None, lines.remove("in_history"), regular, threads)


def _judge_unmatched(task: Task, demand: Demand) -> None:
    if len(new := new_among(task, idle := demand.unmatched())):
        raise InputError(f"{task.settings.input.adjustments}: {demand.about_unmatched(new)}")
    if len(idle):
        task.notice(
            adjustments.described(idle, "no longer change anything", "They can be deleted.")
        )


DEMAND = Stage(
    "demand",
    (FORECASTS, TUNED_MODEL, ADJUSTMENTS),
    ("demand", "totals"),
    "staged/demand.parquet",
    sum_up,
    settings=("forecast.levels", "sales.regular_promotion"),
)
