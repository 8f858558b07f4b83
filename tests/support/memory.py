"""Results that all processes of one test run share: workers, killed runs, and the daemon's runs."""

import os
import pickle
import sqlite3
from contextlib import closing, contextmanager

# The variable that names their file. Where it is empty, each process remembers only its own.
SHARED_MEMORY = "DTRS_TEST_MEMORY"
_known = {}


def remembered(key, compute):
    """Return a copy of what `compute` returns, and call it only if `key` is new."""
    if not is_known(key):
        remember(key, compute())
    return pickle.loads(_known[key])


def is_known(key):
    if key not in _known:
        with _database() as database:
            _known.update(database.execute("SELECT * FROM results WHERE key = ?", [key]))
    return key in _known


def remember(key, result=None):
    _known[key] = pickle.dumps(result)
    with _database() as database:
        database.execute("INSERT OR IGNORE INTO results VALUES (?, ?)", [key, _known[key]])


@contextmanager
def _database():
    """Files would need renaming, which is just what tests count, fail and kill at."""
    path = os.environ.get(SHARED_MEMORY) or ":memory:"
    with closing(sqlite3.connect(path, timeout=60, isolation_level=None)) as database:
        database.execute("PRAGMA synchronous = OFF")
        database.execute("CREATE TABLE IF NOT EXISTS results (key PRIMARY KEY, result)")
        yield database
