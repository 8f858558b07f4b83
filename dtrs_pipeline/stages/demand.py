"""Demand: the plan laid over business as usual, with the adjustments applied, and its totals."""

from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.api.common import BANDS, bound_names, own_threads
from dtrs_model.api.models import FittedForecaster, in_order, totals_of
from dtrs_model.api.planning import KEYS, Demand, adjustments
from dtrs_pipeline.runner.chunks import chunk_writer, summary_of_file
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.adjustments import ADJUSTMENTS, new_among
from dtrs_pipeline.stages.modelling import TUNED_MODEL, tuned_forecaster
from dtrs_pipeline.stages.outputs import FORECASTS, REQUEST
from dtrs_pipeline.stages.planning import regular_in
from dtrs_pipeline.stages.totals_rules import at_levels, gate_totals, nested

DEMAND_TOTALS = "staged/demand_totals.parquet"
# The plan as the model took it, so that a published forecast can be explained later.
PLANNED = "staged/planned_rows.parquet"
# For the report: the totals at its own levels.
OUTLOOK = "model/outlook.parquet"


def sum_up(task: Task) -> Summary:
    fitted, levels = tuned_forecaster(task).fitted, task.settings.forecast.levels
    request = pl.scan_parquet(task.workspace / REQUEST, glob=False).drop("^(lower|upper)_[0-9.]+$")
    (request if task.settings.input.plan else request.head(0)).collect().write_parquet(
        task.draft(PLANNED)
    )
    lines, every = read_published(task.workspace, ADJUSTMENTS), sorted({*levels, *BANDS})
    # The 95% bounds are always there, since the workbook and the exceptions use them.
    own, totals, sums = sorted({*levels, BANDS[-1]}), [], []
    with own_threads(task.settings.forecast.n_jobs) as threads, chunk_writer(task.draft()) as write:
        demand = demand_of(fitted, task.draft(PLANNED), lines, task.settings, threads)
        for table, rows in demand.batches(every):
            table = table.drop(
                name for level in set(every) - set(own) for name in bound_names(level)
            )
            task.gate(table, rows_with_this_key=pl.len().over(KEYS), holds_forecast=nested(own))
            write(table)
            totals.append(totals_of(fitted, rows, every))
            sums.append(table.group_by("date").agg(expected=pl.sum("forecast")))
    _judge_unmatched(task, demand)
    if not totals:
        raise InputError(
            "Nothing is on sale or planned within the horizon. Give a longer --horizon."
        )
    gate_totals(task, whole := at_levels(in_order(totals), levels), pl.concat(sums))
    whole.write_parquet(task.draft(DEMAND_TOTALS))
    at_levels(in_order(totals), BANDS).write_parquet(task.draft(OUTLOOK))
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
