"""`Delivery_Stores`: the market of each store."""

from functools import lru_cache
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_pipeline.readers.iri.format import STORES_FIELDS, STORES_FILE


def stores_beside(sales_file: Path) -> Path:
    """Find a sales file's own copy. Copies differ between folders, even within a year."""
    for path in sorted(sales_file.parent.iterdir()):
        plain = path.suffix.lower() in ("", ".txt", ".dat", ".csv")
        if plain and path.stem.lower() == STORES_FILE.lower():
            return path
    raise InputError(
        f"{sales_file.parent} has sales but no {STORES_FILE}. Copy that year's file there."
    )


def read_markets(path: Path) -> pl.DataFrame:
    """Return each `store` with its one `market`.

    A store that changed hands has several rows, and joining on them would multiply its sales.
    The row that opened last stands for it.
    """
    try:
        return _markets(path.read_bytes())
    except InputError as error:
        raise InputError(f"{path}, {error}") from None


# Many of a year's folders hold the same list.
@lru_cache(maxsize=16)
def _markets(content: bytes) -> pl.DataFrame:
    header, *lines = content.decode("latin-1").splitlines() or [""]
    if "IRI_KEY" not in header:
        raise InputError("line 1: expected a header that starts with IRI_KEY.")
    rows = []
    for number, line in enumerate(lines, start=2):
        store, market, opened = (line[start:end].strip() for start, end in STORES_FIELDS.values())
        if store.isdecimal() and opened.isdecimal():
            rows.append((int(opened), str(int(store)), market))
        elif line.strip():
            raise InputError(
                f"line {number}: not a fixed-width store row: {line[:80]!r}. "
                "Restore the file from the delivery."
            )
    markets = {store: market for _, store, market in sorted(rows) if market}
    columns = {"store": list(markets), "market": list(markets.values())}
    return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))
