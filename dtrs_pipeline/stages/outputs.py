"""The forecast and interval tables."""

from collections.abc import Iterable, Iterator
from pathlib import Path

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
from dtrs_pipeline.stages.stage import Stage
from dtrs_pipeline.stages.summary import PREVIEW_ROWS, Summary
from dtrs_pipeline.stages.task import Task
from dtrs_pipeline.workspace.files import file_digest

# The rows behind the forecasts, with their labels and exposure, so that intervals match them.
REQUEST = "model/requested_rows.parquet"


def forecast(task: Task) -> Summary:
    forecaster, keys = Forecaster.load(task.workspace / TUNED_MODEL.path), _keys(task)
    _write(task.draft(REQUEST), map(_with_promotion, _request(task, forecaster)))
    if not pq.read_metadata(task.draft(REQUEST)).num_rows:
        raise InputError(
            "Every product is out of season over the whole horizon, so there is nothing to "
            "forecast. Give a longer --horizon, or a --plan."
        )
    strays: list[pl.DataFrame] = []

    def chunks() -> Iterator[pl.DataFrame]:
        for rows in _chunks(task, task.draft(REQUEST)):
            answers = forecaster.predict(rows)
            strays.append(answers.filter("unseen_group").select(rows.columns).drop("weight"))
            answers = answers.select(*keys, "forecast", "cold_start")
            # Joined to the request, so that a row which the model lost shows as empty.
            table = rows.join(answers, on=keys, how="left", maintain_order="left")
            table = table.select(*keys, "forecast", "weight", "cold_start")
            task.gate(table, rows_with_this_key=pl.len().over(keys))
            yield table

    _write(task.draft(), chunks())
    if len(unplaced := pl.concat(strays)):
        task.notice(
            f"{len(unplaced):,} planned row(s) have a new member whose label is missing or not in "
            f"the sales, and are forecast from all subgroups alike:\n{list_rows(unplaced.head(3))}"
        )
    expected = (pl.col("forecast") * pl.col("weight")).sum()
    return _summary(task.draft(), expected_units=expected, cold_rows=pl.sum("cold_start"))


def bound(task: Task) -> Summary:
    forecaster, keys = Forecaster.load(task.workspace / TUNED_MODEL.path), _keys(task)
    levels = task.settings.forecast.levels

    def chunks() -> Iterator[pl.DataFrame]:
        for rows in _chunks(task, task.workspace / REQUEST):
            wide = forecaster.predict(rows, levels).with_row_index("row")
            bands = [
                wide.select("row", *keys, level=pl.lit(float(level)), lower=lower, upper=upper)
                for level, (lower, upper) in zip(levels, map(bound_names, levels), strict=True)
            ]
            table = pl.concat(bands).sort("row", maintain_order=True).drop("row")
            low, high = pl.col("lower"), pl.col("upper")
            nested = (low <= low.shift()) & (high >= high.shift())
            narrowest = pl.col("level") == levels[0]
            task.gate(table, width=high - low, holds_narrower=narrowest | nested)
            yield table

    _write(task.draft(), chunks())
    return _summary(task.draft(), levels=pl.lit(", ".join(f"{n:g}" for n in levels)))


def _side_files(settings: Settings) -> list[str | None]:
    return [file_digest(path) if path.is_file() else None for path in side_files(settings)]


def _keys(task: Task) -> list[str]:
    return [*task.settings.modes, "date"]


def _request(task: Task, forecaster: Forecaster) -> Iterable[pl.DataFrame]:
    if task.settings.input.plan is None:
        return map(forecaster.offers, range(1, forecaster.settings.horizon + 1))
    extracts = published_extracts(task.workspace)
    rows, grain = read_plan(task.settings, extracts.layout, extracts.calendar)
    modelled = extracts.layout.has_exposure or extracts.calendar.grain != "monthly"
    if grain != "monthly":
        task.notice(f"The plan is read as {grain}: each offer runs only in the periods listed.")
    if "exposure" not in rows.columns and modelled:
        task.notice("The plan is monthly, without exposure: each offer runs for its usual weeks.")
    if "exposure" in rows.columns and not (modelled and forecaster.settings.preset == "auto"):
        task.notice("The model has no exposure, so it forecasts each planned row as a usual month.")
    if past := (rows["date"] <= extracts.months[-1]).sum():
        task.notice(f"{past:,} planned row(s) lie in months that the model was trained on.")
    return [rows.with_columns(weight=1.0)]


def _with_promotion(rows: pl.DataFrame) -> pl.DataFrame:
    return (
        rows if "promotion" in rows.columns else rows.with_columns(promotion=pl.lit(NO_PROMOTION))
    )


def _chunks(task: Task, path: Path) -> Iterator[pl.DataFrame]:
    request = pl.scan_parquet(path, glob=False)
    done, count = 0, value_of(request, pl.len())
    for rows in batches(request):
        yield rows
        done += len(rows)
        task.listener.progress(done, count)


def _write(path: Path, chunks: Iterable[pl.DataFrame]) -> None:
    tables = (chunk.to_arrow() for chunk in chunks)
    first = next(tables)
    with pq.ParquetWriter(path, first.schema, compression="zstd") as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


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
