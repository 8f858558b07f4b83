"""Large tables, written a chunk at a time and summed up from their file."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import polars as pl
import pyarrow.parquet as pq

from dtrs_model.api.common import behind, streamed, value_of
from dtrs_pipeline.runner.summary import PREVIEW_ROWS, Summary

CHUNK_ROWS = 1_000_000


@contextmanager
def chunk_writer(path: Path) -> Iterator[Callable[[pl.DataFrame], None]]:
    """Yield a function that appends a chunk to a Parquet file, while the next is being made."""
    writer: pq.ParquetWriter | None = None

    def write(chunk: pl.DataFrame) -> None:
        nonlocal writer
        table = chunk.to_arrow()
        if writer is None:
            # Forecasts and bounds never repeat, so trying to code them only takes time.
            coded = chunk.select(
                pl.exclude("^(forecast|lift|(lower_|upper_|q)[0-9.]+|lower|upper)$")
            ).columns
            options = {"compression": "zstd", "use_dictionary": coded, "write_statistics": coded}
            writer = files.enter_context(pq.ParquetWriter(path, table.schema, **options))
        writer.write_table(table)

    with ExitStack() as files, behind(write) as hand_over:
        yield hand_over


def summary_of_file(path: Path, **facts: pl.Expr) -> Summary:
    table = pl.scan_parquet(path, glob=False)
    found = streamed(table.select(**facts)).row(0, named=True)
    return Summary(value_of(table, pl.len()), table.head(PREVIEW_ROWS).collect(), found)
