"""The forecast and interval tables."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import polars as pl
import pyarrow.parquet as pq

from dtrs_model import Forecaster
from dtrs_model.levels import bound_names
from dtrs_model.panel.layout import NO_PROMOTION
from dtrs_pipeline.readers.plan import read_plan
from dtrs_pipeline.stages.ingest import published_extracts
from dtrs_pipeline.stages.modelling import TUNED_MODEL
from dtrs_pipeline.stages.stage import Stage, Summary, Task

# The rows behind the forecasts, with their labels and exposure, so that intervals match them.
REQUEST = "model/requested_rows.parquet"
CHUNK_ROWS = 500_000


def forecast(task: Task) -> Summary:
    forecaster, keys = Forecaster.load(task.workspace / TUNED_MODEL.path), _keys(task)
    request = _request(task, forecaster)
    request.write_parquet(task.draft(REQUEST))

    def chunks() -> Iterator[pl.DataFrame]:
        for rows in _chunks(task, request):
            answers = forecaster.predict(rows).select(*keys, "forecast", "cold_start")
            # Joined to the request, so that a row which the model lost shows as empty.
            table = rows.join(answers, on=keys, how="left", maintain_order="left")
            table = table.select(*keys, "forecast", "weight", "cold_start")
            task.gate(table, rows_with_this_key=pl.len().over(keys))
            yield table

    preview = _write(task.draft(), chunks())
    facts = pl.scan_parquet(task.draft(), glob=False).select(
        expected_units=(pl.col("forecast") * pl.col("weight")).sum(), cold_rows=pl.sum("cold_start")
    )
    return Summary(len(request), preview, facts.collect().row(0, named=True))


def bound(task: Task) -> Summary:
    forecaster, keys = Forecaster.load(task.workspace / TUNED_MODEL.path), _keys(task)
    request = pl.read_parquet(task.workspace / REQUEST, glob=False)
    levels = task.settings.forecast.levels

    def chunks() -> Iterator[pl.DataFrame]:
        for rows in _chunks(task, request):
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

    preview = _write(task.draft(), chunks())
    return Summary(
        len(request) * len(levels), preview, {"levels": ", ".join(f"{n:g}" for n in levels)}
    )


def _keys(task: Task) -> list[str]:
    return [*task.settings.modes, "date"]


def _request(task: Task, forecaster: Forecaster) -> pl.DataFrame:
    if task.settings.input.plan is None:
        rows = forecaster.offers()
    else:
        extracts = published_extracts(task.workspace)
        rows = read_plan(task.settings, extracts.layout, extracts.calendar).with_columns(weight=1.0)
        if "exposure" not in rows.columns and extracts.calendar.grain != "monthly":
            task.notice("The plan has no exposure, so each offer runs as long as it usually does.")
        if past := (rows["date"] <= extracts.months[-1]).sum():
            task.notice(f"{past:,} planned row(s) lie in months that the model was trained on.")
    if "promotion" not in rows.columns:
        rows = rows.with_columns(promotion=pl.lit(NO_PROMOTION))
    return rows


def _chunks(task: Task, rows: pl.DataFrame) -> Iterator[pl.DataFrame]:
    if rows.is_empty():
        yield rows
    for first in range(0, len(rows), CHUNK_ROWS):
        yield rows.slice(first, CHUNK_ROWS)
        task.listener.progress(min(first + CHUNK_ROWS, len(rows)), len(rows))


def _write(path: Path, chunks: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Write chunks as one Parquet file, and return its first rows."""
    tables = (chunk.to_arrow() for chunk in chunks)
    first = next(tables)
    with pq.ParquetWriter(path, first.schema, compression="zstd") as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
    return pl.read_parquet(path, n_rows=100, glob=False)


FORECASTS = Stage(
    "forecasts", (TUNED_MODEL.name,), "forecasts", "outputs/forecasts.parquet", forecast
)
INTERVALS = Stage(
    "intervals",
    (FORECASTS.name, TUNED_MODEL.name),
    "intervals",
    "outputs/intervals.parquet",
    bound,
)
