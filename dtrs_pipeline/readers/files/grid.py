"""A file as a header and rows of cells, before any cell has a meaning."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_pipeline import limits
from dtrs_pipeline.readers.rejects import NO_REJECTS
from dtrs_pipeline.settings import DecimalMark

BLOCK_CELLS = 4_000_000
SAMPLE_ROWS = 3_000


@dataclass(frozen=True)
class Cells:
    """Some rows, with their `line` and a column for each place in the header: "0", "1" and so on.

    Attributes:
        tidy: Whether the cells are known to hold nothing that an id would need cleaning of.
        cut: The line of the last row, if the file ends within it.
    """

    rows: pl.DataFrame
    rejects: pl.DataFrame = field(default_factory=NO_REJECTS.clone)
    tidy: bool = False
    cut: int | None = None


class Grid(ABC):
    """`usual_decimal` is the decimal mark that the format suggests, if it suggests one."""

    path: Path
    header: list[str]
    notes: list[str]
    usual_decimal: DecimalMark | None = "."
    # Why the file does not suit the settings, which are meant for the sales.
    objection: str | None = None
    # Whether the cells keep their types, and so cannot be headings or remarks.
    typed = False
    # The text above the header.
    titles = ""

    @abstractmethod
    def blocks(self, needed: Sequence[int], counts: Sequence[int] = ()) -> Iterator[Cells]:
        """Yield the rows below the header, with every column or, if `typed`, the `needed` ones.

        Those among `counts` may come as integers, where every cell is a plain one.
        """

    @abstractmethod
    def sample(self) -> pl.DataFrame:
        """Return the first rows, up to about `SAMPLE_ROWS`, laid out as those of `Cells`."""

    def stored_as(self, columns: Sequence[int]) -> set[str]:
        """Say how the cells of columns that come as text were stored: "text", "numbers" or both."""
        return {"text"}


def refuse_many_columns(path: Path, count: int) -> None:
    if count > limits.COLUMNS:
        raise InputError(
            f"{path} has {count:,} columns, and the limit is {limits.COLUMNS:,}. "
            "Drop those that are not needed, or give a row for each date."
        )
