"""The forecast and interval tables."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import polars as pl

from dtrs_model import InputError
from dtrs_model.api.common import (
    BANDS,
    SPREAD_LEVEL,
    batches,
    bound_names,
    own_threads,
    quantile_name,
    value_of,
)
from dtrs_model.api.models import FittedForecaster
from dtrs_model.api.panel import Calendar
from dtrs_pipeline.readers.discovery import side_files
from dtrs_pipeline.runner.chunks import CHUNK_ROWS, chunk_writer, summary_of_file
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.labels import panel_periods
from dtrs_pipeline.stages.modelling import TUNED_MODEL, tuned_model
from dtrs_pipeline.stages.planning import planned_rows, unplaced_notice, with_promotion
from dtrs_pipeline.workspace.files import file_digest
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.sets import present_set

# The rows behind the forecasts, with their labels and exposure, so that intervals match them.
# Their answers come along, which spares the intervals and demand a second prediction.
REQUEST = "model/requested_rows.parquet"
ANSWERS = "^((lower|upper)_[0-9.]+|forecast|q50|cold_start|failed_test)$"


def forecast(task: Task) -> Summary:
    fitted, keys, strays = tuned_model(task), _keys(task), []
    options = task.settings.forecast
    quantiles = list(map(quantile_name, options.quantiles))
    in_order = pl.all_horizontal(True, *(pl.col(a) <= pl.col(b) for a, b in pairwise(quantiles)))
    with chunk_writer(task.draft(REQUEST)) as keep, chunk_writer(task.draft()) as write:
        for rows in _request(task, fitted):
            levels = sorted({*options.levels, SPREAD_LEVEL, *BANDS})
            answers = _predicted(task, fitted, rows, levels, sorted({*options.quantiles, 0.5}))
            strays.append(
                rows.filter(answers["unseen_group"]).drop(
                    "weight", "^(regular price|price (cut|band)).*$"
                )
            )
            table = rows[keys].hstack(
                answers.select(
                    "forecast",
                    rows["weight"],
                    "cold_start",
                    *quantiles,
                    "^(unusual_price|failed_test)$",
                )
            )
            task.gate(table, rows_with_this_key=pl.len().over(keys), quantiles_in_order=in_order)
            write(table)
            keep(rows.with_columns(answers.select(ANSWERS)))
    if not strays:
        raise InputError(
            "Every product is out of season over the whole horizon, so there is nothing to "
            "forecast. Give a longer --horizon, or a --plan."
        )
    for notice in unplaced_notice(pl.concat(strays)):
        task.notice(notice)
    expected = (pl.col("forecast") * pl.col("weight")).sum()
    return summary_of_file(task.draft(), expected_units=expected, cold_rows=pl.sum("cold_start"))


def bound(task: Task) -> Summary:
    keys, levels = _keys(task), task.settings.forecast.levels
    request = pl.scan_parquet(task.workspace / REQUEST, glob=False)
    names, done, count = list(map(bound_names, levels)), 0, value_of(request, pl.len())
    ready = all(lower in request.collect_schema() for lower, _ in names)
    fitted = None if ready else tuned_model(task)
    if ready:
        request = request.select(*keys, *(name for pair in names for name in pair))
    with chunk_writer(task.draft()) as write:
        for rows in batches(request, CHUNK_ROWS // len(levels)):
            wide = rows.with_columns(_predicted(task, fitted, rows, levels)) if fitted else rows
            sides = (
                np.column_stack(wide[list(side)].get_columns()) for side in zip(*names, strict=True)
            )
            lower, upper = (side.ravel() for side in sides)
            table = wide[keys][np.arange(len(wide)).repeat(len(levels))].with_columns(
                level=np.tile(np.array(levels, float), len(wide)), lower=lower, upper=upper
            )
            low, high = pl.col("lower"), pl.col("upper")
            nested = (low <= low.shift()) & (high >= high.shift())
            narrowest = pl.col("level") == levels[0]
            task.gate(table, width=high - low, holds_narrower=narrowest | nested)
            write(table)
            task.listener.progress(done := done + len(rows), count)
    return summary_of_file(task.draft(), levels=pl.lit(", ".join(f"{n:g}" for n in levels)))


def requested_rows(workspace: Workspace) -> pl.DataFrame:
    return pl.read_parquet(workspace / REQUEST, glob=False).drop(ANSWERS)


def _predicted(
    task: Task,
    fitted: FittedForecaster,
    rows: pl.DataFrame,
    levels: list[float],
    quantiles: Sequence[float] = (),
) -> pl.DataFrame:
    with own_threads(task.settings.forecast.n_jobs) as threads:
        return fitted.predict(rows, levels, threads, quantiles)


def _side_files(settings: Settings) -> list[str | None]:
    return [file_digest(path) if path.is_file() else None for path in side_files(settings)]


def _keys(task: Task) -> list[str]:
    return [*task.settings.modes, "date"]


def _request(task: Task, fitted: FittedForecaster) -> Iterator[pl.DataFrame]:
    """Yield the rows to forecast, about `CHUNK_ROWS` at a time."""
    if task.settings.input.plan is not None:
        rows = fitted.with_price_terms(with_promotion(_planned(task, fitted)))
        yield from rows.iter_slices(CHUNK_ROWS)
        return
    horizon = fitted.settings.horizon
    periods: list[pl.DataFrame] = []
    for ahead in range(1, horizon + 1):
        periods.append(with_promotion(fitted.usual_rows(ahead)))
        if (count := sum(map(len, periods))) >= CHUNK_ROWS or (count and ahead == horizon):
            rows = pl.concat(periods, rechunk=True)
            yield from rows.iter_slices(-(-count // max(round(count / CHUNK_ROWS), 1)))
            periods.clear()
        task.listener.progress(ahead, horizon)


def _planned(task: Task, fitted: FittedForecaster) -> pl.DataFrame:
    rows, notices = planned_rows(task.workspace, task.settings, fitted)
    _refuse_expired_plan(task, rows)
    for notice in notices:
        task.notice(notice)
    return rows if "weight" in rows.columns else rows.with_columns(weight=1.0)


def _refuse_expired_plan(task: Task, rows: pl.DataFrame) -> None:
    """Past periods may be asked about, but a plan that the sales have overtaken is an oversight."""
    published, plan = present_set(task.workspace), task.settings.input.plan
    assert plan is not None
    if published and published.manifest.inputs.get(str(plan)) == file_digest(plan):
        last = rows["date"].top_k(1).item()
        if published.manifest.origin < last <= max(panel_periods(task.workspace)):
            raise InputError(
                f"{plan} ends in {Calendar(task.settings.forecast.period).key(last)}, which the "
                "sales have now reached. Extend it, or go without a plan."
            )


FORECASTS = Stage(
    "forecasts",
    (TUNED_MODEL,),
    ("forecasts",),
    "staged/forecasts.parquet",
    forecast,
    settings=("input.plan", "forecast.quantiles"),
    outside=_side_files,
)
INTERVALS = Stage(
    "intervals",
    (FORECASTS, TUNED_MODEL),
    ("intervals",),
    "staged/intervals.parquet",
    bound,
    settings=("forecast.levels",),
)
