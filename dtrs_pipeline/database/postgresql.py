"""PostgreSQL, through ADBC, which moves columns by binary COPY."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import polars as pl
import pyarrow as pa

from dtrs_model import InputError
from dtrs_pipeline.addresses import Url, without_secrets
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
NAME_BYTES = 63
# The "encoding" of a database that stores any bytes, and converts none.
NO_ENCODING = "SQL_ASCII"
# Python has no other dates. The server has, up to infinity, and they overflow in Arrow.
DATES = "BETWEEN '0001-01-01' AND '9999-12-31 23:59:59.999999'"


@contextmanager
def connect(url: str, write: bool) -> Iterator[Connection]:
    try:
        from adbc_driver_manager import Error
        from adbc_driver_postgresql import dbapi
    except ImportError:
        raise InputError('PostgreSQL needs its extra: pip install ".[postgres]".') from None
    try:
        database = dbapi.connect(_with_options(url))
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
        # The error cannot tell whether the server is still there: it may quote any text of a user.
        try:
            database.rollback()
            server.execute("SELECT 1")
        except Error:
            raise InputError(
                f"The connection to {url} was lost: {_cause(error)}\nThe last published set is "
                "whole. Run again once the server is up."
            ) from None
        raise InputError(f"{url} answers: {_cause(error)}\nNothing was changed.") from None
    finally:
        for each in (server.cursor, database):
            with suppress(Error):
                each.close()


def _with_options(address: str) -> str:
    url, _ = Url.parse(address)
    defaults = dict(OPTIONS)
    if "PGCONNECT_TIMEOUT" in os.environ:
        del defaults["connect_timeout"]
    # The driver takes all text for UTF-8, so the server has to convert it.
    return str(replace(url, options=defaults | url.options | {"client_encoding": "UTF8"}))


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
        ((self.encoding,),) = self.rows("SELECT current_setting('server_encoding')")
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
        reading = Reading({}, {})
        for seed, (name, kind) in enumerate(self._base_types(source).items(), 1):
            cell = quoted(name)
            if kind == "date" or kind.startswith("timestamp"):
                # The day of a sale is that of the session's time zone.
                reading.days[name] = cell if kind == "date" else f"{cell}::date"
                local = cell if kind == "date" else f"{cell}::timestamp"
                cell = f"CASE WHEN {cell} {DATES} THEN {local} END"
                hashed = f"timestamp_hash_extended({cell}::timestamp"
            elif kind in ("smallint", "integer", "bigint"):
                hashed = f"hashint8extended({cell}"
            elif kind in ("real", "double precision"):
                hashed = f"hashfloat8extended({cell}"
            elif kind == "boolean":
                hashed = f"hashint4extended({cell}::int"
            else:
                # As text, money would have the symbols and separators of the server's locale.
                cell += "::numeric::text" if kind == "money" else "::text"
                hashed = f'hashtextextended({cell} COLLATE "C"'
                if self.encoding == NO_ENCODING:
                    cell = f"convert_to({cell}, '{NO_ENCODING}')"
                    reading.undecoded.append(name)
            reading.columns[name] = cell
            # NULL cannot count as the seed itself, which is the hash of a float's zero.
            reading.cells[name] = f"coalesce({hashed}, {seed}), hashint8extended({seed}, 0))"
        return reading

    def _base_types(self, source: str) -> dict[str, str]:
        """Ask the server for each column's type. In Arrow's, money looks like a whole number."""
        names = self.cursor.adbc_execute_schema(f"SELECT * FROM {source}").names
        # COALESCE turns a domain into its base type, and the join gives one row of NULLs.
        kinds = ", ".join(f"pg_typeof(coalesce({quoted(name)}, NULL))::text" for name in names)
        (found,) = self.rows(
            f"SELECT ARRAY[{kinds}]::text[] "
            f"FROM (SELECT) one LEFT JOIN (SELECT * FROM {source} LIMIT 0) no_rows ON true"
        )[0]
        return dict(zip(names, found, strict=True))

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

    def change_type(self, table: str, column: str, kind: str) -> str | None:
        dependents = self.rows(
            "SELECT DISTINCT pg_describe_object(classid, objid, objsubid) FROM pg_depend "
            "JOIN pg_attribute ON (attrelid, attnum) = (refobjid, refobjsubid) "
            f"WHERE attrelid = {literal(table)}::regclass AND attname = {literal(column)} "
            "AND deptype = 'n' AND classid <> 'pg_constraint'::regclass ORDER BY 1"
        )
        if dependents:
            names = (name.removeprefix("rule _RETURN on ") for (name,) in dependents)
            return f"it is used by {', '.join(names)}"
        self.execute(f"ALTER TABLE {table} ALTER COLUMN {quoted(column)} TYPE {kind} USING NULL")
        return None

    def identifier(self, name: str, suffix: str = "") -> str:
        """The limit is in bytes of the database's encoding, so the server has to count them."""
        if (whole := name + suffix).isascii() and len(whole) <= NAME_BYTES:
            return whole
        cuts = ", ".join(literal(name[:end] + suffix) for end in range(1, len(name) + 1))
        ((longest,),) = self.rows(
            f"SELECT cut FROM unnest(ARRAY[{cuts}]) cut WHERE octet_length(cut) <= {NAME_BYTES} "
            "ORDER BY octet_length(cut) DESC LIMIT 1"
        )
        return str(longest)

    def unencodable(self, texts: Iterable[str]) -> list[str]:
        if self.encoding in ("UTF8", NO_ENCODING):
            return []
        if not (doubtful := [text for text in texts if not text.isascii()]):
            return []
        characters = ",".join(character.encode().hex() for character in set("".join(doubtful)))
        # The server catches the errors, since the driver cannot go back to a savepoint after one.
        self.execute(f"""
            DO $$ DECLARE bytes text; lacking text := ''; BEGIN
                FOREACH bytes IN ARRAY '{{{characters}}}'::text[] LOOP
                    BEGIN
                        PERFORM convert_from(decode(bytes, 'hex'), 'UTF8');
                    EXCEPTION WHEN untranslatable_character THEN
                        lacking := lacking || bytes;
                    END;
                END LOOP;
                PERFORM set_config('dtrs.lacking', lacking, true);
            END $$
        """)
        ((found,),) = self.rows("SELECT current_setting('dtrs.lacking')")
        lacking = set(bytes.fromhex(found).decode())
        return [text for text in doubtful if not lacking.isdisjoint(text)]

    def take_schema(self, schema: str) -> None:
        self.execute(f"SELECT pg_advisory_xact_lock(hashtext({literal(f'dtrs {schema}')}))")
        # IF NOT EXISTS would need the right to make schemas, even where this one exists.
        if not self.rows(f"SELECT 1 FROM pg_namespace WHERE nspname = {literal(schema)}"):
            self.execute(f"CREATE SCHEMA {quoted(schema)}")

    def delete_rows(self, schema: str, table: str) -> None:
        """To replicate a deletion, the server needs a replica identity. Ours have no key for it."""
        name = quoted(schema, table)
        needs_identity = self.rows(
            "SELECT 1 FROM pg_publication_tables JOIN pg_publication USING (pubname), pg_class c "
            f"WHERE pubdelete AND schemaname = {literal(schema)} AND tablename = {literal(table)} "
            f"AND c.oid = {literal(name)}::regclass AND relreplident <> 'f' "
            "AND pg_get_replica_identity_index(c.oid) IS NULL"
        )
        # Only where it is needed, since the change makes readers wait.
        if needs_identity:
            self.execute(f"ALTER TABLE {name} REPLICA IDENTITY FULL")
        self.execute(f"DELETE FROM {name}")

    def append(self, schema: str, table: str, rows: pl.DataFrame) -> None:
        cells = rows.to_arrow(compat_level=pl.CompatLevel.oldest())
        with self.database.cursor() as cursor:
            cursor.adbc_ingest(table, cells, "append", db_schema_name=schema)

    def commit(self) -> None:
        self.database.commit()
