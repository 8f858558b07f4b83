"""Dagster's SQLite storage, less the work that it repeats.

For each statement Dagster makes an engine, connects, compiles the SQL, and waits for the disk. For
each database it loads its hundred migrations twice. That is half of a small run. It has no setting
for either, so this module replaces private names, and pyproject.toml pins its version.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from sqlite3 import Connection
from typing import Any
from unittest.mock import patch

from alembic.config import Config
from alembic.script import ScriptDirectory
from dagster._core.storage.event_log.sqlite import sqlite_event_log
from dagster._core.storage.runs.sqlite import sqlite_run_storage
from dagster._core.storage.sqlite import SQLITE_BUSY_TIMEOUT_SECONDS
from sqlalchemy import Engine, NullPool, create_engine, event, make_url

_PATIENT = {"timeout": SQLITE_BUSY_TIMEOUT_SECONDS}
_load_migrations = ScriptDirectory.from_config
_loaded: dict[str | None, ScriptDirectory] = {}


@contextmanager
def connections_kept() -> Iterator[None]:
    """Within the block, each of Dagster's SQLite databases is connected to once."""
    with ExitStack() as stack:

        @cache
        def engine_for(address: str) -> Engine:
            if _is_of_an_earlier_run(Path(str(make_url(address).database))):
                return create_engine(address, poolclass=NullPool, connect_args=_PATIENT)
            engine = _engine(address)
            stack.callback(engine.dispose)
            # Dagster disposes of an engine after each use.
            engine.dispose = lambda close=True: None  # type: ignore[method-assign]
            return engine

        for module in (sqlite_event_log, sqlite_run_storage):
            stack.enter_context(
                patch.object(module, "create_engine", lambda address, **_: engine_for(address))
            )
        events = sqlite_event_log.SqliteEventLogStorage
        stack.enter_context(patch.object(events, "has_table", cache(events.has_table)))
        stack.enter_context(patch.object(ScriptDirectory, "from_config", _migrations))
        yield


def _migrations(config: Config) -> ScriptDirectory:
    """Load each folder of them once. All of Dagster's databases name the same."""
    folder = config.get_main_option("script_location")
    if folder not in _loaded:
        _loaded[folder] = _load_migrations(config)
    return _loaded[folder]


def _is_of_an_earlier_run(database: Path) -> bool:
    """Such a file is opened to be deleted, which Windows refuses while a connection is kept."""
    return database.stem not in ("index", "runs") and database.exists()


def _engine(address: str) -> Engine:
    engine = create_engine(address, connect_args=_PATIENT)

    @event.listens_for(engine, "connect")
    def write_in_batches(connection: Connection, record: Any) -> None:
        """A power cut can then lose the last events, but cannot damage the file."""
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = NORMAL")

    @event.listens_for(engine, "checkin")
    def wake_the_ui(connection: Connection, record: Any) -> None:
        """It follows a run by watching this file, which new events do not change at once."""
        with suppress(OSError):
            os.utime(str(engine.url.database))

    return engine
