"""The tables of totals and of promotions."""

from collections.abc import Iterator
from datetime import date
from itertools import pairwise

import polars as pl

from dtrs_model.forecasting.decisions.promotions import MOST_PROMOTIONS, WhatIf, rank_promotions
from dtrs_model.forecasting.decisions.totals import in_order, totals_of
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.levels import BANDS, SPREAD_LEVEL, bound_names
from dtrs_model.tables import streamed
from dtrs_model.workers import on_threads, own_threads
from dtrs_pipeline.stages.chunks import CHUNK_ROWS, chunk_writer, summary_of_file
from dtrs_pipeline.stages.modelling import TUNED_MODEL
from dtrs_pipeline.stages.outputs import FORECASTS, REQUEST
from dtrs_pipeline.stages.planning import regular_in
from dtrs_pipeline.stages.plots import Plot
from dtrs_pipeline.stages.stage import Stage
from dtrs_pipeline.stages.summary import Summary
from dtrs_pipeline.stages.task import Task

# For the report: the totals at its own levels, and each promotion's mean lift.
OUTLOOK, MEAN_LIFTS = "model/outlook.parquet", "model/mean_lifts.parquet"


def add_up(task: Task) -> Summary:
    fitted, levels = _fitted(task), task.settings.forecast.levels
    request, forecasts = (
        pl.scan_parquet(task.workspace / name, glob=False) for name in (REQUEST, FORECASTS.path)
    )
    expected = (pl.col("forecast") * pl.col("weight")).sum()
    months = streamed(forecasts.group_by("date").agg(expected=expected, rows=pl.len())).sort("date")
    # Whole months, but several at once where they are small.
    batch = (pl.col("rows").cum_sum() // (CHUNK_ROWS // 4)).alias("batch")
    spans = months.group_by(batch, maintain_order=True).agg("date")["date"].to_list()

    def totals_in(dates: list[date]) -> pl.DataFrame:
        during = pl.col("date").is_between(dates[0], dates[-1])
        rows = request.filter(during).collect()
        if bound_names(SPREAD_LEVEL)[0] in rows.columns:
            answers = forecasts.filter(during).select("forecast", "cold_start").collect()
        else:
            answers = fitted.predict(rows, [SPREAD_LEVEL], 1)
        return totals_of(fitted, rows.hstack(answers), sorted({*levels, *BANDS}))

    with own_threads(task.settings.forecast.n_jobs) as threads:
        every = in_order(on_threads(totals_in, spans, min(threads, 2)))
    totals, whole = _at(every, levels), pl.col("date").replace_strict(*months["date", "expected"])
    summed, widest = pl.sum("forecast").over("grouping", "date"), bound_names(levels[-1])
    task.gate(
        totals,
        gap_to_other_groupings=summed - summed.first().over("date"),
        gap_to_forecasts=(summed - whole) / (whole.abs() + 1),
        holds_forecast=_nested("forecast", levels) & pl.col(widest[1]).is_finite(),
    )
    totals.write_parquet(task.draft())
    _at(every, BANDS).write_parquet(task.draft(OUTLOOK))
    overall = totals.filter(grouping="all")
    lines = overall.select(pl.col("date").dt.strftime("%Y-%m").alias("month"), "forecast", *widest)
    return Summary.of(
        totals, Plot("Expected units", lines), expected_units=overall["forecast"].sum()
    )


def rank(task: Task) -> Summary:
    level, sums = task.settings.forecast.levels[-1], []
    lower, upper = bound_names(level)
    with chunk_writer(task.draft()) as write:
        for rows in _rankings(task, level):
            forecast, is_first = pl.col("forecast"), pl.col("rank") == 1
            task.gate(
                rows,
                is_in_order=is_first | (forecast <= forecast.shift()),
                holds_lift=_nested("lift", [level]).fill_null(True),
            )
            write(rows)
            # Each store's product counts by what it sells without a promotion.
            usual = forecast / (1 + pl.col("lift"))
            ends = {"lift": pl.col("lift"), "lower": pl.col(lower), "upper": pl.col(upper)}
            weighted = {name: (usual * each).sum() for name, each in ends.items()}
            by_promotion = rows.filter(usual.is_finite(), pl.col(lower) < pl.col(upper)).group_by(
                "promotion"
            )
            sums.append(by_promotion.agg(pl.sum("months"), usual=usual.sum(), **weighted))
    # Rounded, because threads add in any order.
    means = ((pl.sum(*ends) / pl.sum("usual")).round(6), pl.sum("months"))
    pl.concat(sums).group_by("promotion").agg(*means).sort("promotion").write_parquet(
        task.draft(MEAN_LIFTS)
    )
    return summary_of_file(task.draft(), promotions=pl.max("rank").fill_null(0))


def _rankings(task: Task, level: float) -> Iterator[pl.DataFrame]:
    fitted = _fitted(task)
    if "promotion" not in fitted.layout.modes:
        bounds = dict.fromkeys(bound_names(level), pl.Float64)
        yield task.stage.suites[0].blank().with_columns(pl.DataFrame(schema=bounds))
        return
    what_if = WhatIf.of(fitted, regular_in(fitted, task.settings), None)
    if (count := int((fitted.promotion_months() > 0).sum()) - 1) > MOST_PROMOTIONS:
        task.notice(f"Of {count:,} promotions, the {MOST_PROMOTIONS} that ran most are ranked.")
    with own_threads(task.settings.forecast.n_jobs) as threads:
        yield from rank_promotions(fitted, what_if, [level], threads)


def _fitted(task: Task) -> FittedForecaster:
    return FittedForecaster.load(task.workspace / TUNED_MODEL.path)


def _at(totals: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
    bounds = (name for level in levels for name in bound_names(level))
    return totals.select("grouping", "key", "date", "forecast", *bounds)


def _nested(middle: str, levels: list[float]) -> pl.Expr:
    """Whether each interval holds the one before it, and the first the `middle` column."""
    lowers, uppers = zip(*map(bound_names, levels), strict=True)
    names = [*reversed(lowers), middle, *uppers]
    return pl.all_horizontal(pl.col(a) <= pl.col(b) for a, b in pairwise(names))


TOTALS = Stage(
    "totals",
    (FORECASTS, TUNED_MODEL),
    ("totals",),
    "staged/totals.parquet",
    add_up,
    settings=("forecast.levels",),
)
PROMOTION_RANKING = Stage(
    "promotion_ranking",
    (TUNED_MODEL,),
    ("promotion_ranking",),
    "staged/promotion_ranking.parquet",
    rank,
    settings=("forecast.levels", "sales.regular_promotion"),
)
