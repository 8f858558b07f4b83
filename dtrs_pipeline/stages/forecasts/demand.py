"""Demand: the plan laid over business as usual, with the adjustments applied, and its totals."""

from functools import partial
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.tables import streamed
from dtrs_model.decisions.budget.sums import PeriodSums, period_sums
from dtrs_model.decisions.demand import adjustments
from dtrs_model.decisions.demand.demand import Demand
from dtrs_model.decisions.demand.overlay import KEYS
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.layout import SERIES
from dtrs_model.uncertainty.levels import BANDS
from dtrs_pipeline.readers.lists.plan import last_planned
from dtrs_pipeline.report.groupings import groupings_with
from dtrs_pipeline.runner.parts import TablePart, in_parts, key_counts, part_steps, summary_of_file
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, table_of
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS, new_among
from dtrs_pipeline.stages.data.horizon import new_plan
from dtrs_pipeline.stages.forecasts.forecasts import FORECASTS, REQUEST, plan_files
from dtrs_pipeline.stages.forecasts.planning import planned_rows, regular_in, with_promotion
from dtrs_pipeline.stages.forecasts.summing import Summed, gated_totals, nested, summed
from dtrs_pipeline.stages.model.model_file import ModelFile
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL, tuned_model_file
from dtrs_pipeline.workspace.adjustments import read_revision
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.parquet import write_parquet
from dtrs_pipeline.workspace.plan import plan_in_force

DEMAND_TOTALS = "staged/demand_totals.parquet"
# The plan as the model took it, so that a published forecast can be explained later.
PLANNED = "staged/planned_rows.parquet"
# For the budget and the overview: the two tables of their `PeriodSums`.
BUDGET_SUMS = ("model/budget_groups.parquet", "model/budget_shelves.parquet")
# With the types of a plan, since a view in a database holds its columns to those they first had.
NO_PLAN = pl.DataFrame(schema=dict.fromkeys(KEYS, pl.String) | {"date": pl.Date})


def build_demand(task: Task) -> Summary:
    """Draft demand, some periods at a time, and the totals of it that later stages show."""
    settings = task.settings
    model = tuned_model_file(task)
    plan = _planned(task, model.fitted)
    plan_file = task.draft(PLANNED)
    write_parquet(plan.cast({pl.Null: pl.String}), plan_file)
    # Business as usual has been predicted already, unless a plan took its place.
    request = None if len(plan) or new_plan(task.workspace) else task.workspace / REQUEST
    lines = table_of(task.workspace, ADJUSTMENTS)
    demand = demand_of(model.fitted, plan_file, lines, settings)

    work = partial(_demand_part, model, plan_file, lines, request, settings)
    sums = []
    for_budget = []
    for part_sums, part_for_budget, matched in in_parts(
        task, work, part_steps(demand.periods, len(model.fitted.offers))
    ):
        sums += part_sums
        for_budget += part_for_budget
        demand.matched.update(matched)
    totals = gated_totals(task, sums, settings.forecast.levels)
    _judge_unmatched(task, demand)
    _gate_kinds(task, model.fitted)

    write_parquet(totals, task.draft(DEMAND_TOTALS))
    for table, name in zip(PeriodSums.joined(for_budget), BUDGET_SUMS, strict=True):
        table.write_parquet(task.draft(name))
    return summary_of_file(
        task.draft(),
        units=pl.sum("forecast").round(3),
        before_adjustments=pl.sum("model_forecast").round(3),
    )


def _planned(task: Task, fitted: FittedForecaster) -> pl.DataFrame:
    """Return the rows of the plan in force that are still ahead."""
    path = plan_in_force(task.workspace)
    if path is None:
        return NO_PLAN
    settings = task.settings.updated(input={"plan": path})
    # The forecasts have said all about a new plan.
    is_carried = new_plan(task.workspace) is None
    name = task.settings.input.any_plan
    try:
        last = last_planned(settings)
        if fitted.calendar.number(last) <= fitted.origin:
            task.notice(f'The plan {name} ended on {last}. To remove it, give --plan "".')
            return NO_PLAN
        rows, notices = planned_rows(task.workspace, settings, fitted, ahead_only=True)
    except InputError as error:
        raise InputError(f'{error}\nTo go without that plan, give --plan "".') from None
    if is_carried:
        carried = f'The plan {name} lies over demand until {last}. To remove it, give --plan "".'
        for notice in (carried, *notices):
            task.notice(notice)
    return fitted.with_plan_terms(with_promotion(rows))


