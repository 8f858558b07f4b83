"""Values that stand outside a row: in a heading, or in the name of a folder or file."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from dtrs_pipeline.readers.cells.total_labels import NAMES_A_TOTAL
from dtrs_pipeline.readers.cells.words import plain
from dtrs_pipeline.readers.files.grid import Cells, Grid
from dtrs_pipeline.settings import Settings

HEADINGS, FILE_NAME = "(headings)", "(file name)"
_LABELLED = r"^([^\W\d][\w .]{1,24}?)\s*:\s+(.+)$"
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


class _Extended(Grid):
    """Another grid with further columns."""

    def __init__(self, grid: Grid, names: Sequence[str]) -> None:
        self.grid, self.path, self.header = grid, grid.path, [*grid.header, *names]
        self.notes, self.usual_decimal, self.objection = (
            grid.notes,
            grid.usual_decimal,
            grid.objection,
        )
        self.width, self.titles, self.typed = len(grid.header), grid.titles, grid.typed

    def stored_as(self, columns: Sequence[int]) -> set[str]:
        own = [place for place in columns if place < self.width]
        return self.grid.stored_as(own) if own else {"text"}


def partition_values(path: Path, settings: Settings) -> dict[str, str | None]:
    """Read the Hive-style folders above a file, such as `store=north/`, and its name if asked."""
    data = settings.input.data
    folders = path.relative_to(data).parts[:-1] if data and path.is_relative_to(data) else ()
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder[1:])
    values = {unquote(name): None if text == _NO_VALUE else unquote(text) for name, text in pairs}
    if FILE_NAME in settings.columns.values():
        values[FILE_NAME] = Path(path.name.removesuffix(".gz")).stem
    return values


class Partitioned(_Extended):
    """A file with the values of its folders as columns, unless it has those itself."""

    def __init__(self, grid: Grid, values: Mapping[str, str | None]) -> None:
        own = set(map(plain, grid.header))
        self.values = {name: value for name, value in values.items() if plain(name) not in own}
        super().__init__(grid, list(self.values))

    def blocks(self, needed: Sequence[int], counts: Sequence[int] = ()) -> Iterator[Cells]:
        for cells in self.grid.blocks([place for place in needed if place < self.width], counts):
            yield replace(cells, rows=self._with_values(cells.rows), tidy=False)

    def sample(self) -> pl.DataFrame:
        return self._with_values(self.grid.sample())

    def _with_values(self, rows: pl.DataFrame) -> pl.DataFrame:
        values = enumerate(self.values.values(), self.width)
        return rows.with_columns(pl.lit(each, pl.String).alias(str(n)) for n, each in values)


def with_headings(grid: Grid) -> Grid:
    """If the rows stand in groups under headings, the first included, make those a column."""
    if len(grid.header) < 2 or grid.typed:
        return grid
    cells = [
        [cell for cell in row[1:] if cell and cell.strip()] for row in grid.sample()[:6].rows()
    ]
    rows = [row for row in cells if any(re.search(r"\w", cell) for cell in row)]
    if not rows or len(rows[0]) != 1 or max(map(len, rows)) < 2:
        return grid
    texts = _lone_cells(grid.sample(), len(grid.header))[0].drop_nulls()
    labels = texts.str.extract(_LABELLED).unique(maintain_order=True)
    return Grouped(grid, [] if labels.null_count() or len(labels) > 3 else labels.to_list())


class Grouped(_Extended):
    """A report in groups. Headings such as `Store: North` make a column for each of `labels`."""

    def __init__(self, grid: Grid, labels: list[str]) -> None:
        super().__init__(grid, labels or [HEADINGS])
        self.labels = labels
        self.notes = [*grid.notes, "The rows stand in groups, and each takes the heading above it."]

    def blocks(self, needed: Sequence[int], counts: Sequence[int] = ()) -> Iterator[Cells]:
        above: dict[str, str | None] = {}
        for cells in self.grid.blocks(range(self.width)):
            yield replace(cells, rows=self._with_headings(cells.rows, above), tidy=False)
            self.notes[:] = dict.fromkeys([*self.notes, *self.grid.notes])

    def sample(self) -> pl.DataFrame:
        return self._with_headings(self.grid.sample(), {})

    def _with_headings(self, rows: pl.DataFrame, above: dict[str, str | None]) -> pl.DataFrame:
        headings, totals = _lone_cells(rows, self.width)
        label, value = (headings.str.extract(_LABELLED, group) for group in (1, 2))
        columns = [value.set(label.ne_missing(each), None) for each in self.labels] or [headings]
        for place, column in enumerate(columns, self.width):
            filled = column.fill_null(strategy="forward").fill_null(
                pl.lit(above.get(str(place)), pl.String)
            )
            above[str(place)] = filled[-1] if len(filled) else above.get(str(place))
            # A group's total belongs to no group, and so cannot pass for one of its rows.
            rows = rows.with_columns(filled.set(totals, None).alias(str(place)))
        return rows.filter(headings.is_null())


def _lone_cells(rows: pl.DataFrame, width: int) -> tuple[pl.Series, pl.Series]:
    """Return each row's text if it has but one cell, and whether it is blank or a total."""
    cells = [pl.col(str(place)).str.strip_chars().replace("", None) for place in range(width)]
    first = pl.coalesce(cells)
    total = first.str.contains(NAMES_A_TOTAL).fill_null(True)
    lone = (pl.sum_horizontal(cell.is_not_null() for cell in cells) == 1) & first.str.contains(
        r"\w"
    )
    found = rows.select(heading=pl.when(lone).then(first), total=total)
    return found["heading"], found["total"]
