"""The workspace's copy of the sales in a database, with a Parquet file for each month.

The readers take that folder like any other. A month is fetched again only if its count of rows or
the sum of their checksums has changed. One transaction sees both, so the copy is of one moment.
"""

import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow.parquet as pq
from pydantic import RootModel, ValidationError

from dtrs_model import InputError
from dtrs_model.common.workers import Progress, ignore_progress, in_background
from dtrs_pipeline.database.connection import BATCH_ROWS
from dtrs_pipeline.database.drivers import connect
from dtrs_pipeline.database.selection import KEY, Selection, file_for
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.files import digest, file_digest, is_intact, write_atomically

INDEX, DRAFTS = ".index.json", ".drafts"


class Index(RootModel[dict[str, tuple[str, str]]]):
    """For each file of the copy, digests of its rows' checksums and of its bytes. It is a cache."""


def column_mapping(settings: Settings) -> dict[str, str]:
    assert settings.input.database is not None
    with connect(settings.input.database) as connection:
        return Selection(connection, settings).roles[1]


def fetch(settings: Settings, progress: Progress = ignore_progress) -> str:
    """Bring the copy in `input.data` up to date, and say what that took."""
    folder, address = settings.input.data, settings.input.database
    assert folder is not None
    assert address is not None
    drafts = folder.with_name(DRAFTS)
    shutil.rmtree(drafts, ignore_errors=True)
    drafts.mkdir(parents=True)
    try:
        with connect(address) as connection:
            selection, by_file = Selection(connection, settings), dict[str, list[Any]]()
            for key, *figures in sorted(selection.checksums(), key=str):
                by_file.setdefault(file_for(key), []).append((key, *figures))
            if not by_file:
                raise InputError(f"{selection.title} has no rows. Run again once it is loaded.")
            how = selection.reading.columns, settings.reading.encoding
            now = {name: digest(how, by_file[name]) for name in by_file}
            kept = _unchanged(folder, now)
            due = [each for name in by_file if name not in kept for each in by_file[name]]
            rows = selection.batches([key for key, *_ in due] if kept else None)
            count = sum(count for _, count, _ in due)
            _write(rows, selection.key_column, drafts, lambda done: progress(done, count))
        fetched = {
            path.name: (now.get(path.name, ""), file_digest(path)) for path in drafts.iterdir()
        }
        _put_in_place(drafts, folder, Index(kept | fetched))
    finally:
        shutil.rmtree(drafts, ignore_errors=True)
    names = sorted(Path(name).stem for name in fetched)
    which = ", ".join(names) if len(names) < 4 else f"{names[0]} to {names[-1]}"
    return f"Fetched {count:,} row(s), of {which}." if names else "No row is new or changed."


def _unchanged(folder: Path, now: dict[str, str]) -> dict[str, tuple[str, str]]:
    try:
        before = Index.model_validate_json(folder.with_name(INDEX).read_bytes()).root
    except (OSError, ValidationError):
        return {}
    return {
        name: (checksums, content)
        for name, (checksums, content) in before.items()
        if now.get(name) == checksums and is_intact(folder / name, content)
    }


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


def _by_file(rows: pl.DataFrame, key: str) -> Iterator[tuple[str, pl.DataFrame]]:
    files = list(map(file_for, keys := rows[key].unique()))
    if len(set(files)) == 1:
        yield files[0], rows.drop(KEY, strict=False)
        return
    names = pl.Series(files, dtype=pl.Enum(sorted(set(files))))
    placed = rows.with_columns(pl.col(key).replace_strict(keys, names).alias(KEY))
    for (name,), part in placed.partition_by(KEY, as_dict=True, include_key=False).items():
        yield str(name), part


def _write(
    batches: Iterable[pl.DataFrame], key: str, folder: Path, tell: Callable[[int], None]
) -> None:
    writers: dict[str, pq.ParquetWriter] = {}
    done = 0

    def write(rows: pl.DataFrame) -> None:
        nonlocal done
        for name, part in _by_file(rows, key):
            table = part.to_arrow()
            if name not in writers:
                writer = pq.ParquetWriter(folder / name, table.schema, write_statistics=False)
                writers[name] = files.enter_context(writer)
            writers[name].write_table(table)
        tell(done := done + len(rows))

    with ExitStack() as files, in_background(write) as hand_over:
        for rows in _gathered(batches):
            hand_over(rows)


def _put_in_place(drafts: Path, folder: Path, index: Index) -> None:
    """If this is cut off, the digests in the old index tell which files to fetch again."""
    folder.mkdir(exist_ok=True)
    for path in drafts.iterdir():
        path.replace(folder / path.name)
    for path in folder.iterdir():
        if path.name not in index.root:
            path.unlink()
    for other in folder.parent.iterdir():
        if other.is_dir() and other not in (folder, drafts):
            shutil.rmtree(other)
    write_atomically(folder.with_name(INDEX), index.model_dump_json())
