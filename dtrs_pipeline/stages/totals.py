"""The table of totals: those of demand or, with a plan, those of the planned rows."""

from collections.abc import Iterable
from functools import partial
from itertools import pairwise

import polars as pl

from dtrs_model import InputError
from dtrs_model.api.common import SPREAD_LEVEL, bound_names, own_threads
from dtrs_model.api.models import FittedForecaster, in_order, totals_of
from dtrs_model.api.planning import Demand
from dtrs_pipeline.runner.plots import Plot, axis
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.stages.adjustments import as_setting, lines_of
from dtrs_pipeline.stages.modelling import TUNED_MODEL, tuned_model
from dtrs_pipeline.stages.outputs import FORECASTS, requested_rows


def add_up(task: Task) -> Summary:
    fitted, levels = tuned_model(task), task.settings.forecast.levels
    with own_threads(task.settings.forecast.n_jobs) as threads:
        if task.settings.input.plan:
            rows = requested_rows(task.workspace)
            answers = fitted.predict(rows, sorted({*levels, SPREAD_LEVEL}), threads)
            totals = gated_totals(task, fitted, [rows.hstack(answers)], levels)
        else:
            demand = Demand(fitted, lines=lines_of(task.workspace, False), threads=threads)
            totals = gated_totals(
                task, fitted, (rows for _, rows in demand.batches(levels)), levels
            )
    totals.write_parquet(task.draft())
    overall = totals.filter(grouping="all")
    lines = overall.select(axis(fitted.calendar), "forecast", *bound_names(levels[-1]))
    return Summary.of(
        totals, Plot("Expected units", lines), expected_units=overall["forecast"].sum()
    )


def gated_totals(
    task: Task, fitted: FittedForecaster, batches: Iterable[pl.DataFrame], levels: list[float]
) -> pl.DataFrame:
    """Sum `batches` of forecast rows, each of whole periods."""
    parts, sums = [], []
    for rows in batches:
        parts.append(totals_of(fitted, rows, levels))
        sums.append(rows.group_by("date").agg(pl.col("forecast").dot("weight")))
    if not parts:
        raise InputError("Nothing is on sale or planned within the horizon. Give a longer one.")
    totals, whole = in_order(parts), pl.col("date").replace_strict(*pl.concat(sums))
    summed = pl.sum("forecast").over("grouping", "date")
    task.gate(
        totals,
        "totals",
        gap_to_other_groupings=summed - summed.first().over("date"),
        gap_to_forecasts=(summed - whole) / (whole.abs() + 1),
        holds_forecast=nested(levels),
    )
    return totals


def at_levels(totals: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
    bounds = (name for level in levels for name in bound_names(level))
    return totals.select("grouping", "key", "date", "forecast", *bounds, "^from_failed_test$")


def nested(levels: list[float]) -> pl.Expr:
    """Whether each interval is finite and holds the one before it, and the first the forecast."""
    lowers, uppers = zip(*map(bound_names, levels), strict=True)
    pairs = pairwise([*reversed(lowers), "forecast", *uppers])
    return pl.all_horizontal(
        pl.col(uppers[-1]).is_finite(), *(pl.col(a) <= pl.col(b) for a, b in pairs)
    )


TOTALS = Stage(
    "totals",
    (FORECASTS, TUNED_MODEL),
    ("totals",),
    "staged/totals.parquet",
    add_up,
    settings=("forecast.levels",),
    derived=partial(as_setting, in_history=False),
)
