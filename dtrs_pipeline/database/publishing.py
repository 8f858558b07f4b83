"""A set of outputs as tables, replaced in one transaction.

Rows are deleted and inserted, and tables are not dropped. So views, grants and indexes last,
readers do not wait, and one that holds a snapshot goes on seeing the old set.
"""

from collections.abc import Mapping
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.api.common import batches
from dtrs_pipeline.database.connection import BATCH_ROWS, Connection, quoted
from dtrs_pipeline.database.drivers import connect
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.sets import Manifest

# A row for each table that dtrs has written. No other table is touched.
CONTENTS = "published_set"
COLUMNS = ("name", "digest", "workspace", "number")


def published_tables(settings: Settings) -> list[tuple[str, ...]]:
    """Return what the database now holds of a set, so that a loss there is made good."""
    address = settings.output_database
    if address is None or (isinstance(address, Path) and not address.exists()):
        return []
    # Only a writer can roll back what a run that was killed has left in SQLite's journal.
    with connect(address, write=isinstance(address, Path)) as connection:
        return _contents(connection, settings.outputs.database_schema or "main")


def publish_tables(
    settings: Settings,
    tables: Mapping[str, Path],
    manifest: Manifest,
    workspace: Path,
    earlier: Manifest | None,
) -> None:
    """Make the Parquet files `tables` of a set the tables of their names."""
    assert settings.output_database is not None
    digests = {name: manifest.files[path.name] for name, path in tables.items()}
    due = sorted((name, each, str(workspace), manifest.number) for name, each in digests.items())
    with connect(settings.output_database, write=True) as connection:
        schema = connection.take_schema(settings.outputs.database_schema)
        held, present = _contents(connection, schema), _tables_in(connection, schema)
        if held == due:
            return
        ours = {row[0] for row in held} | ({CONTENTS} if _is_ours(connection, schema) else set())
        if taken := sorted(present & {*tables, CONTENTS} - ours):
            raise InputError(
                f"{len(taken):,} table(s) in {schema} stand where dtrs writes its own: "
                f"{', '.join(taken)}. Rename them, or publish to another schema."
            )
        # A workspace that was moved still has the files that the tables were made from.
        known = {*digests.values(), *(earlier.files.values() if earlier else ())}
        if others := [row[2] for row in held if row[2] != str(workspace) and row[1] not in known]:
            raise InputError(
                f"{schema} holds the outputs of the workspace {others[0]}. Publish to another "
                "schema, or drop its tables."
            )
        for name, path in tables.items():
            if (name, digests[name]) not in {row[:2] for row in held}:
                _replace(connection, schema, name, pl.scan_parquet(path, glob=False))
        contents = pl.DataFrame(due, COLUMNS, orient="row").with_columns(
            origin=manifest.origin, published=manifest.published
        )
        _replace(connection, schema, CONTENTS, contents.lazy())
        connection.commit()


def _tables_in(connection: Connection, schema: str) -> set[str]:
    return {name for own, name, _ in connection.tables() if own == schema}


def _is_ours(connection: Connection, schema: str) -> bool:
    present = CONTENTS in _tables_in(connection, schema)
    return present and set(COLUMNS) <= set(connection.types(quoted(schema, CONTENTS)))


def _contents(connection: Connection, schema: str) -> list[tuple[str, ...]]:
    if not _is_ours(connection, schema):
        return []
    rows = connection.rows(f"SELECT {', '.join(COLUMNS)} FROM {quoted(schema, CONTENTS)}")
    present = _tables_in(connection, schema)
    return sorted(row for row in rows if row[0] in present)


def _replace(connection: Connection, schema: str, name: str, rows: pl.LazyFrame) -> None:
    kinds = pl.selectors
    rows = rows.with_columns(
        kinds.integer().cast(pl.Int64),
        kinds.float().cast(pl.Float64),
        (kinds.categorical() | kinds.enum() | kinds.by_dtype(pl.Null)).cast(pl.String),
    )
    table = quoted(schema, name)
    types = {column: connection.type_for(kind) for column, kind in rows.collect_schema().items()}
    if name not in _tables_in(connection, schema):
        columns = ", ".join(f"{quoted(column)} {kind}" for column, kind in types.items())
        connection.execute(f"CREATE TABLE {table} ({columns})")
    connection.execute(f"DELETE FROM {table}")
    # A column that the set no longer has stays, empty, since a view may name it.
    present = connection.types(table)
    for column, kind in types.items():
        if present.get(column, kind) != kind:
            connection.execute(f"ALTER TABLE {table} DROP COLUMN {quoted(column)}")
        if present.get(column) != kind:
            connection.execute(f"ALTER TABLE {table} ADD COLUMN {quoted(column)} {kind}")
    for batch in batches(rows, BATCH_ROWS):
        connection.append(schema, name, batch)
