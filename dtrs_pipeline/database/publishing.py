"""A set of outputs as tables, replaced in one transaction.

Rows are deleted and inserted, and tables are not dropped. So views, grants and indexes last,
readers do not wait, and one that holds a snapshot goes on seeing the old set.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.tables import batches
from dtrs_pipeline.database.connection import BATCH_ROWS, Connection, quoted
from dtrs_pipeline.database.drivers import connect
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.files import digest
from dtrs_pipeline.workspace.sets import Manifest

# A row for each table that dtrs has written. No other table is touched.
CONTENTS = "published_set"
COLUMNS = ("name", "digest", "workspace", "number")
# A column of `CONTENTS`. Releases that wrote none garbled text unless the database was in UTF-8.
FORMAT, FORMAT_VERSION = "format", 2


def published_tables(settings: Settings) -> list[tuple[str, ...]]:
    """Return what the database now holds of a set, so that a loss there is made good."""
    address = settings.output_database
    if address is None or (isinstance(address, Path) and not address.exists()):
        return []
    # Only a writer can roll back what a run that was killed has left in SQLite's journal.
    with connect(address, write=isinstance(address, Path)) as connection:
        return _contents(connection, _schema(connection, settings))


def publish_tables(
    settings: Settings,
    tables: Mapping[str, Path],
    manifest: Manifest,
    workspace: Path,
    earlier: Manifest | None,
) -> list[str]:
    """Make the Parquet files `tables` of a set the tables of their names, and return notices."""
    assert settings.output_database is not None
    digests = {name: manifest.files[path.name] for name, path in tables.items()}
    with connect(settings.output_database, write=True) as connection:
        connection.take_schema(schema := _schema(connection, settings))
        owner = str(workspace)
        if connection.unencodable([owner]):
            owner = owner.encode("ascii", "backslashreplace").decode()
        due = sorted((name, each, owner, manifest.number) for name, each in digests.items())
        held, present = _contents(connection, schema), _tables_in(connection, schema)
        sound = held if held and FORMAT in connection.types(quoted(schema, CONTENTS)) else []
        if sound == due:
            return []
        ours = {row[0] for row in held} | ({CONTENTS} if _is_ours(connection, schema) else set())
        if taken := sorted(present & {*tables, CONTENTS} - ours):
            raise InputError(
                f"{len(taken):,} table(s) in {schema} stand where dtrs writes its own: "
                f"{', '.join(taken)}. Rename them, or publish to another schema."
            )
        # A workspace that was moved still has the files that the tables were made from.
        known = {*digests.values(), *(earlier.files.values() if earlier else ())}
        if others := [row[2] for row in held if row[2] != owner and row[1] not in known]:
            raise InputError(
                f"{schema} holds the outputs of the workspace {others[0]}. Publish to another "
                "schema, or drop its tables."
            )
        notices = []
        for name, path in tables.items():
            if (name, digests[name]) not in {row[:2] for row in sound}:
                notices += _replace(connection, schema, name, pl.scan_parquet(path, glob=False))
        contents = pl.DataFrame(due, COLUMNS, orient="row").with_columns(
            origin=manifest.origin, published=manifest.published, **{FORMAT: FORMAT_VERSION}
        )
        _replace(connection, schema, CONTENTS, contents.lazy())
        connection.commit()
    return notices


def _schema(connection: Connection, settings: Settings) -> str:
    name = settings.outputs.database_schema or "main"
    if connection.unencodable([name]):
        raise InputError(
            f"The database's encoding cannot hold the name {name!r}. Choose another as "
            "outputs.database_schema."
        )
    return connection.identifier(name)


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


def _replace(connection: Connection, schema: str, name: str, rows: pl.LazyFrame) -> list[str]:
    """Put `rows` in place of those of a table, and return notices."""
    kinds = pl.selectors
    rows = rows.with_columns(
        kinds.integer().cast(pl.Int64),
        kinds.float().cast(pl.Float64),
        (kinds.categorical() | kinds.enum() | kinds.by_dtype(pl.Null)).cast(pl.String),
    )
    if lost := connection.unencodable(_texts(rows)):
        raise InputError(
            f"The database's encoding cannot hold {len(lost):,} name(s) in {schema}.{name}, such "
            f"as {', '.join(map(repr, sorted(lost)[:3]))}. Publish to a database in UTF8, or "
            "change the names. Nothing was changed."
        )
    shortened = _shortened(connection, rows.collect_schema().names())
    rows, table = rows.rename(shortened), quoted(schema, name)
    if name in _tables_in(connection, schema):
        connection.delete_rows(schema, name)
        rows = _with_columns_matched(connection, table, rows)
    else:
        dtypes = rows.collect_schema()
        columns = (f"{quoted(column)} {connection.type_for(dtypes[column])}" for column in dtypes)
        connection.execute(f"CREATE TABLE {table} ({', '.join(columns)})")
    for batch in batches(rows, BATCH_ROWS):
        connection.append(schema, name, batch)
    return [
        f"{whole!r} is too long a name for the database. In {schema}.{name} it is {short!r}."
        for whole, short in shortened.items()
    ]


def _texts(rows: pl.LazyFrame) -> Iterator[str]:
    """Yield the names of the columns, and the distinct cells of each that holds text."""
    for column, dtype in rows.collect_schema().items():
        yield column
        if dtype == pl.String:
            cells = pl.selectors.by_name(column)
            yield from rows.select(cells.unique().drop_nulls()).collect().to_series()


def _shortened(connection: Connection, names: list[str]) -> dict[str, str]:
    """Cut long names as the database would. Those that would then be alike end in a digest."""
    cuts = {name: connection.identifier(name) for name in names}
    counts = Counter(cuts.values())
    return {
        name: cut if counts[cut] == 1 else connection.identifier(name, f"_{digest(name)[:8]}")
        for name, cut in cuts.items()
        if cut != name
    }


def _with_columns_matched(connection: Connection, table: str, rows: pl.LazyFrame) -> pl.LazyFrame:
    """Give an empty table the columns of `rows`, and return them in the types that it then has.

    A column that `rows` lack stays, since a view may name it.
    """
    present = connection.types(table)
    for column, dtype in rows.collect_schema().items():
        kind, cells = connection.type_for(dtype), pl.selectors.by_name(column)
        if column not in present:
            connection.execute(f"ALTER TABLE {table} ADD COLUMN {quoted(column)} {kind}")
        elif present[column] == kind:
            continue
        elif not rows.select(cells.count()).collect().item():
            rows = rows.drop(cells)  # An empty column suits any type.
        elif objection := connection.change_type(table, column, kind):
            # A view holds the column to its type. That will do if it loses nothing.
            wider = [pl.String(), pl.Float64()] if dtype.is_integer() else [pl.String()]
            kept = {connection.type_for(each): each for each in wider}.get(present[column])
            if kept is None:
                raise InputError(
                    f"The column {column!r} of {table} has to change from {present[column]} to "
                    f"{kind}, and cannot: {objection}. Drop what uses the column, run again, and "
                    "then make that anew. Nothing was changed."
                )
            rows = rows.with_columns(cells.cast(kept))
    return rows
