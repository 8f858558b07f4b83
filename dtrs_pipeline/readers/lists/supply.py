"""The lists that go with a stock list: deliveries that are due, and warehouses' stores."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.panel.layout import SERIES
from dtrs_model.panel.spelling import respelled
from dtrs_pipeline.readers.cells.names import STRONG, meanings_in
from dtrs_pipeline.readers.rejects import refuse
from dtrs_pipeline.readers.roles.sample import Column
from dtrs_pipeline.readers.roles.wanted import ONLY_ONE, Wanted
from dtrs_pipeline.readers.tables.table import Table
from dtrs_pipeline.settings import Settings

# The role under which the reader takes each column, and the name that the library has for it.
NAMES = {"due_units": "units", "date": "due_date"}


def read_incoming(
    path: Path, settings: Settings, known: Mapping[str, Collection[str]]
) -> tuple[pl.DataFrame, list[str]]:
    """Return each delivery's `line`, ids, `units`, and `due_date` or `due_days`, and notes."""
    required = [*(mode for mode in SERIES if len(known[mode]) > 1), "due_units"]
    optional = [mode for mode in SERIES if list(known[mode]) != [ONLY_ONE]]
    wanted = Wanted(settings, required, optional, known=known)
    due = _due_column(Table(path, wanted))
    role = "date" if due.reads_as_dates and not due.is_numeric else "due_days"
    if "date" in meanings_in(due.header):
        role = "date"
    table = Table(path, replace(wanted, required=[*required, role], named={role: due.name}))

    lines = _sound_lines(table)
    for mode in (mode for mode in SERIES if mode not in table.headers()):
        lines = lines.with_columns(pl.lit(next(iter(known[mode]))).alias(mode))
    lines, spellings = respelled(lines.rename(NAMES, strict=False), known)
    headers = {NAMES.get(role, role): name for role, name in table.headers().items()}
    renamed = [f'{role} = "{name}"' for role, name in headers.items() if name != role]
    notes = [*table.notes, *spellings]
    if renamed:
        notes.insert(0, f"The columns are read as {', '.join(renamed)}.")
    return lines, [f"{path.name}: {note}" for note in notes]


def _due_column(table: Table) -> Column:
    """Return the column that says when a delivery comes, and not when it was ordered."""
    taken = table.roles.places.values()
    free = [column for column in table.sample.columns if column.place not in taken]
    named = [column for column in free if column.score("due_date") >= STRONG]
    best = max((column.score("due_date") for column in named), default=0)
    columns = [column for column in named if column.score("due_date") == best]
    columns = columns or [column for column in free if meanings_in(column.header) == {"date"}]
    if len(columns) != 1:
        problem = "several columns may say" if columns else "no column says"
        raise InputError(
            f"{table.path}: {problem} when a delivery is due. It has {', '.join(table.names)}. "
            "Head one of them due_date, or due_days for the days after the sales end."
        )
    return columns[0]


def read_warehouses(
    path: Path, settings: Settings, stores: Collection[str]
) -> tuple[pl.DataFrame, list[str]]:
    """Return each `line`, `warehouse` and `store`, and notes."""
    table = Table(path, Wanted(settings, ["warehouse", "store"]))
    pairs, spellings = respelled(_sound_lines(table), {"store": stores})
    notes = [*table.column_notes, *table.notes, *spellings]
    return pairs, [f"{path.name}: {note}" for note in notes]


def _sound_lines(table: Table) -> pl.DataFrame:
    blocks = list(table.blocks())
    refuse(table.path, pl.concat(block.rejects for block in blocks))
    return pl.concat(block.rows.with_columns(line=block.numbers) for block in blocks)
