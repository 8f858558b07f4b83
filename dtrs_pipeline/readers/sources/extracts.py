"""Source files parsed once into tallies, and the ledger of what they hold."""

import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import polars as pl
import pyarrow as pa

from dtrs_model import InputError
from dtrs_model.common.files import replacing
from dtrs_model.common.workers import on_workers
from dtrs_model.panel.calendar import DAYS, MONTHS, Calendar
from dtrs_pipeline.readers.rejects import MOST_REJECTS, NO_REJECTS, refuse
from dtrs_pipeline.readers.sources.source import Source
from dtrs_pipeline.release import release
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.files import digest, file_digest, is_intact, stamp, write_atomically

# Part of each fingerprint. Manifests hold those, and know a renamed file by them.
FINGERPRINT_VERSION = 6


@dataclass(frozen=True)
class Parse:
    """A source's `ledger` of `lines` and `units` by `part`, date and promotion, and its rejects."""

    source: Source
    fingerprint: str
    ledger: pl.DataFrame
    read: int
    rejects: pl.DataFrame
    notes: list[str]


def parse_sources(sources: list[Source], cache: Path, settings: Settings) -> Iterator[Parse]:
    """Parse each source, unless `cache` holds an intact parse under its fingerprint."""
    return iter(
        on_workers(partial(_parsed, cache, tallied_by(settings)), sources, settings.forecast.n_jobs)
    )


def tallied_by(settings: Settings) -> Calendar:
    """Weeks are tallied by day, since only all files together show where they start."""
    return MONTHS if settings.forecast.period == "month" else DAYS


def fingerprint(source: Source, calendar: Calendar) -> str:
    try:
        return digest(FINGERPRINT_VERSION, source.fingerprint(), *["by day"] * (calendar == DAYS))
    except PermissionError as error:
        raise InputError(f"No permission to use {error.filename}.") from error
    except (BadZipFile, zlib.error, EOFError) as error:
        raise InputError(f"{source.path} is damaged ({error}). Copy it again.") from None


def read_part(path: Path, days: list[tuple[date, date]]) -> pa.Table:
    """Return a part's tallies within some spans of `days`. It is mapped, so no others are read."""
    tallies = read_whole_part(path)
    dates = tallies["date"].cast(pa.int32()).to_numpy()
    firsts, lasts = np.array(days, dtype="datetime64[D]").astype(np.int32).T
    runs = zip(dates.searchsorted(firsts), dates.searchsorted(lasts, "right"), strict=True)
    return pa.concat_tables(tallies[first:end] for first, end in runs)


def read_whole_part(path: Path) -> pa.Table:
    return _mapped(path).read_all()


def part_schema(path: Path) -> pa.Schema:
    return _mapped(path).schema


def _mapped(path: Path) -> pa.ipc.RecordBatchFileReader:
    return pa.ipc.open_file(pa.memory_map(str(path)))


def _parsed(cache: Path, calendar: Calendar, source: Source) -> Parse:
    stamps = list(map(stamp, source.files()))
    folder = cache / fingerprint(source, calendar)
    if kept := _kept(source, folder):
        return kept
    parse = _parse(source, calendar, folder)
    # Otherwise these lines would be kept under the fingerprint of other content.
    if stamps != list(map(stamp, source.files())):
        raise InputError(f"{source.path} changed while it was read. Run again once it is whole.")
    tables = {"ledger.parquet": parse.ledger}
    if len(parse.rejects):
        tables["rejects.parquet"] = parse.rejects
    files = {Path(part).name: each for part, each in parse.ledger["part", "digest"].iter_rows()}
    for name, table in tables.items():
        with replacing(folder / name) as draft:
            table.write_parquet(draft)
            files[name] = file_digest(draft)
    # Written last: its presence marks the parse as whole.
    facts = {"read": parse.read, "notes": parse.notes, "files": files, "release": release()}
    write_atomically(folder / "parse.json", json.dumps(facts))
    return parse


def _kept(source: Source, folder: Path) -> Parse | None:
    try:
        kept = json.loads((folder / "parse.json").read_bytes())
        read, notes, files = kept["read"], kept["notes"], kept["files"]
    except (OSError, ValueError, KeyError):
        return None
    if kept.get("release") != release():
        return None
    if not all(is_intact(folder / name, expected) for name, expected in files.items()):
        return None
    ledger, rejects = (
        pl.read_parquet(folder / name, glob=False) if name in files else NO_REJECTS
        for name in ("ledger.parquet", "rejects.parquet")
    )
    return Parse(source, folder.name, ledger, read, rejects, notes)


def _parse(source: Source, calendar: Calendar, folder: Path) -> Parse:
    # Another worker may be parsing the same content, so each file takes its place in one step.
    entries, read, rejects, notes = [], 0, NO_REJECTS, []
    for number, block in enumerate(source.blocks(calendar)):
        read, rejects = read + block.read, pl.concat([rejects, block.rejects])
        notes += [note for note in block.notes if note not in notes]
        if len(rejects) > MOST_REJECTS:
            refuse(source.path, rejects)
        if block.tallies is None or block.totals is None:
            continue
        part = folder / f"{number}.arrow"
        with replacing(part) as draft:
            with pa.ipc.new_file(str(draft), block.tallies.schema) as writer:
                writer.write_table(block.tallies)
            name, content = f"{folder.name}/{part.name}", file_digest(draft)
        entries.append(block.totals.with_columns(part=pl.lit(name), digest=pl.lit(content)))
    if not entries:
        refuse(source.path, rejects)
        raise InputError(f"{source.path} has a header but no rows. Restore or remove it.")
    return Parse(source, folder.name, pl.concat(entries), read, rejects.sort("line"), notes)
