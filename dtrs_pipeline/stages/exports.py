"""Output tables as CSV and xlsx, in which users' text never becomes a formula."""

from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.tables import batches, value_of
from dtrs_pipeline import limits
from dtrs_pipeline.report.sheets import Book, SheetColumn
from dtrs_pipeline.workspace.parquet import write_parquet

FORMATS = ("csv", "xlsx", "parquet")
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
        write_parquet(rows.collect(), path)
    elif format_ == "csv":
        # The mark tells Excel that the text is UTF-8.
        without_formulas(rows).sink_csv(path, include_bom=True)
    else:
        _write_workbook(rows, path, title)


def fits(rows: pl.LazyFrame, format_: str) -> bool:
    """Whether the table is within the limit of its format. Only xlsx has one."""
    return format_ != "xlsx" or value_of(rows, pl.len()) <= limits.XLSX_ROWS


def without_formulas(rows: pl.LazyFrame) -> pl.LazyFrame:
    """Put an apostrophe before each text that a spreadsheet would take for a formula."""
    return rows.with_columns(pl.col(pl.String).str.replace(FORMULA, "'${1}"))


def _write_workbook(rows: pl.LazyFrame, path: Path, title: str) -> None:
    columns = [SheetColumn(name) for name in rows.collect_schema().names()]
    with Book(path) as book:
        book.add(title, columns, (row for batch in batches(rows) for row in batch.iter_rows()))
