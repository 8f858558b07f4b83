"""Excel workbooks, with every cell as text."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import fastexcel
import polars as pl

from dtrs_model import InputError
from dtrs_pipeline import limits
from dtrs_pipeline.readers.tables.grid import (
    BLOCK_CELLS,
    Cells,
    Fit,
    Grid,
    header_row,
    refuse_many_columns,
)
from dtrs_pipeline.workspace.files import stamp

ALL_SHEETS = "*"
# A cell with a value, and its column and row. Those far to the right, or far down, are looked for.
_FAR_CELL = re.compile(rb' r="([A-Z]{2,3})\d+"[^>/]*>')
_CELL = re.compile(rb' r="[A-Z]+(\d+)"[^>/]*>')


class Workbook(Grid):
    """The one sheet that has the needed columns, or the `sheet` that is named."""

    def __init__(self, path: Path, sheet: str | None, fit: Fit) -> None:
        self.path, self.notes = path, []
        sheets = _sheets(path, stamp(path))
        if sheet in sheets:
            sheets = {sheet: sheets[sheet]}
        found = {name: header_row(_head(rows), fit) for name, rows in sheets.items() if len(rows)}
        if not found:
            raise InputError(f"Cannot read {path}: it is empty. Restore or remove it.")
        fitting = [name for name, (score, _) in found.items() if score >= 1]
        if len(fitting) > 1 and sheet != ALL_SHEETS:
            raise InputError(
                f"{path} has {len(fitting)} sheets that could be meant: {', '.join(fitting)}. Name "
                f'one, as in reading.sheet = "{fitting[0]}", or take all with "{ALL_SHEETS}".'
            )
        names = fitting or [max(found, key=found.__getitem__)]
        self.sheets = {name: (sheets[name], found[name][1]) for name in names}
        self.header, *others = (_head(rows)[place] for rows, place in self.sheets.values())
        if any(other != self.header for other in others):
            raise InputError(f"{path}: the sheets {', '.join(names)} must have the same headers.")
        if len(found) > len(names):
            self.notes.append(f"Of the workbook's sheets, only {', '.join(names)} is read.")

    def blocks(self, needed: Sequence[int], counts: Sequence[int] = ()) -> Iterator[Cells]:
        for rows, place in self.sheets.values():
            below = rows.with_row_index("line", 1)[place + 1 :]
            yield from map(Cells, below.iter_slices(BLOCK_CELLS // rows.width))

    def holds_numbers(self, column: int) -> bool:
        with _explained(self.path):
            book = fastexcel.read_excel(self.path.read_bytes())
            typed = (
                book.load_sheet(name, header_row=None, skip_rows=place + 1).to_polars()
                for name, (_, place) in self.sheets.items()
            )
            return any(rows.dtypes[column].is_numeric() for rows in typed)


def _head(rows: pl.DataFrame) -> list[list[str]]:
    return [[(cell or "").strip() for cell in row] for row in rows[: limits.TITLE_LINES].rows()]


# A run opens each file for its header, its dates and its rows.
@lru_cache(maxsize=2)
def _sheets(path: Path, stamp: str) -> dict[str, pl.DataFrame]:
    sheets = {}
    with _explained(path):
        if zipfile.is_zipfile(path):
            _refuse_huge(path)
        # From bytes, so that the content decides the format, and not the name.
        book = fastexcel.read_excel(path.read_bytes())
        for name in book.sheet_names:
            sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
            refuse_many_columns(path, sheet.width)
            if sheet.visible == "visible":
                rows = sheet.to_polars()
                sheets[name] = rows.rename({old: str(n) for n, old in enumerate(rows.columns)})
    return sheets


def _refuse_huge(path: Path) -> None:
    """Measure before loading. A sheet is held whole, up to its farthest cell."""
    advice = "Save the sheet as CSV."
    with zipfile.ZipFile(path) as archive:
        if (size := sum(part.file_size for part in archive.infolist())) > limits.WORKBOOK_BYTES:
            raise InputError(
                f"{path} unpacks to {size:,} bytes, and the limit is {limits.WORKBOOK_BYTES:,}. "
                f"{advice}"
            )
        if not any(name.startswith(("xl/", "content.xml")) for name in archive.namelist()):
            raise InputError(f"{path} is a zip archive, not a workbook. Unpack it first.")
        cells = 0
        for part in archive.infolist():
            # Reading to the end also proves the stated size, by the checksum.
            with archive.open(part) as file:
                rows, columns, xml = 0, 26, b""
                while more := file.read(2**23):
                    xml = xml[-200:] + more
                    columns = max([columns, *map(_column_number, set(_FAR_CELL.findall(xml)))])
                    end = xml.rfind(b"v>")
                    rows = max([rows, *map(int, _CELL.findall(xml[max(end - 2**16, 0) :]))])
            refuse_many_columns(path, columns)
            cells += rows * columns
    if cells > limits.WORKBOOK_CELLS:
        raise InputError(
            f"{path} spans {cells:,} cells, and the limit is {limits.WORKBOOK_CELLS:,}. Clear any "
            f"stray cells far from the table. {advice}"
        )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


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
