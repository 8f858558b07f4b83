"""Output tables as CSV and xlsx, in which users' text never becomes a formula."""

from datetime import date, datetime
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.tables import batches, value_of
from dtrs_pipeline import limits

SHEET_ROWS = 2**20 - 1
# Spreadsheets run a cell of a CSV file that starts like this, unless an apostrophe comes first.
FORMULA = r"^([=+@\t\r-])"


def export(table: Path, format_: str) -> Path:
    """Write the Parquet file `table` again beside itself, and return the new file."""
    path, rows = table.with_suffix(f".{format_}"), pl.scan_parquet(table, glob=False)
    if format_ == "csv":
        # The mark tells Excel that the text is UTF-8.
        guarded = rows.with_columns(pl.col(pl.String).str.replace(FORMULA, "'${1}"))
        guarded.sink_csv(path, include_bom=True)
    else:
        _write_workbook(rows, path)
    return path


def _write_workbook(rows: pl.LazyFrame, path: Path) -> None:
    """Write a row at a time, on as many sheets as it takes."""
    from xlsxwriter import Workbook

    if (count := value_of(rows, pl.len())) > limits.XLSX_ROWS:
        raise InputError(
            f"{path.stem} has {count:,} rows, and the limit for xlsx is {limits.XLSX_ROWS:,}. "
            "Run again with --formats csv. The model is kept."
        )
    options = {"constant_memory": True, "tmpdir": path.parent}
    with Workbook(path, options) as book:
        # A fixed date, so that equal tables give equal bytes.
        book.set_properties({"created": datetime(2000, 1, 1)})
        names, bold = rows.collect_schema().names(), book.add_format({"bold": True})
        day, text = (book.add_format({"num_format": form}) for form in ("yyyy-mm-dd", "@"))
        every = (row for batch in batches(rows) for row in batch.iter_rows())
        for number, row in enumerate(every):
            page, line = divmod(number, SHEET_ROWS)
            if not line:
                sheet = book.add_worksheet(f"{path.stem} {page + 1}" if page else path.stem)
                sheet.freeze_panes(1, 0)
                sheet.set_column(0, len(names) - 1, 16)
                for column, name in enumerate(names):
                    sheet.write_string(0, column, name, bold)
            for column, value in enumerate(row):
                if isinstance(value, str):
                    sheet.write_string(line + 1, column, value, text)
                elif isinstance(value, date):
                    sheet.write_datetime(line + 1, column, value, day)
                else:
                    sheet.write(line + 1, column, value)
