"""Dagster's SQLite storage, less the work that it repeats."""

from functools import cache

from dagster._core.storage import sql
from dagster._core.storage.event_log.sqlite import sqlite_event_log
from dagster._core.storage.runs.sqlite import sqlite_run_storage
from sqlalchemy import Engine, QueuePool, create_engine, event

_engines = {}


@cache
def hurry_dagsters_storage():
    """Dagster makes an engine for each statement, and so connects and compiles anew."""

    def engine(address, **options):
        if (key := repr((address, options))) not in _engines:
            _engines[key] = create_engine(address, **options | {"poolclass": QueuePool})
        return _engines[key]

    sqlite_event_log.create_engine = sqlite_run_storage.create_engine = engine
    # It would load a hundred migrations whenever it opens a database.
    scripts = sql.ScriptDirectory
    scripts.from_config = cache(scripts.from_config)

    @event.listens_for(Engine, "connect")
    def do_not_wait_for_the_disk(connection, record):
        """Dagster commits hundreds of times in a run, and no test cuts the power."""
        connection.execute("PRAGMA synchronous = OFF")


def disconnect():
    """Close every connection, before a database is copied or replaced."""
    for engine in _engines.values():
        engine.dispose()
