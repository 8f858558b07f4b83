"""From an address to a connection."""

from contextlib import AbstractContextManager
from pathlib import Path

from dtrs_pipeline.database import postgresql, sqlite
from dtrs_pipeline.database.connection import Connection


def connect(address: str | Path, write: bool = False) -> AbstractContextManager[Connection]:
    """Open a transaction. Any fault of the database within it becomes an `InputError`."""
    if isinstance(address, Path):
        return sqlite.connect(address, write)
    return postgresql.connect(address, write)
