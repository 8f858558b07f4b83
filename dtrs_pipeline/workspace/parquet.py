"""Parquet files that are written in parts, by any thread or worker, and then joined.

Joining copies the parts' pages as they are and writes one footer, so nothing is encoded twice.
No Parquet library offers that. The footer is a Thrift struct in the compact protocol.
"""

import os
import shutil
from io import BytesIO
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from dtrs_model.api.panel import coded, compacted, numbered_ids

GROUP_ROWS = 250_000
# Numbers that repeat. Others gain nothing from a dictionary or from compression.
REPEATING = ("weight", "exposure", "level", "units", "seasonal_naive")
MAGIC = b"PAR1"

# Each field's number, with its type and value.
Struct = dict[int, list[Any]]
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)
# Fields of the file, of a row group, and of a column chunk.
_SCHEMA, _ROWS, _GROUPS = 2, 3, 4
_CHUNKS, _GROUP_OFFSET, _ORDINAL = 1, 5, 7
_CHUNK_OFFSET, _DETAILS, _PAGE_OFFSETS = 2, 3, (9, 10, 11)


def write_part(table: pl.DataFrame, path: Path) -> None:
    """Write `table`. An `Enum` becomes plain text, and its unused members leave no trace."""
    repeating = [n for n, kind in table.schema.items() if n in REPEATING or not kind.is_float()]
    pq.write_table(
        pa.table({column.name: _as_arrow(column) for column in table}),
        path,
        row_group_size=GROUP_ROWS,
        compression={name: "zstd" if name in repeating else "none" for name in table.columns},
        use_dictionary=repeating,
        write_statistics=["store", "date"],
        store_schema=False,
        # It would hold offsets that joining does not move.
        write_page_index=False,
    )


def _as_arrow(column: pl.Series) -> pa.Array:
    if column.dtype != pl.Enum:
        return column.to_arrow()
    if column.has_nulls():
        return compacted(column).to_arrow()
    names, places = numbered_ids(column)
    return coded(places, names.to_arrow().cast(pa.string()))


class Joined:
    """A file that starts as one of `write_part`, and grows by others. It is whole once finished."""

    def __init__(self, first: Path) -> None:
        self._path, self._grown = first, False
        self._footer, self._end = _footer(first)

    def append(self, part: Path) -> None:
        """Take in the pages of `part`, and delete it."""
        footer, (own, end), shift = self._footer, _footer(part), self._end - len(MAGIC)
        if own[_SCHEMA] != footer[_SCHEMA]:
            raise RuntimeError("The parts of a table differ in their columns.")
        footer[_ROWS][1] += own[_ROWS][1]
        footer[_GROUPS][1][1] += [_moved(group, shift) for group in own[_GROUPS][1][1]]
        os.truncate(part, end)
        with self._path.open("r+b") as whole, part.open("rb") as pages:
            whole.seek(self._end)
            pages.seek(len(MAGIC))
            shutil.copyfileobj(pages, whole, 2**20)
        part.unlink()
        self._end, self._grown = shift + end, True

    def finish(self, path: Path) -> None:
        """Write the footer, and move the file to `path`."""
        if self._grown:
            groups = self._footer[_GROUPS][1]
            groups[1] = [group for group in groups[1] if group[_ROWS][1]]
            os.truncate(self._path, self._end)
            with self._path.open("ab") as whole:
                text = _encoded(_STRUCT, self._footer)
                whole.write(text + len(text).to_bytes(4, "little") + MAGIC)
        self._path.replace(path)


def _footer(path: Path) -> tuple[Struct, int]:
    """Return a file's footer, and where it starts."""
    with path.open("rb") as file:
        end = file.seek(-4 - len(MAGIC), os.SEEK_END)
        start = file.seek(end - int.from_bytes(file.read(4), "little"))
        return _decoded(_STRUCT, BytesIO(file.read())), start


def _moved(group: Struct, shift: int) -> Struct:
    group.pop(_ORDINAL, None)
    offsets = [group.get(_GROUP_OFFSET)]
    for chunk in group[_CHUNKS][1][1]:
        offsets += [chunk.get(_CHUNK_OFFSET), *map(chunk[_DETAILS][1].get, _PAGE_OFFSETS)]
    for field in offsets:
        if field and field[1]:
            field[1] += shift
    return group


def _decoded(kind: int, text: BytesIO) -> Any:
    """Read a value. A list is the type of its items, and those."""
    if kind in (_I16, _I32, _I64):
        return (folded := _read_count(text)) >> 1 ^ -(folded & 1)
    if kind == _BINARY:
        return text.read(_read_count(text))
    if kind in (_LIST, _SET):
        count, inner = divmod(text.read(1)[0], 16)
        count = _read_count(text) if count == 15 else count
        return [inner, [_decoded(inner, text) for _ in range(count)]]
    if kind != _STRUCT:
        return text.read({_TRUE: 0, _FALSE: 0, _BYTE: 1, _DOUBLE: 8}[kind])
    fields, number = Struct(), 0
    while head := text.read(1)[0]:
        step, inner = divmod(head, 16)
        number = number + step if step else _decoded(_I16, text)
        fields[number] = [inner, _decoded(inner, text)]
    return fields


def _encoded(kind: int, value: Any) -> bytes:
    if kind in (_I16, _I32, _I64):
        return _count(value << 1 ^ value >> 63)
    if kind == _BINARY:
        return _count(len(value)) + value
    if kind in (_LIST, _SET):
        inner, count = value[0], len(value[1])
        head = bytes([min(count, 15) << 4 | inner]) + _count(count) * (count >= 15)
        return head + b"".join(_encoded(inner, item) for item in value[1])
    if kind != _STRUCT:
        return value
    fields = (
        bytes([inner]) + _encoded(_I16, number) + _encoded(inner, own)
        for number, (inner, own) in value.items()
    )
    return b"".join(fields) + b"\0"


def _read_count(text: BytesIO) -> int:
    byte = text.read(1)[0]
    return byte if byte < 128 else byte - 128 + (_read_count(text) << 7)


def _count(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _count(number >> 7)
