"""A real PostgreSQL server on 127.0.0.1, which a test may kill."""

import copy
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import polars as pl
import pytest

# Debian keeps the server off the PATH.
_PLACES = [os.environ["PATH"], *map(str, sorted(Path("/usr/lib/postgresql").glob("*/bin"))[::-1])]
INITDB = shutil.which("initdb", path=os.pathsep.join(_PLACES))
needs_postgresql = pytest.mark.skipif(INITDB is None, reason="PostgreSQL is not installed")
PASSWORD = "tr0ub4dor-&-3"


class Server:
    def __init__(self, folder):
        self.folder, self.programs = folder, Path(INITDB).resolve().parent
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.url = f"postgresql://planner@127.0.0.1:{self.port}/postgres"
        # It refuses to run as root.
        self.user = {"user": "nobody", "cwd": "/"} if os.geteuid() == 0 else {}
        if self.user:
            shutil.chown(folder, "nobody")
        (folder / "password").write_text(PASSWORD)
        options = ["-U", "planner", "-A", "scram-sha-256", "--pwfile", folder / "password"]
        command = [self.programs / "initdb", "--no-sync", "-E", "UTF8", "--no-locale", *options]
        subprocess.run([*command, folder / "data"], check=True, capture_output=True, **self.user)

    def start(self):
        options = ["-h", "127.0.0.1", "-p", str(self.port), "-k", self.folder, "-F"]
        self.process = subprocess.Popen(
            [self.programs / "postgres", "-D", self.folder / "data", *options],
            stderr=subprocess.DEVNULL,
            **self.user,
        )
        ready = [self.programs / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(self.port)]
        while subprocess.run(ready, check=False).returncode:
            assert self.process.poll() is None, "The server did not start."
            time.sleep(0.1)

    def kill(self):
        """End all its processes at once, as in a crash."""
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait(60)

    def new_database(self, encoding="UTF8"):
        """Return the same server, with the `url` of an empty database."""
        name, other = f"db_{uuid.uuid4().hex}", copy.copy(self)
        self.execute(f"CREATE DATABASE {name} ENCODING '{encoding}' TEMPLATE template0")
        other.url = self.url.removesuffix("postgres") + name
        return other

    @contextmanager
    def connection(self, autocommit=True):
        from adbc_driver_postgresql import dbapi

        address = self.url.replace("@", f":{PASSWORD.replace('&', '%26')}@")
        address += "?client_encoding=UTF8"
        with dbapi.connect(address, autocommit=autocommit) as database, database.cursor() as cursor:
            yield cursor

    def execute(self, sql):
        with self.connection() as cursor:
            cursor.executescript(sql)

    def read(self, sql):
        with self.connection() as cursor:
            cursor.execute(sql)
            return pl.DataFrame(cursor.fetch_arrow_table())

    def load(self, table, rows):
        with self.connection() as cursor:
            cells = rows.to_arrow(compat_level=pl.CompatLevel.oldest())
            cursor.adbc_ingest(table, cells, "create_append")


@contextmanager
def running():
    # Not under pytest's folder, which other users cannot enter.
    with tempfile.TemporaryDirectory(prefix="dtrs-postgresql-") as folder:
        (server := Server(Path(folder))).start()
        try:
            yield server
        finally:
            with suppress(ProcessLookupError):
                server.kill()
