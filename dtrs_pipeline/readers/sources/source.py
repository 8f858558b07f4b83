"""What the pipeline needs from one file of sales, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import polars as pl
import pyarrow as pa

from dtrs_model.panel.calendar import MONTHS, Calendar
from dtrs_pipeline.readers.rejects import NO_REJECTS

# What browsers and copying tools add to the name of a file until it is whole.
UNFINISHED = (".part", ".partial", ".filepart", ".crdownload", ".tmp")


@dataclass(frozen=True)
class Block:
    """Some lines of a file.

    Attributes:
        tallies: Their sums by period, the earliest first. See `dtrs_model.panel.tally`.
        totals: Their `lines` and `units` by date and promotion. These are counted from the lines
            themselves, so that the panel can be reconciled with the file. `content` may
            add up a hash of each line.
        read: How many there are, blank ones aside.
        rejects: Those that could not be read. See `rejects.py`.
        notes: What the reader had to decide about the file.
    """

    tallies: pa.Table | None
    totals: pl.DataFrame | None
    read: int
    rejects: pl.DataFrame = field(default_factory=NO_REJECTS.clone)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Source(ABC):
    path: Path

    def files(self) -> tuple[Path, ...]:
        """Return the files that the lines depend on."""
        return (self.path,)

    def mapping(self) -> dict[str, str]:
        """Return the headers that stand for standard columns, as `[columns]` would name them."""
        return {}

    def last_date_due(self) -> date | None:
        """Return the date up to which the file claims to run, if its format makes a claim."""
        return None

    @abstractmethod
    def blocks(self, calendar: Calendar = MONTHS) -> Iterator[Block]:
        """Yield the lines in the standard columns, a bounded number at a time."""

    @abstractmethod
    def takings(self, first: date) -> Iterator[pl.DataFrame]:
        """Yield lines with `product`, `date`, `units` and `revenue`, if the file has any money.

        Lines before `first` may be left out, and so may those whose money cannot be read.
        """

    @abstractmethod
    def columns(self) -> dict[str, str]:
        """Say where each standard column comes from."""

    @abstractmethod
    def dates(self) -> pl.Series:
        """Return the distinct dates of the lines, as cheaply as the format allows."""

    @abstractmethod
    def fingerprint(self) -> str:
        """Digest everything that the lines depend on."""
