"""The attributes of stores and products, from columns of the lookups, the sales or a plan."""

from collections.abc import Iterator
from datetime import date

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.tables import as_text
from dtrs_model.panel.attributes import AttributeTables, cell_text, joined, owner_of
from dtrs_model.panel.layout import SERIES
from dtrs_pipeline.readers.cells import ids
from dtrs_pipeline.readers.cells.numbers import MISSING, as_numbers, proven_marks
from dtrs_pipeline.readers.cells.words import plain
from dtrs_pipeline.readers.roles.wanted import Wanted
from dtrs_pipeline.readers.sources.discovery import find_sources
from dtrs_pipeline.readers.sources.sales_table import SalesTable
from dtrs_pipeline.readers.tables.table import Table
from dtrs_pipeline.settings import Settings

DESCRIPTION = "description"


def read_attributes(settings: Settings, last: date | None = None) -> AttributeTables:
    """Return the named attributes. A later file overrides an earlier one, and a lookup them all.

    Lines of the sales after any `last` day are passed over.
    """
    tables: AttributeTables = {}
    names = settings.attributes
    if not names:
        return tables
    sales = (source.open() for source in find_sources(settings) if isinstance(source, SalesTable))
    pairs: dict[str, dict[str, list[pl.DataFrame]]] = {name: {} for name in names}
    for table in sales:
        for name, mode, values in _pairs(table, names, last):
            pairs[name].setdefault(mode, []).append(values)
    for name, by_mode in pairs.items():
        distinct = {mode: _distinct(pl.concat(parts)) for mode, parts in by_mode.items()}
        if distinct := {mode: values for mode, values in distinct.items() if len(values)}:
            mode = owner_of(name, distinct)
            tables[mode] = joined(tables.get(mode, distinct[mode]), distinct[mode])
    for mode in SERIES:
        for values in listed_attributes(lookup_of(settings, mode), mode, names):
            tables[mode] = joined(tables.get(mode, values), values)

    present = {name for table in tables.values() if len(table) for name in table.columns}
    if missing := [name for name in names if name not in present]:
        raise InputError(
            f"Neither the sales nor a lookup has values of the attribute {missing[0]!r}. Correct "
            "--attributes, or add the column."
        )
    return tables


def lookup_of(settings: Settings, mode: str) -> Table | None:
    path = settings.lookups.get(mode)
    return Table(path, Wanted(settings, [mode], [str(settings.modes[mode])])) if path else None


def listed_attributes(table: Table | None, mode: str, names: list[str]) -> list[pl.DataFrame]:
    """Return distinct pairs of an id and a value, for those of `names` that a table has."""
    return [values for _, of, values in _pairs(table, names) if of == mode] if table else []


def _pairs(
    table: Table, names: list[str], last: date | None = None
) -> Iterator[tuple[str, str, pl.DataFrame]]:
    """Yield an attribute's name, a mode, and their distinct pairs, in the order of the lines."""
    by_header = {plain(header): place for place, header in enumerate(table.names)}
    if table.roles.caption is not None:
        by_header.setdefault(DESCRIPTION, table.roles.caption)
    places = {name: by_header[plain(name)] for name in names if plain(name) in by_header}
    modes = {mode: table.roles.places[mode] for mode in SERIES[::-1] if mode in table.roles.places}
    if not places:
        return
    for cells in table.cells_until(sorted({*modes.values(), *places.values()}), last):
        for name, place in places.items():
            for mode, at in modes.items():
                texts = {mode: as_text(cells[str(at)]), name: as_text(cells[str(place)])}
                rows = _distinct(pl.DataFrame(texts))
                rows = rows.with_columns(
                    ids.cleaned(rows[mode]).alias(mode), cell_text(name, pl.String())
                )
                rows = rows.remove(
                    pl.col(name).str.to_lowercase().is_in(list(MISSING))
                ).drop_nulls()
                if table.sample.columns[place].is_numeric:
                    rows = rows.with_columns(_as_plain_numbers(rows[name], table))
                yield name, mode, rows


def _distinct(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.unique(keep="last", maintain_order=True)


def _as_plain_numbers(texts: pl.Series, table: Table) -> pl.Series:
    """Rewrite numbers such as 1.200,5 as Python would. A code such as 007 stays as it is."""
    mark = next(iter(proven_marks(texts)), table.sample.decimal)
    numbers = as_text(as_numbers(texts, "," if mark == "," else "."))
    return numbers.set(texts.str.contains(r"^0\d"), None).fill_null(texts).alias(texts.name)
