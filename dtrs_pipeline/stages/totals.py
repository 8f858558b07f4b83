"""The table of totals."""

from datetime import date
from itertools import pairwise

import polars as pl

from dtrs_model.api.common import (
    BANDS,
    SPREAD_LEVEL,
    bound_names,
    on_threads,
    own_threads,
    streamed,
)
from dtrs_model.api.models import in_order, totals_of
from dtrs_pipeline.runner.chunks import CHUNK_ROWS
from dtrs_pipeline.runner.plots import Plot, axis
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.stages.modelling import TUNED_MODEL, tuned_forecaster
from dtrs_pipeline.stages.outputs import FORECASTS, REQUEST

# For the report: the totals at its own levels.
OUTLOOK = "model/outlook.parquet"


def add_up(task: Task) -> Summary:
    fitted, levels = tuned_forecaster(task).fitted, task.settings.forecast.levels
    request, forecasts = (
        pl.scan_parquet(task.workspace / name, glob=False) for name in (REQUEST, FORECASTS.path)
    )
    expected = (pl.col("forecast") * pl.col("weight")).sum()
    periods = streamed(forecasts.group_by("date").agg(expected=expected, rows=pl.len())).sort(
        "date"
    )
    # Whole periods, but several at once where they are small.
    batch = (pl.col("rows").cum_sum() // (CHUNK_ROWS // 4)).alias("batch")
    spans = periods.group_by(batch, maintain_order=True).agg("date")["date"].to_list()

    def totals_in(dates: list[date]) -> pl.DataFrame:
        during = pl.col("date").is_between(dates[0], dates[-1])
        rows = request.filter(during).collect()
        # Forecasts that an earlier release staged may lack this level.
        if bound_names(SPREAD_LEVEL)[0] in rows.columns:
            answers = (
                forecasts.filter(during).select("forecast", "^(cold_start|failed_test)$").collect()
            )
        else:
            answers = fitted.predict(rows, [SPREAD_LEVEL], 1)
        return totals_of(fitted, rows.hstack(answers), sorted({*levels, *BANDS}))

    # Two at most, since each holds a period of rows.
    with own_threads(task.settings.forecast.n_jobs) as threads:
        every = in_order(on_threads(totals_in, spans, min(threads, 2)))
    totals, whole = _at(every, levels), pl.col("date").replace_strict(*periods["date", "expected"])
    summed, widest = pl.sum("forecast").over("grouping", "date"), bound_names(levels[-1])
    task.gate(
        totals,
        gap_to_other_groupings=summed - summed.first().over("date"),
        gap_to_forecasts=(summed - whole) / (whole.abs() + 1),
        holds_forecast=_nested(levels) & pl.col(widest[1]).is_finite(),
    )
    totals.write_parquet(task.draft())
    _at(every, BANDS).write_parquet(task.draft(OUTLOOK))
    overall = totals.filter(grouping="all")
    lines = overall.select(axis(fitted.calendar), "forecast", *widest)
    return Summary.of(
        totals, Plot("Expected units", lines), expected_units=overall["forecast"].sum()
    )


def _at(totals: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
    bounds = (name for level in levels for name in bound_names(level))
    return totals.select("grouping", "key", "date", "forecast", *bounds, "^from_failed_test$")


def _nested(levels: list[float]) -> pl.Expr:
    """Whether each interval holds the one before it, and the first the forecast."""
    lowers, uppers = zip(*map(bound_names, levels), strict=True)
    names = [*reversed(lowers), "forecast", *uppers]
    return pl.all_horizontal(pl.col(a) <= pl.col(b) for a, b in pairwise(names))


TOTALS = Stage(
    "totals",
    (FORECASTS, TUNED_MODEL),
    ("totals",),
    "staged/totals.parquet",
    add_up,
    settings=("forecast.levels",),
)
