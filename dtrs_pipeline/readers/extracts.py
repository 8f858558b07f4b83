"""Source files parsed once into monthly tallies, and the ledger of what they hold."""

from collections.abc import Iterator
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa

from dtrs_model import InputError
from dtrs_model.arrays import distinct
from dtrs_model.files import replacing
from dtrs_model.panel.layout import NO_PROMOTION, Layout
from dtrs_model.panel.tally import codes_of, day_numbers, tally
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
    ledgers = on_workers(partial(_ledger, cache, settings), sources, settings.forecast.n_jobs)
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
    return pa.concat_tables(tallies[first:end] for first, end in runs).combine_chunks()


def part_columns(path: Path) -> frozenset[str]:
    return frozenset(_mapped(path).schema.names) - {"days", "lines"}


def _mapped(path: Path) -> pa.ipc.RecordBatchFileReader:
    return pa.ipc.open_file(pa.memory_map(str(path)))


def _ledger(cache: Path, settings: Settings, source: Source) -> pl.DataFrame:
    try:
        folder = cache / digest(READER_VERSION, source.fingerprint())
        ledger = _kept_ledger(folder)
        return _parse(source, folder, settings) if ledger is None else ledger
    except PermissionError as error:
        raise InputError(f"No permission to use {error.filename}.") from error


def _kept_ledger(folder: Path) -> pl.DataFrame | None:
    try:
        ledger = pl.read_parquet(folder / "ledger.parquet", glob=False)
        parts = ledger.select("part", "digest").unique().iter_rows()
        return ledger if all(file_digest(folder.parent / p) == d for p, d in parts) else None
    except (OSError, pl.exceptions.PolarsError):
        return None


def _parse(source: Source, folder: Path, settings: Settings) -> pl.DataFrame:
    # Another worker may be parsing the same content, so each file takes its place in one step.
    entries = []
    for number, lines in enumerate(filter(len, source.blocks())):
        layout = Layout.of(lines.column_names, settings.context_modes)
        tallies = source.with_labels(tally(lines, layout))
        part = folder / f"{number}.arrow"
        with replacing(part) as draft, pa.ipc.new_file(str(draft), tallies.schema) as writer:
            writer.write_table(tallies)
        place = {"part": f"{folder.name}/{part.name}", "digest": file_digest(part)}
        entries.append(pl.DataFrame(_totals(lines) | place))
    if not entries:
        raise InputError(f"{source.path} has a header but no rows. Restore or remove it.")
    ledger = pl.concat(entries)
    # Written last: its presence marks the parse as whole.
    with replacing(folder / "ledger.parquet") as draft:
        ledger.write_parquet(draft)
    return ledger


def _totals(lines: pa.Table) -> dict[str, pl.Series]:
    """Count the lines themselves, so that the panel can be reconciled with the file."""
    day, days = day_numbers(lines)
    promotion, names = np.zeros_like(day), pa.array([NO_PROMOTION])
    if "promotion" in lines.column_names:
        promotion, names = codes_of(lines["promotion"])
    keys, group = distinct([day, promotion], [len(days), len(names)])
    return {
        "date": pl.Series(days[keys // len(names)]),
        "promotion": pl.Series(names.take(keys % len(names))),
        "lines": pl.Series(np.bincount(group)),
        "units": pl.Series(np.bincount(group, lines["units"].to_numpy())),
    }
