"""What the pipeline needs from one file of sales, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.tables import list_rows


@dataclass(frozen=True)
class Source(ABC):
    path: Path

    @abstractmethod
    def blocks(self) -> Iterator[pl.DataFrame]:
        """Yield the file's lines in the standard columns, a bounded number at a time."""

    @abstractmethod
    def columns(self) -> dict[str, str]:
        """Say where each standard column comes from."""

    @abstractmethod
    def dates(self) -> pl.Series:
        """Return the distinct dates of the lines, as cheaply as the format allows."""

    @abstractmethod
    def fingerprint(self) -> str:
        """Digest everything that the lines depend on."""

    def with_labels(self, lines: pl.DataFrame) -> pl.DataFrame:
        """Add the labels that stand outside the file."""
        return lines


def refuse_lines(path: Path, faulty: pl.DataFrame, fault: str, fix: str) -> None:
    """Raise if there are `faulty` lines, showing the first few."""
    if not faulty.is_empty():
        shown = faulty.head(3).with_columns(pl.col(pl.String).str.slice(0, 80))
        raise InputError(f"{path}: {len(faulty):,} line(s) {fault}:\n{list_rows(shown)}\n{fix}")
