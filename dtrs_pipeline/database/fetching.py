"""The workspace's copy of the sales in a database, with a Parquet file for each month.

The readers take that folder like any other. A month is fetched again only if its count of rows or
the sum of their checksums has changed. One transaction sees both, so the copy is of one moment.
"""

import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl
import pyarrow.parquet as pq
from pydantic import BaseModel, ValidationError

from dtrs_model import InputError
from dtrs_model.api.common import Progress, ignore_progress
from dtrs_pipeline.database.connection import BATCH_ROWS
from dtrs_pipeline.database.drivers import connect
from dtrs_pipeline.database.selection import CHECKSUM, KEY, ROWS, Selection, file_for
from dtrs_pipeline.readers.tables.ahead import ahead
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.files import digest, file_digest, is_intact, write_atomically

INDEX, DRAFTS = ".index.json", ".drafts"


class Index(BaseModel):
    """For each file of the copy: its rows, their checksum, and its digest. It is only a cache."""

    basis: str = ""
    files: dict[str, tuple[int, int, str]] = {}


@dataclass
class Sums:
    rows: int = 0
    checksum: int = 0
    keys: set[object] = field(default_factory=set)


def column_mapping(settings: Settings) -> dict[str, str]:
    assert settings.input.database is not None
    with connect(settings.input.database) as connection:
        return Selection(connection, settings).roles[1]


def fetch(settings: Settings, progress: Progress = ignore_progress) -> str:
    """Bring the copy in `input.data` up to date, and say what that took."""
    folder, address = settings.input.data, settings.input.database
    assert folder is not None
    assert address is not None
    drafts, before = folder.with_name(DRAFTS), _index(folder.with_name(INDEX))
    shutil.rmtree(drafts, ignore_errors=True)
    drafts.mkdir(parents=True)
    try:
        with connect(address) as connection:
            selection = Selection(connection, settings)
            index = Index(basis=digest(folder.name, selection.key, selection.reading.columns))
            rows, total = selection.batches(), 0
            if index.basis == before.basis:
                now = _add({}, selection.checksums())
                index.files = _unchanged(folder, before, now)
                due = [sums for name, sums in now.items() if name not in index.files]
                keys, total = [k for sums in due for k in sums.keys], sum(s.rows for s in due)
                rows = selection.batches(keys) if index.files else rows
            fetched = _write(_gathered(rows), drafts, lambda done: progress(done, total))
        if not (fetched or index.files):
            raise InputError(f"{selection.title} has no rows. Run again once it is loaded.")
        for name, sums in fetched.items():
            index.files[name] = (sums.rows, sums.checksum, file_digest(drafts / name))
        _put_in_place(drafts, folder, index)
    finally:
        shutil.rmtree(drafts, ignore_errors=True)
    names = sorted(Path(name).stem for name in fetched)
    which = ", ".join(names) if len(names) < 4 else f"{names[0]} to {names[-1]}"
    count = sum(sums.rows for sums in fetched.values())
    return f"Fetched {count:,} row(s), of {which}." if names else "No row has changed."


def _index(path: Path) -> Index:
    try:
        return Index.model_validate_json(path.read_bytes())
    except (OSError, ValidationError):
        return Index()


def _unchanged(
    folder: Path, before: Index, now: dict[str, Sums]
) -> dict[str, tuple[int, int, str]]:
    return {
        name: (rows, checksum, content)
        for name, (rows, checksum, content) in before.files.items()
        if name in now
        and (now[name].rows, now[name].checksum) == (rows, checksum)
        and is_intact(folder / name, content)
    }


def _add(files: dict[str, Sums], by_key: pl.DataFrame) -> dict[str, Sums]:
    for key, rows, checksum in by_key[KEY, ROWS, CHECKSUM].iter_rows():
        sums = files.setdefault(file_for(key), Sums())
        sums.rows, sums.checksum = sums.rows + rows, sums.checksum + checksum
        sums.keys.add(key)
    return files


def _gathered(batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Rows come in any order, so small batches would give each month tiny row groups."""
    held: list[pl.DataFrame] = []
    for batch in batches:
        held.append(batch)
        if sum(map(len, held)) >= BATCH_ROWS:
            yield pl.concat(held, how="vertical_relaxed")
            held = []
    if sum(map(len, held)):
        yield pl.concat(held, how="vertical_relaxed")


def _by_file(rows: pl.DataFrame) -> tuple[pl.DataFrame, dict[str, pl.DataFrame]]:
    figures = pl.len().alias(ROWS), pl.col(CHECKSUM).cast(pl.Int64).sum()
    by_key = rows.group_by(KEY).agg(figures)
    names = sorted(set(files := list(map(file_for, by_key[KEY]))))
    place = pl.col(KEY).replace_strict(by_key[KEY], pl.Series(files, dtype=pl.Enum(names)))
    parts = rows.drop(CHECKSUM).with_columns(
        place if len(names) > 1 else pl.lit(names[0]).alias(KEY)
    )
    found = parts.partition_by(KEY, as_dict=True, include_key=False)
    return by_key, {str(name): part for (name,), part in found.items()}


def _write(
    batches: Iterable[pl.DataFrame], folder: Path, tell: Callable[[int], None]
) -> dict[str, Sums]:
    files: dict[str, Sums] = {}
    writers: dict[str, pq.ParquetWriter] = {}
    with ExitStack() as stack:
        for _, (by_key, parts) in ahead(_by_file, batches, depth=2):
            for name, part in parts.items():
                table = part.to_arrow()
                if name not in writers:
                    writers[name] = pq.ParquetWriter(folder / name, table.schema)
                    stack.enter_context(writers[name])
                writers[name].write_table(table)
            tell(sum(sums.rows for sums in _add(files, by_key).values()))
    return files


def _put_in_place(drafts: Path, folder: Path, index: Index) -> None:
    """If this is cut off, the digests in the old index tell which files to fetch again."""
    folder.mkdir(exist_ok=True)
    for path in drafts.iterdir():
        path.replace(folder / path.name)
    for path in folder.iterdir():
        if path.name not in index.files:
            path.unlink()
    for other in folder.parent.iterdir():
        if other.is_dir() and other not in (folder, drafts):
            shutil.rmtree(other)
    write_atomically(folder.with_name(INDEX), index.model_dump_json())
