"""The rows that `input.table` or `input.query` selects, and how they divide into months."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import polars as pl
from propcache import cached_property

from dtrs_model import InputError
from dtrs_pipeline.database.connection import Connection, Reading, literal, quoted
from dtrs_pipeline.readers.files.grid import SAMPLE_ROWS
from dtrs_pipeline.readers.sources.sales_table import SalesTable
from dtrs_pipeline.settings import Settings

KEY = "dtrs key"
UNDATED = "other"
# The key of all rows, where the dates are in the headers.
NO_KEY = "CAST('' AS TEXT)"


@dataclass(frozen=True)
class Selection:
    connection: Connection
    settings: Settings

    @property
    def title(self) -> str:
        chosen = self.settings.input
        return f"The {f'table {chosen.table}' if chosen.table else 'query'} in {chosen.database}"

    @cached_property
    def source(self) -> str:
        """What follows FROM."""
        if query := self.settings.input.query:
            # The line break ends a last comment.
            return f"(\n{query.strip().rstrip(';')}\n) AS sales"
        wanted, known = str(self.settings.input.table), dict[str, str]()
        for schema, name, visible in self.connection.tables():
            ways = [f"{schema}.{name}", quoted(schema, name), f"{schema}.{quoted(name)}"]
            known |= dict.fromkeys(ways + [name, quoted(name)] * visible, quoted(schema, name))
        alike = {table for name, table in known.items() if name.lower() == wanted.lower()}
        if wanted in known or len(alike) == 1:
            return known.get(wanted) or alike.pop()
        plain = [name for name in known if '"' not in name]
        nearest = get_close_matches(wanted, plain, n=5, cutoff=0)
        raise InputError(
            f"{self.settings.input.database} has no table {wanted!r}. "
            + (f"The nearest are {', '.join(nearest)}." if nearest else "It has none at all.")
        )

    @cached_property
    def reading(self) -> Reading:
        return self.connection.reading(self.source)

    @cached_property
    def sample(self) -> pl.DataFrame:
        found = list(self._read(f"{self._select()} LIMIT {SAMPLE_ROWS}"))
        if not sum(map(len, found)):
            raise InputError(f"{self.title} has no rows. Run again once it is loaded.")
        return pl.concat(found, how="vertical_relaxed")

    @cached_property
    def roles(self) -> tuple[dict[str, str], dict[str, str]]:
        """The column of each role, and those of them that `[columns]` would have to name."""
        with TemporaryDirectory(prefix="dtrs-") as scratch:
            path = Path(scratch, "sample.parquet")
            self.sample.write_parquet(path)
            table = SalesTable(path, self.settings.updated(input={"data": path}))
            try:
                return table.open().headers(), table.mapping()
            except InputError as error:
                raise InputError(str(error).replace(str(path), self.title)) from None

    @cached_property
    def key(self) -> str:
        """SQL for a value that all rows of one day share. It is text, unless it is a date."""
        headers = self.roles[0]
        if (name := headers.get("date")) in self.reading.days:
            return self.reading.days[name]
        parts = [name] if name else [headers.get("year"), headers.get("month")]
        texts = [f"CAST({quoted(n)} AS TEXT)" for n in parts if n in self.reading.columns]
        return "substr({}, 1, 10)".format(" || '-' || ".join(texts)) if texts else NO_KEY

    @property
    def key_column(self) -> str:
        """The column of `batches` that holds the key. A server's own dates need no second one."""
        return next((name for name in self.reading.days if quoted(name) == self.key), KEY)

    def checksums(self) -> list[tuple[Any, ...]]:
        """Have the database give each key, its count of rows, and the sum of their checksums."""
        cells = [sql for name, sql in self.reading.cells.items() if name != self.key_column]
        figures = f"count(*) AS a, sum({self.connection.checksum(cells)}) AS b"
        found = self.connection.rows(
            "SELECT CAST(k AS TEXT) AS k, a, b "
            f"FROM (SELECT {self.key} AS k, {figures} FROM {self.source} GROUP BY 1) AS days"
        )
        if (name := self.roles[0].get("date")) in self.reading.days:
            self._refuse_impossible_days(name, {day: count for day, count, _ in found if day})
        return found

    def _refuse_impossible_days(self, name: str, counts: dict[str, int]) -> None:
        if odd := sorted(day for day in counts if not re.fullmatch(r"\d{4}-\d\d-\d\d", day)):
            raise InputError(
                f"{self.title} has {sum(counts[day] for day in odd):,} row(s) whose {name!r} is "
                f"no day of a sale: {', '.join(odd[:5])}. Correct them, or leave them out with "
                "--query."
            )

    def batches(self, keys: Iterable[object] | None = None) -> Iterator[pl.DataFrame]:
        """Yield the rows of some `keys`, or all."""
        # A wide table may have all the columns that an answer can hold, so its key is added here.
        is_wide = self.key == NO_KEY
        sql = self._select(None if is_wide else {self.key_column: self.key})
        if keys is not None:
            tests = [f"{self.key} IS NULL"] * (None in (keys := list(keys)))
            if given := [literal(key) for key in keys if key is not None]:
                tests.append(f"{self.key} IN ({', '.join(given)})")
            if not tests:
                return
            sql += f" WHERE {' OR '.join(tests)}"
        for batch in self._read(sql):
            rows = batch.cast(self.reading.types)  # type: ignore[arg-type]
            yield rows.with_columns(pl.lit("").alias(KEY)) if is_wide else rows

    def _read(self, sql: str) -> Iterator[pl.DataFrame]:
        for batch in self.connection.batches(sql):
            yield batch.with_columns(self._decoded(batch[name]) for name in self.reading.undecoded)

    def _decoded(self, cells: pl.Series) -> pl.Series:
        """Each client of a database without an encoding writes its own, so they may be mixed."""
        distinct, encoding = cells.unique().drop_nulls(), self.settings.reading.encoding
        texts = pl.Series([_text_of(cell, encoding) for cell in distinct], dtype=pl.String)
        if len(unreadable := distinct.filter(texts.is_null())):
            raise InputError(
                f"{self.title}: at least {len(unreadable):,} value(s) of {cells.name!r} are not "
                f"{encoding or 'UTF-8'}, such as {unreadable.sort()[0].decode(errors='replace')!r}"
                ", and the database does not know their encoding. Name it as reading.encoding, "
                'such as "cp1252".'
            )
        return cells.replace_strict(distinct, texts, default=None, return_dtype=pl.String)

    def _select(self, further: dict[str, str] | None = None) -> str:
        columns = (self.reading.columns | (further or {})).items()
        return "SELECT {} FROM {}".format(
            ", ".join(f"{sql} AS {quoted(name)}" for name, sql in columns), self.source
        )


def _text_of(cell: bytes, encoding: str | None) -> str | None:
    for each in filter(None, ("utf-8", encoding)):
        with suppress(UnicodeDecodeError):
            return cell.decode(each)
    return None


def file_for(key: object) -> str:
    """Name the file of a key's rows: by its month, or if that cannot be told, by its year."""
    if found := re.match(r"((?:19|20)\d\d)(?:[-/.](\d\d?)(?!\d)|(\d\d))", str(key)):
        return f"{found[1]}-{int(found[2] or found[3]):02}.parquet"
    year = re.search(r"(?<!\d)(?:19|20)\d\d(?!\d)", str(key))
    return f"{year[0] if year else UNDATED}.parquet"
