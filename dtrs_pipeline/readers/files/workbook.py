"""Excel workbooks, with every cell as text."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import fastexcel
import polars as pl

from dtrs_model import InputError
from dtrs_pipeline import limits
from dtrs_pipeline.readers.cells.ids import FAILED_CELL
from dtrs_pipeline.readers.files.grid import (
    BLOCK_CELLS,
    SAMPLE_ROWS,
    Cells,
    Grid,
    refuse_many_columns,
)
from dtrs_pipeline.readers.files.header_rows import Fit, find_header
from dtrs_pipeline.readers.files.workbook_size import (
    TooLargeError,
    refuse_many_cells,
    with_first_rows,
    with_sheets,
)
from dtrs_pipeline.readers.questions import Question, UnsureError
from dtrs_pipeline.workspace.files import stamp

ALL_SHEETS = "*"


class Workbook(Grid):
    """The one sheet that has the needed columns, or the `sheet` that is named."""

    def __init__(self, path: Path, sheet: str | None, fit: Fit) -> None:
        self.path, self.notes = path, []
        self._stored: dict[tuple[int, ...], set[str]] = {}
        self._only: tuple[str, ...] | None = None
        try:
            sheets = _sheets(path, stamp(path), None)
        except TooLargeError:
            # The sheets that are read may be small all the same, and their headers tell them.
            self._choose(_first_rows(path), sheet, fit)
            self._only = tuple(self.sheets)
            sheets = _sheets(path, stamp(path), self._only)
        self._choose(sheets, sheet, fit)

    def _choose(self, sheets: dict[str, pl.DataFrame], sheet: str | None, fit: Fit) -> None:
        path = self.path
        named = sheet in (None, ALL_SHEETS) or str(sheet).casefold() in map(str.casefold, sheets)
        if not named and len(sheets) > 1:
            self.objection = f"{path} has no sheet {sheet!r}, only {', '.join(sheets)}."
        sheets = {
            n: rows for n, rows in sheets.items() if n.casefold() == str(sheet).casefold()
        } or sheets
        found = {name: find_header(_head(rows), fit) for name, rows in sheets.items() if len(rows)}
        if not found:
            raise InputError(f"Cannot read {path}: it is empty. Restore or remove it.")
        fitting = [name for name, header in found.items() if header.score >= 1]
        best = max(found.values(), key=lambda header: header.score)
        # Sheets with the same header are parts of one table, whatever its names.
        names = fitting or [name for name in found if found[name].names == best.names]
        if len(names) > 1 and sheet != ALL_SHEETS:
            choices = {name: f"{len(sheets[name]):,} rows" for name in names}
            if all(found[name].names == found[names[0]].names for name in names):
                choices = {ALL_SHEETS: "all of them"} | choices
            raise UnsureError(
                f"{path} has {len(names)} sheets that could be meant: {', '.join(names)}.",
                Question("reading.sheet", "Which sheet is to be read?", choices),
            )
        self.sheets = {name: (sheets[name], found[name].last) for name in names}
        self.header, *others = (found[name].names for name in names)
        self.titles = found[names[0]].titles
        if any(other != self.header for other in others):
            raise InputError(f"{path}: the sheets {', '.join(names)} must have the same headers.")
        if len(found) > len(names):
            unread = ", ".join(name for name in found if name not in names)
            self.notes.append(
                f"Of the workbook's sheets, only {', '.join(names)} is read, and not {unread}."
            )

    def blocks(self, needed: Sequence[int], counts: Sequence[int] = ()) -> Iterator[Cells]:
        for rows, place in self.sheets.values():
            below = rows.with_row_index("line", 1)[place + 1 :]
            yield from map(Cells, below.iter_slices(BLOCK_CELLS // rows.width))

    def sample(self) -> pl.DataFrame:
        rows, place = next(iter(self.sheets.values()))
        return rows[: place + 1 + SAMPLE_ROWS].with_row_index("line", 1)[place + 1 :]

    def stored_as(self, columns: Sequence[int]) -> set[str]:
        if (key := tuple(columns)) not in self._stored:
            self._stored[key] = set().union(*(self._kinds(name, key) for name in self.sheets))
        return self._stored[key]

    def _kinds(self, name: str, columns: tuple[int, ...]) -> set[str]:
        below = {"header_row": None, "skip_rows": self.sheets[name][1] + 1}
        options: dict[str, Any] = below | {"schema_sample_rows": None, "dtype_coercion": "strict"}
        try:
            book = fastexcel.read_excel(with_sheets(self.path, self._only))
            # Places count from the first column with a cell, but are asked for from column A.
            present = book.load_sheet(name, header_row=None, n_rows=0).available_columns()
            own = [present[place].absolute_index for place in columns]
            kinds = book.load_sheet(name, use_columns=own, **options).to_polars().dtypes
        except fastexcel.UnsupportedColumnTypeCombinationError:
            return {"text", "numbers"}
        return {"numbers" if kind.is_numeric() else "text" for kind in kinds}


def _head(rows: pl.DataFrame) -> list[list[str]]:
    return [[(cell or "").strip() for cell in row] for row in rows[: limits.TITLE_LINES].rows()]


# A run opens each file for its header, its dates and its rows.
@lru_cache(maxsize=2)
def _sheets(path: Path, stamp: str, only: tuple[str, ...] | None) -> dict[str, pl.DataFrame]:
    with _explained(path):
        return _visible_sheets(path, with_sheets(path, only), only)


def _first_rows(path: Path) -> dict[str, pl.DataFrame]:
    with _explained(path):
        return _visible_sheets(path, with_first_rows(path), None)


def _visible_sheets(
    path: Path, content: bytes, only: tuple[str, ...] | None
) -> dict[str, pl.DataFrame]:
    refuse_many_cells(path, content)
    sheets = {}
    # From bytes, so that the content decides the format, and not the name.
    book = fastexcel.read_excel(content)
    for name in only or book.sheet_names:
        sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
        refuse_many_columns(path, sheet.width)
        if sheet.visible == "visible":
            sheets[name] = _cells(sheet)
    return sheets


def _cells(sheet: fastexcel.ExcelSheet) -> pl.DataFrame:
    """Name the columns by place, and keep cells such as #N/A from passing as empty."""
    batch, errors = sheet.to_arrow_with_errors()
    columns = [pl.Series(str(place), column) for place, column in enumerate(batch.columns)]
    failed: dict[int, list[int]] = {}
    for error in errors.errors if errors else ():
        row, place = error.offset_position
        failed.setdefault(place, []).append(row)
    for place, rows in failed.items():
        columns[place] = columns[place].scatter(rows, FAILED_CELL)
    return pl.DataFrame(columns)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    # A damaged file fails in many ways, and may make the library panic, which is no Exception.
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        cause = str(error).splitlines()[0] if str(error) else "it ends early"
        raise InputError(
            f"Cannot read the workbook {path}: {cause}. It may be damaged, or have a password. "
            "Save it again."
        ) from None
