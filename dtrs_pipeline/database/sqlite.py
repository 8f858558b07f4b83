"""SQLite, through Python's own driver."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import polars as pl
import xxhash

from dtrs_model import InputError
from dtrs_pipeline.addresses import is_sqlite
from dtrs_pipeline.database.connection import BATCH_ROWS, Connection, Reading, listed, quoted

BUSY_SECONDS = 60
# Python's objects take several times the memory of a table's cells.
FETCH_CELLS = 2 * BATCH_ROWS
# An answer has at most 2,000 columns, and the survey of types gives two for each of a table's.
SURVEY_COLUMNS = 900


@contextmanager
def connect(path: Path, write: bool) -> Iterator[Connection]:
    if not write and not is_sqlite(path):
        problem = f"{path} is no SQLite database" if path.exists() else f"There is no file {path}"
        raise InputError(f"{problem}. --table and --query read SQLite or PostgreSQL.")
    address = f"{path.resolve().as_uri()}?mode={'rwc' if write else 'ro'}"
    try:
        with closing(sqlite3.connect(address, BUSY_SECONDS, uri=True, isolation_level=None)) as db:
            db.create_function("dtrs_checksum", 1, xxhash.xxh32_intdigest, deterministic=True)
            db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            yield Sqlite(db)
    except sqlite3.Error as error:
        raise InputError(f"{path}: {error}. Nothing was changed.") from None


class Sqlite(Connection):
    def __init__(self, database: sqlite3.Connection) -> None:
        self.cursor = database.cursor()

    def tables(self) -> list[tuple[str, str, bool]]:
        found = self.rows("SELECT name FROM sqlite_master WHERE type IN ('table', 'view')")
        return [("main", name, True) for (name,) in found]

    def reading(self, source: str) -> Reading:
        """Each cell has a type of its own, so a column is read as the widest of them."""
        self.rows(f"SELECT * FROM {source} LIMIT 0")
        names, kinds = [column[0] for column in self.cursor.description], list[Any]()
        for first in range(0, len(names), SURVEY_COLUMNS):
            some = map(quoted, names[first : first + SURVEY_COLUMNS])
            # In SQLite's order, text comes after all numbers, and blobs after all text.
            survey = (f"typeof(max({n})), max(typeof({n}) = 'real')" for n in some)
            kinds += self.rows(f"SELECT {', '.join(survey)} FROM {source}")[0]
        columns, types = {}, dict[str, type[pl.DataType]]()
        for name, widest, any_real in zip(names, kinds[::2], kinds[1::2], strict=True):
            cell = quoted(name)
            columns[name] = {
                "blob": f"CASE typeof({cell}) WHEN 'blob' THEN hex({cell}) ELSE {cell} || '' END",
                "text": f"CAST({cell} AS TEXT)",
            }.get(widest, f"CAST({cell} AS REAL)" if any_real else cell)
            number = pl.Float64 if any_real else pl.Int64
            types[name] = number if widest in ("integer", "real") else pl.String
        return Reading(columns, {name: f"quote({quoted(name)})" for name in names}, types=types)

    def checksum(self, cells: Sequence[str]) -> str:
        return f"dtrs_checksum(CAST({_concatenated(cells)} AS BLOB))"

    def batches(self, sql: str) -> Iterator[pl.DataFrame]:
        self.cursor.execute(sql)
        names = [column[0] for column in self.cursor.description]
        while rows := self.cursor.fetchmany(FETCH_CELLS // len(names)):
            yield pl.DataFrame(rows, names, orient="row", infer_schema_length=None)

    def type_for(self, dtype: pl.DataType) -> str:
        whole = dtype.is_integer() or dtype == pl.Boolean
        return "INTEGER" if whole else "REAL" if dtype.is_float() else "TEXT"

    def types(self, table: str) -> dict[str, str]:
        schema, _, name = table.partition(".")
        return {row[1]: row[2] for row in self.rows(f"PRAGMA {schema}.table_info({name})")}

    def change_type(self, table: str, column: str, kind: str) -> str | None:
        # A DROP COLUMN that fails leaves this connection without the column all the same.
        self.execute("SAVEPOINT change")
        try:
            self.execute(f"ALTER TABLE {table} DROP COLUMN {quoted(column)}")
        except sqlite3.OperationalError as error:
            # Other faults, such as a full disk, may have ended the transaction.
            if error.sqlite_errorcode != sqlite3.SQLITE_ERROR:
                raise
            self.execute("ROLLBACK TO change")
            return str(error)
        self.execute(f"ALTER TABLE {table} ADD COLUMN {quoted(column)} {kind}")
        return None

    def identifier(self, name: str, suffix: str = "") -> str:
        return name + suffix

    def unencodable(self, texts: Iterable[str]) -> list[str]:
        return []

    def take_schema(self, schema: str) -> None:
        """A file is one schema, and the transaction has locked it."""

    def delete_rows(self, schema: str, table: str) -> None:
        self.execute(f"DELETE FROM {quoted(schema, table)}")

    def append(self, schema: str, table: str, rows: pl.DataFrame) -> None:
        marks = ", ".join("?" * rows.width)
        self.cursor.executemany(
            f"INSERT INTO {quoted(schema, table)} ({listed(rows.columns)}) VALUES ({marks})",
            rows.cast({pl.selectors.temporal(): pl.String}).iter_rows(),
        )

    def commit(self) -> None:
        self.execute("COMMIT")


def _concatenated(cells: Sequence[str]) -> str:
    """Join by halves, since SQLite limits the depth of an expression to 1,000."""
    if len(cells) <= 2:
        return " || ',' || ".join(cells)
    half = len(cells) // 2
    return f"({_concatenated(cells[:half])}) || ',' || ({_concatenated(cells[half:])})"
