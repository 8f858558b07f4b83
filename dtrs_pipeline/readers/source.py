"""What the pipeline needs from one file of sales, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import pyarrow as pa

from dtrs_model import InputError
from dtrs_model.tables import list_rows


@dataclass(frozen=True)
class Block:
    """Some lines of a file.

    Attributes:
        tallies: Their sums by month, earliest month first. See `dtrs_model.panel.tally`.
        totals: Their `lines` and `units` by date and promotion. These are counted from the lines
            themselves, so that the panel can be reconciled with the file.
    """

    tallies: pa.Table
    totals: pl.DataFrame


@dataclass(frozen=True)
class Source(ABC):
    path: Path

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """Yield the lines in the standard columns, a bounded number at a time."""

    @abstractmethod
    def columns(self) -> dict[str, str]:
        """Say where each standard column comes from."""

    @abstractmethod
    def dates(self) -> pl.Series:
        """Return the distinct dates of the lines, as cheaply as the format allows."""

    @abstractmethod
    def fingerprint(self) -> str:
        """Digest everything that the lines depend on."""


def refuse_lines(path: Path, faulty: pl.DataFrame, fault: str, fix: str, count: int = 0) -> None:
    """Raise if there are `faulty` lines, showing the first few. They may be a part of `count`."""
    if not faulty.is_empty():
        shown = faulty.head(3).with_columns(pl.col(pl.String).str.slice(0, 80))
        count = count or len(faulty)
        raise InputError(f"{path}: {count:,} line(s) {fault}:\n{list_rows(shown)}\n{fix}")
