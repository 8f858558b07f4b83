"""A user's own past forecasts, with `store` and `product` or in Nixtla's layout."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.evaluation.against import YOURS
from dtrs_model.panel.layout import SERIES
from dtrs_pipeline.readers.cells import numbers
from dtrs_pipeline.readers.cells.names import is_named
from dtrs_pipeline.readers.cells.words import plain
from dtrs_pipeline.readers.files.formats import open_grid
from dtrs_pipeline.readers.roles.wanted import ONLY_ONE, Wanted
from dtrs_pipeline.readers.tables.conventions import settle_decimal
from dtrs_pipeline.readers.tables.table import Table
from dtrs_pipeline.settings import Settings

# The headers that only such a list has for a role.
HEADERS = {
    "product": ("unique_id",),
    "date": ("ds",),
    "origin": ("origin", "cutoff", "forecast origin", "origin date", "cutoff date", "as of"),
}
SOLD = ("y", "units", "actual", "actuals", "sold", "units sold")
FORECAST = r"(?i)forecast|fcst|predict|prognos|pr[eé]vis|pron[oó]st"
BOUND = r"(?i)(?:(lower|upper)[ _]|(.+)[ _-](lo|hi)[ _-])([\d.]+)"
# What pandas writes above the numbers of its rows.
INDEX = r"(?i)|index|unnamed: \d+"


def read_forecasts(
    path: Path, settings: Settings, known: Mapping[str, Collection[str]]
) -> tuple[pl.DataFrame, list[str]]:
    """Return the list in the columns that `score` takes as `against`, and notes.

    `known` has the stores and products of the sales.
    """
    settings = settings.updated(reading={"sheet": None})
    header = open_grid(path, settings.reading, _fit).header
    named = _named(header)
    is_nixtla = "product" in named
    modes = [mode for mode in SERIES if list(known[mode]) != [ONLY_ONE]]
    required = list(dict.fromkeys([*named, "date"]))
    table = Table(path, Wanted(settings, required, modes, known=known, named=named))
    if not (figures := _figures(table, is_nixtla)):
        # This refuses a file without rows, in which no column could hold numbers.
        next(table.blocks())
        raise InputError(
            f"{path}: no column holds forecasts. It has {', '.join(table.names)}. Head a column of "
            "numbers forecast."
        )
    cells = pl.concat(table.sample.columns[place].distinct for place in figures.values())
    if settings.reading.decimal is None and len(numbers.doubtful(cells)):
        usual = table.grid.usual_decimal or table.sample.proven_decimal()
        table.sample.decimal = settle_decimal(path, lambda: [cells], usual, table.roles.notes)
    table.roles.covariates.update(figures)
    table.roles.unused = [place for place in table.roles.unused if place not in figures.values()]

    rows = pl.concat(table.sound_blocks())
    rows = rows.drop(mode for mode in modes if mode not in table.headers())
    return rows, [f"{path.name}: {note}" for note in (*table.column_notes, *table.notes)]


def _named(header: Sequence[str]) -> dict[str, str]:
    return {
        role: name
        for role, names in HEADERS.items()
        for name in header
        if plain(name) in map(plain, names)
    }


def _fit(header: Sequence[str]) -> float:
    """Score a row as the header. A title may have one of these words, but seldom two."""
    has_forecast = any(re.search(FORECAST, name) for name in header)
    roles = {role for role in (*SERIES, "date") for name in header if is_named(role, name)}
    found = len(roles | set(_named(header))) + has_forecast
    return min(found, sum(map(bool, header)), 3) / 3


def _figures(table: Table, is_nixtla: bool) -> dict[str, int]:
    """Return the place of each forecast, of its bounds and of any sales, by the library's names.

    In Nixtla's layout every further column of numbers is a model. Otherwise its header must say so.
    """
    free = (table.sample.columns[place] for place in table.roles.unused)
    columns = {
        c.header: c.place for c in free if c.is_numeric and not re.fullmatch(INDEX, c.header)
    }
    sold = [name for name in columns if plain(name) in map(plain, SOLD)]
    bounds = {name: match for name in columns if (match := re.fullmatch(BOUND, name))}
    methods = [name for name in columns if name not in (*sold, *bounds)]
    if not is_nixtla:
        methods = [name for name in methods if re.search(FORECAST, name)]
    if not methods:
        return {}
    is_alone = len(methods) == 1 and not is_nixtla
    names = {name: name for name in methods}
    names |= {name: YOURS for name in methods if plain(name) == "forecast"}
    figures = {"forecast" if is_alone else new: columns[old] for old, new in names.items()}
    for name, match in bounds.items():
        side, method, end, level = match.groups()
        if side:
            figures[f"{side.lower()}_{level}"] = columns[name]
        else:
            figures[f"{names.get(method, method)}-{end.lower()}-{level}"] = columns[name]
    if sold:
        figures["units"] = columns[sold[0]]
    return figures
