"""Source files parsed once into Parquet, and the ledger of what they hold."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.panel.layout import NO_PROMOTION
from dtrs_pipeline.readers.source import Source
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.files import digest, file_digest

# Raise this when a reader's output changes, so that kept parses are not reused.
READER_VERSION = 1
# Small enough that reading one month skips most of a year's part.
ROW_GROUP = 65_536


def parse_sources(sources: list[Source], cache: Path, settings: Settings) -> Iterator[pl.DataFrame]:
    """Yield each source's ledger: its `lines` and `units` by Parquet `part`, date and promotion.

    A source is parsed only if `cache` holds no intact parse under its fingerprint.
    """
    data = settings.input.data
    for source in sources:
        try:
            fingerprint = digest(READER_VERSION, source.fingerprint())
            folder = cache / fingerprint
            ledger = _kept_ledger(folder)
            if ledger is None:
                ledger = _parse(source, folder)
        except PermissionError as error:
            raise InputError(f"No permission to use {error.filename}.") from error
        name = source.path.relative_to(data if data and data.is_dir() else source.path.parent)
        yield ledger.select(pl.lit(name.as_posix()).alias("source"), pl.all())


def _kept_ledger(folder: Path) -> pl.DataFrame | None:
    try:
        ledger = pl.read_parquet(folder / "ledger.parquet", glob=False)
        parts = ledger.select("part", "digest").unique().iter_rows()
        return ledger if all(file_digest(folder.parent / p) == d for p, d in parts) else None
    except (OSError, pl.exceptions.PolarsError):
        return None


def _parse(source: Source, folder: Path) -> pl.DataFrame:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    entries = []
    for number, lines in enumerate(source.blocks()):
        part = folder / f"{number}.parquet"
        source.with_labels(lines).sort("date", maintain_order=True).write_parquet(
            part, row_group_size=ROW_GROUP
        )
        # Counted before any join, so that the panel can be reconciled with the file itself.
        promotion = pl.col("promotion") if "promotion" in lines.columns else pl.lit(NO_PROMOTION)
        totals = lines.group_by("date", promotion.alias("promotion")).agg(
            lines=pl.len().cast(pl.Int64), units=pl.sum("units")
        )
        place = {"part": f"{folder.name}/{part.name}", "digest": file_digest(part)}
        entries.append(totals.with_columns(**{k: pl.lit(v) for k, v in place.items()}))
    if not sum(map(len, entries)):
        raise InputError(f"{source.path} has a header but no rows. Restore or remove it.")
    ledger = pl.concat(entries).sort("part", "date", "promotion")
    # Written last: its presence marks the parse as whole.
    ledger.write_parquet(folder / "ledger.parquet")
    return ledger
