"""The forecast and interval tables."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from dtrs_model import Forecaster, InputError
from dtrs_model.common.intervals import SPREAD_LEVEL, bound_names
from dtrs_model.common.tables import batches, value_of
from dtrs_pipeline.readers.discovery import side_files
from dtrs_pipeline.runner.chunks import CHUNK_ROWS, chunk_writer, summary_of_file
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.modelling import TUNED_MODEL, tuned_forecaster
from dtrs_pipeline.stages.panel import panel_months
from dtrs_pipeline.stages.planning import planned_rows, unplaced_notice, with_promotion
from dtrs_pipeline.workspace.files import file_digest
from dtrs_pipeline.workspace.sets import present_set

# The rows behind the forecasts, with their labels and exposure, so that intervals match them.
# Bounds come along for the levels of the day, which spares later stages a second prediction.
REQUEST = "model/requested_rows.parquet"


def forecast(task: Task) -> Summary:
    forecaster, keys, strays = tuned_forecaster(task), _keys(task), []
    with chunk_writer(task.draft(REQUEST)) as keep, chunk_writer(task.draft()) as write:
        for rows in _request(task, forecaster):
            answers = forecaster.predict(rows, [*task.settings.forecast.levels, SPREAD_LEVEL])
            strays.append(answers.filter("unseen_group").select(rows.columns).drop("weight"))
            if not answers.select(keys).equals(rows.select(keys)):
                # Joined to the request, so that a row which the model lost shows as empty.
                answers = rows.select(keys).join(answers, keys, "left", maintain_order="left")
            table = answers.select(*keys, "forecast", rows["weight"], "cold_start")
            task.gate(table, rows_with_this_key=pl.len().over(keys))
            write(table)
            keep(rows.with_columns(answers.select("^(lower|upper)_[0-9.]+$")))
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
    forecaster = None if ready else tuned_forecaster(task)
    with chunk_writer(task.draft()) as write:
        for rows in batches(request, CHUNK_ROWS):
            wide = rows if forecaster is None else forecaster.predict(rows, levels)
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


def _side_files(settings: Settings) -> list[str | None]:
    return [file_digest(path) if path.is_file() else None for path in side_files(settings)]


def _keys(task: Task) -> list[str]:
    return [*task.settings.modes, "date"]


def _request(task: Task, forecaster: Forecaster) -> Iterator[pl.DataFrame]:
    """Yield the rows to forecast, about `CHUNK_ROWS` at a time."""
    if task.settings.input.plan is not None:
        rows = with_promotion(_planned(task, forecaster))
        yield from rows.iter_slices(CHUNK_ROWS)
        return
    horizon = forecaster.settings.horizon
    months: list[pl.DataFrame] = []
    for ahead in range(1, horizon + 1):
        months.append(with_promotion(forecaster.offers(ahead)))
        if (count := sum(map(len, months))) >= CHUNK_ROWS or (count and ahead == horizon):
            yield pl.concat(months, rechunk=True)
            months.clear()
        task.listener.progress(ahead, horizon)


def _planned(task: Task, forecaster: Forecaster) -> pl.DataFrame:
    rows, notices = planned_rows(task.workspace, task.settings, forecaster.fitted)
    _refuse_expired_plan(task, rows)
    for notice in notices:
        task.notice(notice)
    return rows if "weight" in rows.columns else rows.with_columns(weight=1.0)


def _refuse_expired_plan(task: Task, rows: pl.DataFrame) -> None:
    """Past months may be asked about, but a plan that the sales have overtaken is an oversight."""
    published, plan = present_set(task.workspace), task.settings.input.plan
    assert plan is not None
    if published and published.manifest.inputs.get(str(plan)) == file_digest(plan):
        last = rows["date"].top_k(1).item()
        if published.manifest.origin < last <= max(panel_months(task.workspace)):
            raise InputError(
                f"{plan} ends in {last:%Y-%m}, which the sales have now reached. Extend it, or "
                "go without a plan."
            )


FORECASTS = Stage(
    "forecasts",
    (TUNED_MODEL,),
    ("forecasts",),
    "staged/forecasts.parquet",
    forecast,
    settings=("input.plan",),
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
