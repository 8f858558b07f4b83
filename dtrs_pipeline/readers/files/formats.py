"""A table's format is told from its first bytes, since names often lie."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_pipeline.readers.files.archives import ZipPath
from dtrs_pipeline.readers.files.delimited import Delimited
from dtrs_pipeline.readers.files.grid import SAMPLE_ROWS, Cells, Grid, refuse_many_columns
from dtrs_pipeline.readers.files.header_rows import Fit
from dtrs_pipeline.readers.files.text import GZIP, content_of, unpacked
from dtrs_pipeline.settings import ReadingSettings

# What a folder's tables are called. A file that is named by itself may be called anything.
SUFFIXES = (".csv", ".tsv", ".tab", ".psv", ".parquet", ".xlsx", ".xlsm", ".xls")
PARQUET, WORKBOOKS = b"PAR1", (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
PARQUET_ROWS = 1_000_000


def suffix_of(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def is_text(path: Path) -> bool:
    with unpacked(path) as file:
        return not file.read(4).startswith((PARQUET, *WORKBOOKS))


def open_grid(path: Path, reading: ReadingSettings, fit: Fit) -> Grid:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    if is_text(path):
        return Delimited(path, reading.encoding, fit)
    with path.open("rb") as file:
        start = file.read(4)
    if start.startswith(GZIP):
        raise InputError(f"{path} is a workbook or Parquet file inside gzip. Unpack it first.")
    if start == PARQUET:
        return Parquet(path)
    from dtrs_pipeline.readers.files.workbook import Workbook

    return Workbook(path, reading.sheet, fit)


class Parquet(Grid):
    """Its cells keep their types. Its lines are its rows, counted from 1."""

    typed = True

    def __init__(self, path: Path) -> None:
        self.path, self.notes = path, []
        with self._explained():
            self.content = content_of(path) if isinstance(path, ZipPath) else path
            self.header = pl.scan_parquet(self.content, glob=False).collect_schema().names()
        refuse_many_columns(path, len(self.header))

    def blocks(self, needed: Sequence[int], counts: Sequence[int] = ()) -> Iterator[Cells]:
        with self._explained():
            columns = (pl.nth(place).alias(str(place)) for place in dict.fromkeys(needed))
            rows = pl.scan_parquet(self.content, glob=False).select(columns)
            for place, kind in rows.collect_schema().items():
                if kind.is_nested() or kind == pl.Binary:
                    raise InputError(
                        f"{self.path}: the column {self.header[int(place)]} holds {kind}. "
                        "Give one value per cell."
                    )
            size = max(4 * PARQUET_ROWS // max(len(needed), 4), 1)
            yield from map(Cells, rows.with_row_index("line", 1).collect_batches(chunk_size=size))

    def sample(self) -> pl.DataFrame:
        with self._explained():
            rows = pl.scan_parquet(self.content, glob=False).head(SAMPLE_ROWS).collect()
        return rows.rename(
            {name: str(place) for place, name in enumerate(self.header)}
        ).with_row_index("line", 1)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            cause = str(error).splitlines()[0]
            raise InputError(f"Cannot read {self.path}: {cause}. Copy it again.") from None
