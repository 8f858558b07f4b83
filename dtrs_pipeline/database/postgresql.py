"""PostgreSQL, through ADBC, which moves columns by binary COPY."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import polars as pl
import pyarrow as pa

from dtrs_model import InputError
from dtrs_pipeline.addresses import without_secrets
from dtrs_pipeline.database.connection import Connection, Reading, literal, quoted

OLDEST_SERVER = 14
# Without these, a server that falls silent is waited for during hours.
OPTIONS = {
    "connect_timeout": "15",
    "keepalives_idle": "30",
    "keepalives_interval": "10",
    "fallback_application_name": "dtrs",
}
BATCH_BYTES = 8_000_000
_LOST = r"closed|terminat|no connection|connection (to server )?(was )?(lost|reset)|EOF|timed out"


@contextmanager
def connect(url: str, write: bool) -> Iterator[Connection]:
    try:
        from adbc_driver_manager import Error
        from adbc_driver_postgresql import dbapi
    except ImportError:
        raise InputError('PostgreSQL needs its extra: pip install ".[postgres]".') from None
    given = url + " connect_timeout" * ("PGCONNECT_TIMEOUT" in os.environ)
    options = "&".join(f"{name}={value}" for name, value in OPTIONS.items() if name not in given)
    try:
        database = dbapi.connect(url + (("&" if "?" in url else "?") + options) * bool(options))
    except Error as error:
        raise InputError(
            f"Cannot connect to {url}: {_cause(error)}\nCheck the address, and that the server is "
            "up. The password comes from PGPASSWORD, or the file that PGPASSFILE names."
        ) from None
    server = PostgreSql(database)
    try:
        server.begin(write)
        yield server
    except (Error, _BrokenStreamError) as error:
        cause = _cause(error)
        if re.search(_LOST, cause):
            raise InputError(
                f"The connection to {url} was lost: {cause}\nThe last published set is whole. "
                "Run again once the server is up."
            ) from None
        raise InputError(f"{url} answers: {cause}\nNothing was changed.") from None
    finally:
        for each in (server.cursor, database):
            with suppress(Error):
                each.close()


class _BrokenStreamError(Exception):
    """Arrow reports a fault of the server in the middle of an answer as one of its own."""


def _cause(error: Exception) -> str:
    text = re.sub(r"^[A-Z_]+: |\[libpq\] |Query was:.*", "", str(error), flags=re.DOTALL)
    return without_secrets(" ".join(text.split()))


class PostgreSql(Connection):
    def __init__(self, database: Any) -> None:
        self.database, self.cursor = database, database.cursor()

    def begin(self, write: bool) -> None:
        if not write:
            self.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
        # So that rows come in the same order each time, and literals and dates mean what we think.
        self.execute("SET LOCAL synchronize_seqscans = off")
        self.execute("SET LOCAL standard_conforming_strings = on")
        self.execute("SET LOCAL DateStyle = ISO")
        ((version,),) = self.rows("SELECT current_setting('server_version_num')::int / 10000")
        if version < OLDEST_SERVER:
            raise InputError(f"The server is PostgreSQL {version}; dtrs needs {OLDEST_SERVER}.")
        size = {"adbc.postgresql.batch_size_hint_bytes": str(BATCH_BYTES)}
        self.cursor.adbc_statement.set_options(**size)

    def rows(self, sql: str) -> list[tuple[Any, ...]]:
        return [row for batch in self.batches(sql) for row in batch.iter_rows()]

    def tables(self) -> list[tuple[str, str, bool]]:
        return self.rows(
            "SELECT nspname::text, relname::text, pg_table_is_visible(c.oid) "
            "FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace "
            "WHERE relkind IN ('r', 'p', 'v', 'm', 'f') "
            "AND nspname NOT IN ('pg_catalog', 'information_schema')"
        )

    def reading(self, source: str) -> Reading:
        self.cursor.execute(f"SELECT * FROM {source} LIMIT 0")
        reading = Reading({}, {})
        for seed, field in enumerate(self.cursor.fetch_arrow_table().schema, 1):
            kind, cell = field.type, quoted(field.name)
            if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
                # The day of a sale is that of the session's time zone.
                cell += "::timestamp" * bool(getattr(kind, "tz", None))
                reading.days[field.name] = cell + "::date" * pa.types.is_timestamp(kind)
                hashed = f"timestamp_hash_extended({cell}::timestamp"
            elif pa.types.is_integer(kind):
                hashed = f"hashint8extended({cell}"
            elif pa.types.is_floating(kind):
                hashed = f"hashfloat8extended({cell}"
            elif pa.types.is_boolean(kind):
                hashed = f"hashint4extended({cell}::int"
            else:
                cell += "::text"
                hashed = f'hashtextextended({cell} COLLATE "C"'
            reading.columns[field.name] = cell
            reading.cells[field.name] = f"coalesce({hashed}, {seed}), {seed})"
        return reading

    def checksum(self, cells: Sequence[str]) -> str:
        """The last hash mixes the cells, or figures that change rows would cancel in a sum."""
        return f"hashint8({' # '.join(cells)})"

    def batches(self, sql: str) -> Iterator[pl.DataFrame]:
        self.cursor.execute(sql)
        try:
            for batch in self.cursor.fetch_record_batch():
                yield pl.DataFrame(batch)
        except (OSError, pa.ArrowException) as error:
            raise _BrokenStreamError(error) from None

    def type_for(self, dtype: pl.DataType) -> str:
        if dtype.is_numeric():
            return "double precision" if dtype.is_float() else "bigint"
        known = {pl.Boolean: "boolean", pl.Date: "date", pl.Datetime: "timestamp with time zone"}
        return next((name for kind, name in known.items() if dtype == kind), "text")

    def types(self, table: str) -> dict[str, str]:
        return dict(
            self.rows(
                "SELECT attname::text, format_type(atttypid, NULL) FROM pg_attribute WHERE "
                f"attrelid = {literal(table)}::regclass AND attnum > 0 AND NOT attisdropped"
            )
        )

    def take_schema(self, schema: str | None) -> str:
        assert schema is not None
        self.execute(f"SELECT pg_advisory_xact_lock(hashtext({literal(f'dtrs {schema}')}))")
        # IF NOT EXISTS would need the right to make schemas, even where this one exists.
        if not self.rows(f"SELECT 1 FROM pg_namespace WHERE nspname = {literal(schema)}"):
            self.execute(f"CREATE SCHEMA {quoted(schema)}")
        return schema

    def append(self, schema: str, table: str, rows: pl.DataFrame) -> None:
        cells = rows.to_arrow(compat_level=pl.CompatLevel.oldest())
        with self.database.cursor() as cursor:
            cursor.adbc_ingest(table, cells, "append", db_schema_name=schema)

    def commit(self) -> None:
        self.database.commit()
