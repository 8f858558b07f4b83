"""What every table of totals must meet."""

from itertools import pairwise

import polars as pl

from dtrs_model.api.common import bound_names
from dtrs_pipeline.runner.task import Task


def gate_totals(task: Task, totals: pl.DataFrame, periods: pl.DataFrame) -> None:
    """`periods` has the units `expected` on each `date`, summed by other means."""
    whole = pl.col("date").replace_strict(*periods["date", "expected"])
    summed = pl.sum("forecast").over("grouping", "date")
    task.gate(
        totals,
        "totals",
        gap_to_other_groupings=summed - summed.first().over("date"),
        gap_to_forecasts=(summed - whole) / (whole.abs() + 1),
        holds_forecast=nested(task.settings.forecast.levels),
    )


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
