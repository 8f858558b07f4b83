"""Forecast rows summed into gated totals."""

from itertools import pairwise

import polars as pl

from dtrs_model import InputError
from dtrs_model.decisions.demand.totals import in_order, totals_of
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.uncertainty.levels import bound_names
from dtrs_pipeline.runner.task import Task

# The totals of some periods, and each `date` with the sum of the forecasts behind them.
Summed = tuple[pl.DataFrame, pl.DataFrame]


def summed(fitted: FittedForecaster, rows: pl.DataFrame, levels: list[float]) -> Summed:
    """Sum forecast `rows` of whole periods."""
    sums = rows.group_by("date").agg(pl.col("forecast").dot("weight"))
    return totals_of(fitted, rows, levels), sums


def gated_totals(task: Task, parts: list[Summed], levels: list[float]) -> pl.DataFrame:
    """Join the totals of all periods, and gate them."""
    if not parts:
        raise InputError("Nothing is on sale or planned within the horizon. Give a longer one.")
    totals, sums = zip(*parts, strict=True)
    table = in_order(totals)
    gate_totals(task, table, pl.concat(sums), levels)
    return table


def gate_totals(task: Task, totals: pl.DataFrame, sums: pl.DataFrame, levels: list[float]) -> None:
    """Check that each grouping adds up to the `sums`: each `date` with the forecasts behind it."""
    whole = pl.col("date").replace_strict(*sums, default=0.0)
    added = pl.sum("forecast").over("grouping", "date")
    task.gate(
        totals,
        "totals",
        gap_to_other_groupings=added - added.first().over("date"),
        gap_to_forecasts=(added - whole) / (whole.abs() + 1),
        holds_forecast=nested(levels),
    )


def nested(levels: list[float]) -> pl.Expr:
    """Whether each interval is finite and holds the one before it, and the first the forecast."""
    lowers, uppers = zip(*map(bound_names, levels), strict=True)
    pairs = pairwise([*reversed(lowers), "forecast", *uppers])
    return pl.all_horizontal(
        pl.col(uppers[-1]).is_finite(), *(pl.col(a) <= pl.col(b) for a, b in pairs)
    )
