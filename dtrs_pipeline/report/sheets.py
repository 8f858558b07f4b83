"""Tables as Excel sheets, written a row at a time. Users' text never becomes a formula."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import cache, partial
from pathlib import Path
from typing import Any, Self

# Excel's limit, less the header.
SHEET_ROWS = 2**20 - 1
# Excel's formats for text and for a date.
TEXT = "@"
DAY = "yyyy-mm-dd"


@dataclass(frozen=True)
class SheetColumn:
    """`form` is an Excel number format. `choices` are offered in a list."""

    title: str
    form: str = "General"
    width: int = 16
    choices: Sequence[str] = ()


@dataclass(frozen=True)
class Sum:
    """A formula that adds up the next `cells` of its row, and its present `value`."""

    cells: int
    value: float


class Book:
    """An xlsx file that is being written. `written` has the name and the rows of each sheet."""

    def __init__(self, path: Path, properties: Mapping[str, str] = {}) -> None:
        from xlsxwriter import Workbook

        options = {"constant_memory": True, "tmpdir": path.parent, "nan_inf_to_errors": True}
        # A sheet of more than 2 GB needs it. Smaller files come out the same.
        options["use_zip64"] = True
        self.book = Workbook(path, options)
        self.written: dict[str, int] = {}
        # A fixed date, so that equal tables give equal bytes.
        self.book.set_properties({"created": datetime(2000, 1, 1)})
        for name, text in properties.items():
            self.book.set_custom_property(name, text)
        self.style = cache(lambda **properties: self.book.add_format(properties))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.book.close()

    def add(
        self,
        title: str,
        columns: Sequence[SheetColumn],
        rows: Iterable[Sequence[Any]],
        frozen: int = 0,
    ) -> None:
        """Write `rows` on as many sheets as it takes. The first `frozen` columns stay in view."""
        from xlsxwriter.utility import xl_range

        sheet = self._sheet(title, columns, frozen)
        styles = [self.style(num_format=column.form) for column in columns]
        text, day = (self.style(num_format=form, align="left") for form in (TEXT, DAY))
        for number, row in enumerate(rows):
            page, place = divmod(number, SHEET_ROWS)
            if page > 0 and place == 0:
                sheet.autofilter(0, 0, SHEET_ROWS, len(columns) - 1)
                sheet = self._sheet(f"{title} {page + 1}", columns, frozen)
            line = place + 1  # Line 0 is the header.
            self.written[sheet.name] = line
            for at, value in enumerate(row):
                if isinstance(value, str):
                    sheet.write_string(line, at, value, text)
                elif isinstance(value, date):
                    sheet.write_datetime(line, at, value, day)
                elif isinstance(value, Sum):
                    cells = xl_range(line, at + 1, line, at + value.cells)
                    sheet.write_formula(line, at, f"=SUM({cells})", styles[at], value.value)
                elif value is not None:
                    sheet.write(line, at, value, styles[at])
        sheet.autofilter(0, 0, self.written[sheet.name], len(columns) - 1)

    def add_text(self, title: str, paragraphs: Sequence[tuple[str, str]]) -> None:
        """Write a sheet of prose: each of `paragraphs` is a heading and its text."""
        sheet = self.book.add_worksheet(title)
        sheet.set_column(0, 0, 24, self.style(bold=True, valign="top", text_wrap=True))
        sheet.set_column(1, 1, 110, self.style(valign="top", text_wrap=True))
        for line, cells in enumerate(paragraphs):
            # The text wraps, so the row gets 15 points of height for each 105 letters.
            sheet.set_row(line, 15 * (len(cells[1]) // 105 + 1) + 4)
            for at, cell in enumerate(cells):
                sheet.write_string(line, at, cell)
        self.written[title] = len(paragraphs)

    def _sheet(self, name: str, columns: Sequence[SheetColumn], frozen: int) -> Any:
        """Start a sheet, with its header."""
        sheet = self.book.add_worksheet(name)
        self.written[name] = 0
        sheet.freeze_panes(1, frozen)
        heading = partial(self.style, bold=True, text_wrap=True, valign="top", bg_color="#DDE7F3")
        header_lines = max(math.ceil(len(column.title) / (column.width - 2)) for column in columns)
        sheet.set_row(0, 15 * header_lines + 3)
        for at, column in enumerate(columns):
            # Empty cells have the format too, so that an id which is typed in keeps its zeros.
            sheet.set_column(at, at, column.width, self.style(num_format=column.form))
            side = "left" if column.form in (TEXT, DAY, "General") else "right"
            sheet.write_string(0, at, column.title, heading(align=side))
            if column.choices:
                rule = {"validate": "list", "source": list(column.choices)}
                sheet.data_validation(1, at, SHEET_ROWS, at, rule)
        return sheet
