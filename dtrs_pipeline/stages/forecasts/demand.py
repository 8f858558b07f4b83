"""Demand: the plan laid over business as usual, with the adjustments applied, and its totals."""

from functools import partial
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.decisions.demand import adjustments
from dtrs_model.decisions.demand.demand import Demand
from dtrs_model.decisions.demand.overlay import KEYS
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.uncertainty.levels import BANDS, bound_names
from dtrs_pipeline.readers.lists.plan import last_planned
from dtrs_pipeline.runner.parts import Part, copies, in_parts, steps_in_runs, summary_of_file
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS, new_among
from dtrs_pipeline.stages.data.horizon import new_plan
from dtrs_pipeline.stages.forecasts.forecasts import FORECASTS, REQUEST, plan_files
from dtrs_pipeline.stages.forecasts.planning import planned_rows, regular_in, with_promotion
from dtrs_pipeline.stages.forecasts.summing import Summed, at_levels, gated_totals, nested, summed
from dtrs_pipeline.stages.model.model_file import ModelFile
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL, tuned_model_file
from dtrs_pipeline.workspace.adjustments import read_revision
from dtrs_pipeline.workspace.parquet import write_parquet
from dtrs_pipeline.workspace.plan import plan_in_force

DEMAND_TOTALS = "staged/demand_totals.parquet"
# The plan as the model took it, so that a published forecast can be explained later.
PLANNED = "staged/planned_rows.parquet"
# For the report: the totals at its own levels.
OUTLOOK = "model/demand_outlook.parquet"
# With the types of a plan, since a view in a database holds its columns to those they first had.
NO_PLAN = pl.DataFrame(schema=dict.fromkeys(KEYS, pl.String) | {"date": pl.Date})


def sum_up(task: Task) -> Summary:
    model, levels = tuned_model_file(task), task.settings.forecast.levels
    plan = _planned(task, model.fitted)
    write_parquet(plan.cast({pl.Null: pl.String}), planned := task.draft(PLANNED))
    # Business as usual has been predicted already, unless a plan took its place.
    request = None if len(plan) or new_plan(task.workspace) else task.workspace / REQUEST
    lines = read_published(task.workspace, ADJUSTMENTS)
    demand = demand_of(model.fitted, planned, lines, task.settings)
    work = partial(_demand_part, model, planned, lines, request, task.settings)
    found = in_parts(task, work, steps_in_runs(demand.periods, len(model.fitted.offers)))
    parts = [each for some, _ in found for each in some]
    totals = gated_totals(task, parts, _with_bands(task.settings))
    demand.matched.update(*(matched for _, matched in found))
    _judge_unmatched(task, demand)
    write_parquet(at_levels(totals, levels), task.draft(DEMAND_TOTALS))
    at_levels(totals, BANDS).write_parquet(task.draft(OUTLOOK))
    units = {"units": pl.sum("forecast"), "before_adjustments": pl.sum("model_forecast")}
    return summary_of_file(task.draft(), **{name: each.round(3) for name, each in units.items()})


def _planned(task: Task, fitted: FittedForecaster) -> pl.DataFrame:
    """Return the rows of the plan in force that are still ahead."""
    if (path := plan_in_force(task.workspace)) is None:
        return NO_PLAN
    settings, calendar = task.settings.updated(input={"plan": path}), fitted.calendar
    # The forecasts have said all about a new plan.
    is_carried = new_plan(task.workspace) is None
    name = task.settings.input.any_plan
    try:
        if calendar.number(last := last_planned(settings)) <= fitted.origin:
            task.notice(f'The plan {name} ended on {last}. To remove it, give --plan "".')
            return NO_PLAN
        rows, notices = planned_rows(task.workspace, settings, fitted, ahead_only=True)
    except InputError as error:
        raise InputError(f'{error}\nTo go without that plan, give --plan "".') from None
    if is_carried:
        carried = f'The plan {name} lies over demand until {last}. To remove it, give --plan "".'
        for notice in (carried, *notices):
            task.notice(notice)
    return fitted.with_price_terms(with_promotion(rows))


def _demand_part(
    model: ModelFile,
    planned: Path,
    lines: pl.DataFrame,
    request: Path | None,
    settings: Settings,
    part: Part,
    steps: range,
) -> tuple[list[Summed], set[int]]:
    """Return the totals of some periods, and the adjustments that met a row in them."""
    demand, found = demand_of(model.fitted, planned, lines, settings, part.threads), []
    if request:
        demand.predicted = pl.scan_parquet(request, glob=False)
    # The 95% bounds are always there, since the workbook and the exceptions use them.
    own = sorted({*settings.forecast.levels, BANDS[-1]})
    every, sound = _with_bands(settings), nested(own) & pl.col("std").is_finite()
    for table, rows in demand.batches(every, steps):
        table = table.drop(name for level in set(every) - set(own) for name in bound_names(level))
        part.gate(table, rows_with_this_key=copies(table, KEYS), holds_forecast=sound)
        part.write(table)
        found.append(summed(model.fitted, rows, every))
    return found, demand.matched


def _with_bands(settings: Settings) -> list[float]:
    return sorted({*settings.forecast.levels, *BANDS})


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
        raise InputError(f"{read_revision(task.workspace).sources}: {demand.about_unmatched(new)}")
    if len(idle):
        task.notice(
            adjustments.described(idle, "no longer change anything", "They can be deleted.")
        )


DEMAND = Stage(
    name="demand",
    inputs=(FORECASTS, TUNED_MODEL, ADJUSTMENTS),
    contracts=("demand", "totals"),
    path="staged/demand.parquet",
    build=sum_up,
    output="table",
    settings=("forecast.levels", "sales.regular_promotion"),
    derived=lambda workspace: {"plan": plan_files(workspace.settings(), plan_in_force(workspace))},
)
