"""What dtrs asks of a database, whichever it is."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

BATCH_ROWS = 500_000


@dataclass(frozen=True)
class Reading:
    """How to read some rows, in SQL.

    Attributes:
        columns: For each column's name, an expression of a type that the readers know.
        cells: For each, its part in a row's `Connection.checksum`.
        days: For each column of dates or times, the day.
        types: The type of each column, where an answer does not state it.
        undecoded: The columns of text that come as bytes, since the database has no encoding.
    """

    columns: dict[str, str]
    cells: dict[str, str]
    days: dict[str, str] = field(default_factory=dict)
    types: dict[str, type[pl.DataType]] = field(default_factory=dict)
    undecoded: list[str] = field(default_factory=list)


class Connection(ABC):
    """One transaction. Unless it is committed, it changes nothing."""

    cursor: Any

    def execute(self, sql: str) -> None:
        self.cursor.execute(sql)

    def rows(self, sql: str) -> list[tuple[Any, ...]]:
        self.cursor.execute(sql)
        return list(self.cursor.fetchall())

    @abstractmethod
    def tables(self) -> list[tuple[str, str, bool]]:
        """List each table or view: its schema, its name, and whether the name alone finds it."""

    @abstractmethod
    def reading(self, source: str) -> Reading: ...

    @abstractmethod
    def checksum(self, cells: Sequence[str]) -> str:
        """Return SQL for a whole number that changes with any of a row's `cells`."""

    @abstractmethod
    def batches(self, sql: str) -> Iterator[pl.DataFrame]:
        """Yield the answer a bounded number of rows at a time."""

    @abstractmethod
    def type_for(self, dtype: pl.DataType) -> str: ...

    @abstractmethod
    def types(self, table: str) -> dict[str, str]:
        """Return the type of each column, as `type_for` writes it."""

    @abstractmethod
    def change_type(self, table: str, column: str, kind: str) -> str | None:
        """Give a column of an empty table another type, or return why it cannot be done."""

    @abstractmethod
    def identifier(self, name: str, suffix: str = "") -> str:
        """Return as much of `name`, followed by `suffix`, as the database keeps of a name."""

    @abstractmethod
    def unencodable(self, texts: Iterable[str]) -> list[str]:
        """Return those of `texts` that the database's encoding cannot hold."""

    @abstractmethod
    def take_schema(self, schema: str) -> None:
        """Make `schema` if need be, and keep other publishers out of it."""

    @abstractmethod
    def delete_rows(self, schema: str, table: str) -> None: ...

    @abstractmethod
    def append(self, schema: str, table: str, rows: pl.DataFrame) -> None: ...

    @abstractmethod
    def commit(self) -> None: ...


def quoted(*names: str) -> str:
    return ".".join('"' + name.replace('"', '""') + '"' for name in names)


def literal(value: object) -> str:
    return "'" + str(value).replace("'", "''") + "'"


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(quoted, names))
