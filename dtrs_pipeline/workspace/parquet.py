"""Parquet files, written at once or from parts that any thread or worker has made.

Every table that users get is written here. Polars' writer may code a column's text in one row
group and not in the next, which fastparquet then reads as empty.

A part is an uncompressed Arrow file, so its rows are encoded only once, by the table's writer.
"""

from pathlib import Path
from typing import Self

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from dtrs_model.panel.modes import compacted, numbered_ids
from dtrs_model.panel.tally import coded

GROUP_ROWS = 250_000
# Numbers that repeat. Others gain nothing from a dictionary or from compression.
REPEATING = ("weight", "exposure", "level", "units", "seasonal_naive")
CODED_TEXT = pa.dictionary(pa.int32(), pa.string())


def write_parquet(table: pl.DataFrame, path: Path) -> None:
    """Write `table`. An `Enum` becomes plain text, and its unused members leave no trace."""
    rows = pa.table({column.name: _as_arrow(column) for column in table})
    with _open_writer(path, rows.schema) as writer:
        writer.write_table(rows, GROUP_ROWS)


def write_part(table: pl.DataFrame, path: Path) -> None:
    """Write `table` for a `PartsWriter` to take in."""
    rows = pa.table({column.name: _as_arrow_with_coded_text(column) for column in table})
    with pa.OSFile(str(path), "wb") as file, pa.ipc.new_file(file, rows.schema) as writer:
        writer.write_table(rows)


class PartsWriter:
    """Writes a Parquet file with one part in memory at a time. The first part sets the schema."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._writer: pq.ParquetWriter | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._writer is not None:
            self._writer.close()

    def append(self, part: Path) -> None:
        """Take in the rows of `part`, and delete it."""
        with pa.OSFile(str(part)) as file:
            rows = pa.ipc.open_file(file).read_all()
        part.unlink()
        if self._writer is None:
            self._writer = _open_writer(self._path, rows.schema)
        # PyArrow would write an empty row group.
        if rows.num_rows:
            self._writer.write_table(rows, GROUP_ROWS)


def _open_writer(path: Path, schema: pa.Schema) -> pq.ParquetWriter:
    repeating = [
        field.name
        for field in schema
        if field.name in REPEATING or not pa.types.is_floating(field.type)
    ]
    return pq.ParquetWriter(
        path,
        schema,
        compression={name: "zstd" if name in repeating else "none" for name in schema.names},
        use_dictionary=repeating,
        write_statistics=["store", "date"],
        # Readers would else give text as categories.
        store_schema=False,
    )


def _as_arrow(column: pl.Series) -> pa.Array:
    if column.dtype != pl.Enum:
        return column.to_arrow()
    if column.has_nulls():
        return compacted(column).to_arrow().cast(CODED_TEXT)
    names, places = numbered_ids(column)
    return coded(places, names.to_arrow().cast(pa.string()))


def _as_arrow_with_coded_text(column: pl.Series) -> pa.Array:
    """Parts must have one schema, whether each held its text as strings or as codes."""
    if column.dtype in (pl.String, pl.Categorical):
        return column.cast(pl.String).to_arrow().dictionary_encode().cast(CODED_TEXT)
    return _as_arrow(column)
