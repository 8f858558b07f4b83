"""Source files parsed once into monthly tallies, and the ledger of what they hold."""

from collections.abc import Iterator
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa

from dtrs_model import InputError
from dtrs_model.files import replacing
from dtrs_model.workers import on_workers
from dtrs_pipeline.readers.source import Source
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.files import digest, file_digest

# Raise this when a reader's output changes, so that kept parses are not reused.
READER_VERSION = 1


def parse_sources(sources: list[Source], cache: Path, settings: Settings) -> Iterator[pl.DataFrame]:
    """Yield each source's ledger: its `lines` and `units` by `part`, date and promotion.

    A source is parsed only if `cache` holds no intact parse under its fingerprint.
    """
    data = settings.input.data
    ledgers = on_workers(partial(_ledger, cache), sources, settings.forecast.n_jobs)
    for source, ledger in zip(sources, ledgers, strict=True):
        name = source.path.relative_to(data if data and data.is_dir() else source.path.parent)
        yield ledger.insert_column(
            0, pl.repeat(name.as_posix(), len(ledger), eager=True).alias("source")
        )


def read_part(path: Path, months: list[date]) -> pa.Table:
    """Return a part's tallies of `months`. The file is mapped, so no other month is read."""
    tallies = _mapped(path).read_all()
    dates = tallies["date"].cast(pa.int32()).to_numpy()
    wanted = np.array(months, dtype="datetime64[D]").astype(np.int32)
    runs = zip(dates.searchsorted(wanted), dates.searchsorted(wanted, "right"), strict=True)
    return pa.concat_tables(tallies[first:end] for first, end in runs)


def part_columns(path: Path) -> frozenset[str]:
    return frozenset(_mapped(path).schema.names) - {"days", "lines"}


def _mapped(path: Path) -> pa.ipc.RecordBatchFileReader:
    return pa.ipc.open_file(pa.memory_map(str(path)))


def _ledger(cache: Path, source: Source) -> pl.DataFrame:
    try:
        folder = cache / digest(READER_VERSION, source.fingerprint())
        ledger = _kept_ledger(folder)
        return _parse(source, folder) if ledger is None else ledger
    except PermissionError as error:
        raise InputError(f"No permission to use {error.filename}.") from error


def _kept_ledger(folder: Path) -> pl.DataFrame | None:
    try:
        ledger = pl.read_parquet(folder / "ledger.parquet", glob=False)
        parts = ledger.select("part", "digest").unique().iter_rows()
        return ledger if all(file_digest(folder.parent / p) == d for p, d in parts) else None
    except (OSError, pl.exceptions.PolarsError):
        return None


def _parse(source: Source, folder: Path) -> pl.DataFrame:
    # Another worker may be parsing the same content, so each file takes its place in one step.
    entries = []
    for number, block in enumerate(source.blocks()):
        part = folder / f"{number}.arrow"
        with replacing(part) as draft, pa.ipc.new_file(str(draft), block.tallies.schema) as writer:
            writer.write_table(block.tallies)
        name, content = f"{folder.name}/{part.name}", file_digest(part)
        entries.append(block.totals.with_columns(part=pl.lit(name), digest=pl.lit(content)))
    if not entries:
        raise InputError(f"{source.path} has a header but no rows. Restore or remove it.")
    ledger = pl.concat(entries)
    # Written last: its presence marks the parse as whole.
    with replacing(folder / "ledger.parquet") as draft:
        ledger.write_parquet(draft)
    return ledger
