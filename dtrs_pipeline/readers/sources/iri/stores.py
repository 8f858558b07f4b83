"""`Delivery_Stores`: the market of each store."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_pipeline.readers.cells.words import plain
from dtrs_pipeline.readers.files.text import TextFile
from dtrs_pipeline.readers.rejects import refuse
from dtrs_pipeline.readers.sources.iri.copies import first_line, is_spaced, names_in, open_columns
from dtrs_pipeline.readers.sources.iri.format import STORES_FIELDS, STORES_FILE
from dtrs_pipeline.readers.sources.iri.names import is_leftover
from dtrs_pipeline.workspace.files import file_digest

# Found by pattern and not by place, since copies get trimmed. A market may hold spaces and commas.
_ROW = re.compile(r"(\d+) +[A-Z]{2} +(?:[\d.Ee+-]+ +)?(.{0,40}?) *(?<!\S)(\d+) +\d+(?: +\S+)?")


def stores_beside(sales_file: Path) -> Path:
    """Find a sales file's own copy, by its name or else its header. Copies differ by folder."""
    paths = [p for p in sorted(sales_file.parent.iterdir()) if p.is_file() and not is_leftover(p)]
    named = [p for p in paths if plain(p.name.partition(".")[0]) == plain(STORES_FILE)]
    for path in (*named, *paths):
        if names_in(first_line(path)) >= set(map(str.upper, STORES_FIELDS)):
            return path
    if named:
        return named[0]
    raise InputError(
        f"{sales_file.parent} has sales but no {STORES_FILE}. Copy that year's file there."
    )


def read_markets(path: Path) -> pl.DataFrame:
    """Return each `store` with its one `market`.

    A store that changed hands has several rows, and joining on them would multiply its sales.
    The row that opened last stands for it.
    """
    return _markets(_Content(file_digest(path), path))


@dataclass(frozen=True)
class _Content:
    """A file that equals any other with the same bytes."""

    digest: str
    path: Path = field(compare=False)


# Many of a year's folders hold the same list.
@lru_cache(maxsize=16)
def _markets(content: _Content) -> pl.DataFrame:
    path, rows = content.path, []
    for line, *cells in _fixed(path) if is_spaced(first_line(path)) else _cells(path):
        store, market, opened = (str(cell or "").strip() for cell in cells)
        if store.isdecimal() and opened.isdecimal():
            rows.append((int(opened), str(int(store)), market))
        elif store or market or opened:
            raise InputError(
                f"{path}, line {line}: not a row of a store, its market and its opening week. "
                "Restore the file from the delivery."
            )
    markets = {store: market for _, store, market in sorted(rows) if market}
    columns = {"store": list(markets), "market": list(markets.values())}
    return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))


def _fixed(path: Path) -> Iterator[tuple[object, ...]]:
    for chunk in TextFile(path).chunks():
        for number, line in enumerate(chunk.text.decode().split("\n"), chunk.first_line):
            if "IRI_KEY" not in line:
                row = _ROW.fullmatch(text := line.strip('" \t'))
                yield number, *(row.groups() if row else (None, text, None))


def _cells(path: Path) -> Iterator[tuple[object, ...]]:
    grid, places = open_columns(path, STORES_FIELDS)
    for cells in grid.blocks(list(map(int, places.values()))):
        refuse(path, cells.rejects)
        yield from cells.rows.select("line", *places.values()).iter_rows()
