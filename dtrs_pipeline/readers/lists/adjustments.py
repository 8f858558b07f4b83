"""A planner's list of adjustments, in any format and dialect. Any of its cells may be empty."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import date, timedelta
from difflib import get_close_matches
from pathlib import Path
from xml.etree import ElementTree
from zipfile import BadZipFile, ZipFile

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.tables import as_text
from dtrs_model.panel.calendar import MONTHS
from dtrs_pipeline.readers.cells import dates, fiscal
from dtrs_pipeline.readers.cells.names import STRONG, name_score
from dtrs_pipeline.readers.cells.words import plain
from dtrs_pipeline.readers.files.formats import open_grid
from dtrs_pipeline.readers.rejects import NO_REJECTS, refuse, rejected
from dtrs_pipeline.readers.roles.wanted import Roles
from dtrs_pipeline.readers.tables.values import Fault, Values
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.sets import WORKBOOK_PROPERTY

IDS = ("store", "product", "market", "category")
ADJUSTMENTS = dict.fromkeys(("action", *IDS), "text") | {"first": "date", "last": "date"}
ADJUSTMENTS |= {"value": "text", "note": "text", "per": "text"}


def read_adjustment_lines(
    path: Path, settings: Settings, notes: list[str], written: Collection[str] = ()
) -> pl.DataFrame:
    """Return each `line` as text, with ISO dates or months, and its value an id or a plain number.

    `written` are values that dtrs itself put into the table, which have a decimal point.
    """
    sheet = _List(path, settings, ADJUSTMENTS, ["action"], notes)
    texts = sheet.cells.select(as_text(column) for column in sheet.cells)
    rows = sheet.read().with_columns(pl.col("^(action|per)$").str.to_lowercase())
    if "value" in rows.columns:
        is_typed_number = rows["action"].is_in(["set", "scale"]) & ~rows["value"].is_in(
            list(written)
        )
        typed = rows["value"].set(~is_typed_number.fill_null(False), None)
        sheet.cells = sheet.cells.with_columns(typed)
        numbers = as_text(sheet.values.as_numbers(typed))
        rows = rows.with_columns(value=numbers.fill_null(rows["value"]))
    ends = (name for name in ("first", "last") if name in rows.columns)
    return rows.with_columns(
        # A spreadsheet may save a line break in another way.
        pl.col("^note$").str.replace_all(r"[\s\p{Cc}]+", " "),
        *(_as_written(rows[name], texts[name]) for name in ends),
    )


def _as_written(days: pl.Series, texts: pl.Series) -> pl.Series:
    """Write out the `days` that were read from `texts`, keeping a month or a week whole."""

    def written(day: date | None, text: str) -> str | None:
        if day is None:
            return None
        if numbered := fiscal.numbered(text):
            if numbered[0] == "week":
                # A numbered week is read as its last day.
                return (day - timedelta(days=6) if days.name == "first" else day).isoformat()
            if day.day != 1:
                raise InputError(f"{text} is a numbered period. Give its {days.name} day instead.")
        return MONTHS.key(day) if numbered or dates.is_month(text) else day.isoformat()

    return pl.Series(days.name, map(written, days, dates.without_times(texts)), pl.String)


def workbook_id(path: Path) -> str | None:
    """Return the id that dtrs gave a workbook, if `path` is such a one and has kept it."""
    try:
        with ZipFile(path) as archive:
            properties = ElementTree.fromstring(archive.read("docProps/custom.xml"))
    except (BadZipFile, KeyError, ElementTree.ParseError):
        return None
    own = (each for each in properties if each.get("name") == WORKBOOK_PROPERTY)
    return next(("".join(each.itertext()).strip() for each in own), None)


class _List:
    """A table in any format and dialect, whose `columns` hold text, dates or numbers."""

    def __init__(
        self,
        path: Path,
        settings: Settings,
        columns: Mapping[str, str],
        required: Sequence[str],
        notes: list[str],
    ) -> None:
        self.path, self.settings, self.columns, self.notes = path, settings, columns, notes

        def fit(header: Sequence[str]) -> float:
            found = self._places(header)
            return sum(name in found for name in required) / len(required) * (len(found) > 1)

        grid = open_grid(path, settings.reading.model_copy(update={"sheet": None}), fit)
        self.places = places = self._places(grid.header)
        if missing := [name for name in required if name not in places]:
            raise InputError(
                f"{path} lacks the column(s) {', '.join(missing)}. It has "
                f"{', '.join(grid.header)}. Name them from {', '.join(columns)}."
            )
        self._note_unused(
            [n for at, n in enumerate(grid.header) if n and at not in places.values()]
        )
        blocks = list(grid.blocks(list(places.values())))
        for block in blocks:
            refuse(path, block.rejects)
        named = {name: pl.col(str(place)) for name, place in places.items()}
        blank = pl.DataFrame(schema={"line": pl.Int64} | dict.fromkeys(places, pl.String))
        tables = [block.rows.select(pl.col("line").cast(pl.Int64), **named) for block in blocks]
        cells = pl.concat(tables or [blank], how="vertical_relaxed")
        cells = cells.with_columns(pl.col(pl.String).str.strip_chars().replace("", None))
        self.cells = cells.filter(pl.any_horizontal(pl.exclude("line").is_not_null()))
        self.values = Values(grid, Roles(places), settings, self._evidence, lambda: None)

    def read(self) -> pl.DataFrame:
        faults: list[Fault] = []
        rows = self.cells.with_columns(self._typed(self.cells[n], faults) for n in self.places)
        rejects = [NO_REJECTS]
        for faulty, name, fault, fix in faults:
            lines = self.cells.filter(faulty).select(
                "line", text=f"{name}=" + pl.col(name).cast(pl.String)
            )
            rejects.append(rejected(lines, fault, fix))
        refuse(self.path, pl.concat(rejects))
        self.notes += [f"{self.path.name}: {note}" for note in self.values.notes]
        return rows

    def _typed(self, cells: pl.Series, faults: list[Fault]) -> pl.Series:
        name, kind = cells.name, self.columns[cells.name]
        if kind == "text":
            return (self.values.as_ids(cells, faults) if name in IDS else as_text(cells)).alias(
                name
            )
        if not cells.count():
            return cells.cast(pl.String).cast(pl.Date if kind == "date" else pl.Float64)
        if kind == "date" and self.settings.reading.date_order is None:
            self._refuse_unclear_dates()
        values = (self.values.as_dates if kind == "date" else self.values.as_numbers)(cells)
        fix = "Write dates as 2024-01-31." if kind == "date" else "Give a number."
        faults.append(
            (values.is_null() & cells.is_not_null(), name, f"have no {kind} as {name}", fix)
        )
        return values.alias(name)

    def _refuse_unclear_dates(self) -> None:
        """A few scattered dates have no rhythm that could tell days from months."""
        texts = dates.without_times(next(self._evidence("date"))).sort()
        unclear = list(filter(dates.needs_order, texts))
        if unclear and len(dates.possible_orders(unclear)) > 1:
            raise InputError(
                f"{self.path}: {unclear[0]} may have the day or the month first. Write dates as "
                "2024-01-31, or set reading.date_order."
            )

    def _evidence(self, role: str) -> Iterator[pl.Series]:
        names = [n for n in self.places if n == role or self.columns[n] == role]
        yield pl.concat(as_text(self.cells[n]).alias(role) for n in names).drop_nulls().unique()

    def _places(self, header: Sequence[str]) -> dict[str, int]:
        """Ids may be headed as in the sales."""
        found: dict[str, int] = {}
        for name in self.columns:
            own = {plain(name), plain(self.settings.columns.get(name) or name)}
            if places := [at for at, text in enumerate(header) if plain(text) in own]:
                found[name] = places[0]
        for name in (each for each in IDS if each in self.columns and each not in found):
            free = {
                at: name_score(name, text)
                for at, text in enumerate(header)
                if at not in found.values()
            }
            if max(free.values(), default=0) >= STRONG:
                found[name] = max(free, key=free.__getitem__)
        return {name: found[name] for name in self.columns if name in found}

    def _note_unused(self, unused: list[str]) -> None:
        """A column that was meant to narrow a selection must not be passed over."""
        meant = [*self.columns, *self.settings.modes]
        for name in unused:
            if like := get_close_matches(name.lower(), meant, n=1, cutoff=0.8):
                fix = (
                    f"Rename it to {like[0]}"
                    if like[0] in set(self.columns) - set(self.places)
                    else "Remove it"
                )
                raise InputError(f"{self.path}: the column {name!r} cannot be used. {fix}.")
        if unused:
            free = ", ".join(name for name in self.columns if name not in self.places)
            self.notes.append(
                f"{self.path.name}: these columns are not used: {', '.join(unused)}."
                + f" If one holds {free}, name it so." * bool(free)
            )
