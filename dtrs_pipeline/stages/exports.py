"""Output tables as CSV and xlsx, in which users' text never becomes a formula."""

from datetime import date, datetime
from pathlib import Path
from typing import Any

import polars as pl

from dtrs_model import InputError
from dtrs_model.api.common import batches, value_of
from dtrs_pipeline import limits

FORMATS = ("csv", "xlsx", "parquet")
SHEET_ROWS = 2**20 - 1
# Spreadsheets run a cell of a CSV file that starts like this, unless an apostrophe comes first.
FORMULA = r"^([=+@\t\r-])"


def write_table(rows: pl.LazyFrame, path: Path, format_: str, title: str) -> None:
    """Write one of the `FORMATS`. `title` names the table, and its sheets."""
    if not fits(rows, format_):
        raise InputError(
            f"{title} has {value_of(rows, pl.len()):,} rows, and the limit for xlsx is "
            f"{limits.XLSX_ROWS:,}. Ask for csv instead. The model is kept."
        )
    if format_ == "parquet":
        rows.sink_parquet(path)
    elif format_ == "csv":
        # The mark tells Excel that the text is UTF-8.
        without_formulas(rows).sink_csv(path, include_bom=True)
    else:
        _write_workbook(rows, path, title)


def fits(rows: pl.LazyFrame, format_: str) -> bool:
    return format_ != "xlsx" or value_of(rows, pl.len()) <= limits.XLSX_ROWS


def without_formulas(rows: pl.LazyFrame) -> pl.LazyFrame:
    return rows.with_columns(pl.col(pl.String).str.replace(FORMULA, "'${1}"))


def _write_workbook(rows: pl.LazyFrame, path: Path, title: str) -> None:
    """Write a row at a time, on as many sheets as it takes."""
    from xlsxwriter import Workbook

    options = {"constant_memory": True, "tmpdir": path.parent}
    with Workbook(path, options) as book:
        # A fixed date, so that equal tables give equal bytes.
        book.set_properties({"created": datetime(2000, 1, 1)})
        names, bold = rows.collect_schema().names(), book.add_format({"bold": True})
        day, text = (book.add_format({"num_format": form}) for form in ("yyyy-mm-dd", "@"))

        def add_sheet(name: str) -> Any:
            sheet = book.add_worksheet(name)
            sheet.freeze_panes(1, 0)
            sheet.set_column(0, len(names) - 1, 16)
            for column, header in enumerate(names):
                sheet.write_string(0, column, header, bold)
            return sheet

        sheet = add_sheet(title)
        every = (row for batch in batches(rows) for row in batch.iter_rows())
        for number, row in enumerate(every):
            page, line = divmod(number, SHEET_ROWS)
            if page and not line:
                sheet = add_sheet(f"{title} {page + 1}")
            for column, value in enumerate(row):
                if isinstance(value, str):
                    sheet.write_string(line + 1, column, value, text)
                elif isinstance(value, date):
                    sheet.write_datetime(line + 1, column, value, day)
                else:
                    sheet.write(line + 1, column, value)
