"""The forecast and interval tables."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq

from dtrs_model import Forecaster, InputError
from dtrs_model.levels import bound_names
from dtrs_model.panel.layout import NO_PROMOTION
from dtrs_model.tables import batches, list_rows, streamed, value_of
from dtrs_pipeline.readers.discovery import side_files
from dtrs_pipeline.readers.plan import read_plan
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.extracts import published_extracts
from dtrs_pipeline.stages.modelling import TUNED_MODEL
from dtrs_pipeline.stages.panel import panel_months
from dtrs_pipeline.stages.stage import Stage
from dtrs_pipeline.stages.summary import PREVIEW_ROWS, Summary
from dtrs_pipeline.stages.task import Task
from dtrs_pipeline.workspace.files import file_digest
from dtrs_pipeline.workspace.sets import present_set

# The rows behind the forecasts, with their labels and exposure, so that intervals match them.
# Bounds come along for the levels of the day, which spares `intervals` a second prediction.
REQUEST = "model/requested_rows.parquet"
CHUNK_ROWS = 1_000_000


def forecast(task: Task) -> Summary:
    forecaster, keys, strays = _forecaster(task), _keys(task), []
    with _writer(task.draft(REQUEST)) as keep, _writer(task.draft()) as write:
        for rows in _request(task, forecaster):
            answers = forecaster.predict(rows, task.settings.forecast.levels)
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
    if len(unplaced := pl.concat(strays)):
        task.notice(
            f"{len(unplaced):,} planned row(s) have a new member whose label is missing or not in "
            f"the sales, and are forecast from all subgroups alike:\n{list_rows(unplaced.head(3))}"
        )
    expected = (pl.col("forecast") * pl.col("weight")).sum()
    return _summary(task.draft(), expected_units=expected, cold_rows=pl.sum("cold_start"))


def bound(task: Task) -> Summary:
    keys, levels = _keys(task), task.settings.forecast.levels
    request = pl.scan_parquet(task.workspace / REQUEST, glob=False)
    names, done, count = list(map(bound_names, levels)), 0, value_of(request, pl.len())
    ready = all(lower in request.collect_schema() for lower, _ in names)
    forecaster = None if ready else _forecaster(task)
    with _writer(task.draft()) as write:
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
    return _summary(task.draft(), levels=pl.lit(", ".join(f"{n:g}" for n in levels)))


def _side_files(settings: Settings) -> list[str | None]:
    return [file_digest(path) if path.is_file() else None for path in side_files(settings)]


def _keys(task: Task) -> list[str]:
    return [*task.settings.modes, "date"]


def _forecaster(task: Task) -> Forecaster:
    forecaster = Forecaster.load(task.workspace / TUNED_MODEL.path)
    forecaster.n_jobs = task.settings.forecast.n_jobs
    return forecaster


def _request(task: Task, forecaster: Forecaster) -> Iterator[pl.DataFrame]:
    """Yield the rows to forecast, about `CHUNK_ROWS` at a time."""
    if task.settings.input.plan is not None:
        rows = _with_promotion(_planned(task, forecaster))
        yield from rows.iter_slices(CHUNK_ROWS)
        return
    horizon = forecaster.settings.horizon
    months: list[pl.DataFrame] = []
    for ahead in range(1, horizon + 1):
        months.append(_with_promotion(forecaster.offers(ahead)))
        if (count := sum(map(len, months))) >= CHUNK_ROWS or (count and ahead == horizon):
            yield pl.concat(months, rechunk=True)
            months.clear()
        task.listener.progress(ahead, horizon)


def _planned(task: Task, forecaster: Forecaster) -> pl.DataFrame:
    extracts = published_extracts(task.workspace)
    rows, grain, notes = read_plan(task.settings, extracts.layout, extracts.calendar)
    for note in notes:
        task.notice(note)
    modelled = extracts.layout.has_exposure or extracts.calendar.grain != "monthly"
    if grain != "monthly":
        task.notice(f"The plan is read as {grain}: each offer runs only in the periods listed.")
    if "exposure" not in rows.columns and modelled:
        task.notice("The plan is monthly, without exposure: each offer runs for its usual weeks.")
    if "exposure" in rows.columns and not (modelled and forecaster.settings.preset == "auto"):
        task.notice("The model has no exposure, so it forecasts each planned row as a usual month.")
    if past := (rows["date"] <= extracts.months[-1]).sum():
        _refuse_expired_plan(task, rows)
        task.notice(f"{past:,} planned row(s) lie in months that the model was trained on.")
    return rows.with_columns(weight=1.0)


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


def _with_promotion(rows: pl.DataFrame) -> pl.DataFrame:
    return (
        rows if "promotion" in rows.columns else rows.with_columns(promotion=pl.lit(NO_PROMOTION))
    )


@contextmanager
def _writer(path: Path) -> Iterator[Callable[[pl.DataFrame], None]]:
    """Yield a function that appends a chunk to a Parquet file, while the next is being made."""
    writer: pq.ParquetWriter | None = None
    writing: Future[None] | None = None

    def write(chunk: pl.DataFrame) -> None:
        nonlocal writer, writing
        table = chunk.to_arrow()
        if writer is None:
            # Forecasts and bounds never repeat, so trying to code them only takes time.
            coded = chunk.select(pl.exclude("^(forecast|lower|upper)(_[0-9.]+)?$")).columns
            options = {"compression": "zstd", "use_dictionary": coded}
            writer = files.enter_context(pq.ParquetWriter(path, table.schema, **options))
        if writing:
            writing.result()
        writing = pool.submit(writer.write_table, table)

    with ExitStack() as files, ThreadPoolExecutor(1) as pool:
        yield write
        if writing:
            writing.result()


def _summary(path: Path, **facts: pl.Expr) -> Summary:
    table = pl.scan_parquet(path, glob=False)
    found = streamed(table.select(**facts)).row(0, named=True)
    return Summary(value_of(table, pl.len()), table.head(PREVIEW_ROWS).collect(), found)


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