def _demand_part(
    model: ModelFile,
    planned: Path,
    lines: pl.DataFrame,
    request: Path | None,
    settings: Settings,
    part: TablePart,
    steps: range,
) -> tuple[list[Summed], list[PeriodSums], set[int]]:
    """Return some periods' totals, their sums for the budget, and the adjustments that matched."""
    demand = demand_of(model.fitted, planned, lines, settings, part.threads)
    if request:
        demand.predicted = pl.scan_parquet(request, glob=False)
    levels = levels_shown(settings)
    is_sound = nested(levels) & pl.col("std").is_finite()
    groupings = {tuple(budget_groups(model.fitted)), *overview_groups(model.fitted).values()}
    sums = []
    for_budget = []
    for table, rows in demand.batches(levels, steps):
        table = demand.with_usual_forecast(table)
        part.gate(table, rows_with_this_key=key_counts(table, KEYS), holds_forecast=is_sound)
        part.write(table)
        sums.append(summed(model.fitted, rows, settings.forecast.levels))
        for_budget.append(period_sums(model.fitted, rows, *sorted(groupings)))
    return sums, for_budget, demand.matched


def budget_groups(fitted: FittedForecaster) -> list[str]:
    """Name what the published budget is grouped by: the category, if the sales have one."""
    return list(filter(None, [fitted.layout.modes["product"]]))


def overview_groups(fitted: FittedForecaster) -> dict[str, tuple[str, ...]]:
    """Return the columns of each grouping of the overview that says something of these sales."""
    labels = [
        mode.label for mode in map(fitted.mode, SERIES) if mode.label and len(mode.groups) > 1
    ]
    return groupings_with(labels)


def levels_shown(settings: Settings) -> list[float]:
    """Return the user's levels and 95, which the report, the workbook and the exceptions use."""
    return sorted({*settings.forecast.levels, BANDS[-1]})


def budget_sums(workspace: Workspace) -> PeriodSums:
    return PeriodSums(*(pl.read_parquet(workspace / name, glob=False) for name in BUDGET_SUMS))


def _gate_kinds(task: Task, fitted: FittedForecaster) -> None:
    """A kind of forecast that failed its test matters only if demand has rows of that kind."""
    assert fitted.outcomes is not None
    # The column is there only if some kind has failed.
    has_failed = pl.any_horizontal(False, pl.col("^failed_test$"))
    failed = pl.scan_parquet(task.draft(), glob=False).filter(has_failed)
    items = streamed(failed.select(SERIES).unique())
    kinds = fitted.kinds(items).unique().to_list() if len(items) else []
    is_in_demand = pl.col("kind").is_in(kinds)
    task.gate(
        fitted.outcomes.table(), "forecast_kinds", failed_here=pl.col("failed") & is_in_demand
    )


def demand_of(
    fitted: FittedForecaster,
    planned: Path,
    lines: pl.DataFrame,
    settings: Settings,
    threads: int = 1,
) -> Demand:
    """Set up demand under the plan in the file `planned`, and the checked adjustment `lines`."""
    plan = pl.read_parquet(planned, glob=False)
    regular = regular_in(fitted, settings)
    return Demand(fitted, plan if len(plan) else None, lines.remove("in_history"), regular, threads)


def _judge_unmatched(task: Task, demand: Demand) -> None:
    """A new adjustment that meets no row is a mistake. An old one has merely run its course."""
    unmatched = demand.unmatched()
    new = new_among(task, unmatched)
    if len(new):
        raise InputError(f"{read_revision(task.workspace).sources}: {demand.about_unmatched(new)}")
    if len(unmatched):
        task.notice(
            adjustments.described(unmatched, "no longer change anything", "They can be deleted.")
        )


DEMAND = Stage(
    name="demand",
    inputs=(FORECASTS, TUNED_MODEL, ADJUSTMENTS),
    contracts=("demand", "totals", "forecast_kinds"),
    path="staged/demand.parquet",
    build=build_demand,
    output="table",
    settings=("forecast.levels", "sales.regular_promotion"),
    derived=lambda workspace: {"plan": plan_files(workspace.settings(), plan_in_force(workspace))},
)
