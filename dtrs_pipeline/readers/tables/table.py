"""A table's cells as typed rows under the standard names."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from functools import lru_cache, partial
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.panel.layout import NO_PROMOTION
from dtrs_model.tables import as_text
from dtrs_pipeline import limits
from dtrs_pipeline.readers.rejects import CUT_OFF, MOST_REJECTS, refuse, rejected
from dtrs_pipeline.readers.tables import dates, ids, numbers, totals
from dtrs_pipeline.readers.tables.conventions import (
    refuse_misleading_dates,
    settle_decimal,
    settle_order,
)
from dtrs_pipeline.readers.tables.formats import open_grid
from dtrs_pipeline.readers.tables.grid import Cells
from dtrs_pipeline.readers.tables.headers import Wanted
from dtrs_pipeline.settings import DATE_PARTS, Settings
from dtrs_pipeline.workspace.files import stamp

NUMBERS = ("units", "exposure")
ONLY_STORE = "all"
# More distinct dates than this in a block are timestamps, which the next will not repeat.
MOST_DATES = 20_000
YEARS = (date(limits.FIRST_YEAR, 1, 1), date(limits.LAST_YEAR, 12, 31))
AS_TEXT = "Export again, with the column formatted as text."

# Which rows have a fault, the role that it lies in, the fault, and its fix.
Fault = tuple[pl.Series, str, str, str]


@dataclass(frozen=True)
class Lines:
    """Typed `rows`, in which only labels may be empty, and the lines that could not be read."""

    rows: pl.DataFrame
    rejects: pl.DataFrame

    @property
    def read(self) -> int:
        return len(self.rows) + len(self.rejects)


def read_table(
    path: Path, settings: Settings, required: Sequence[str], optional: Sequence[str] = ()
) -> pl.DataFrame:
    """Read a table of which every line must be readable."""
    return pl.concat(Table(path, Wanted(settings, required, optional)).sound_blocks())


class Table:
    """An open table. `notes` gathers what its reader had to decide.

    Args:
        peers: Lists files from the same source. They are asked if this one's cells leave it open
            how dates or numbers are written.
    """

    def __init__(
        self, path: Path, wanted: Wanted, peers: Callable[[], Sequence[Path]] = tuple
    ) -> None:
        self.path, self.wanted, self.peers, settings = path, wanted, peers, wanted.settings
        self.grid = open_grid(path, settings.reading, wanted.fit)
        if self.grid.objection and "units" in wanted.required:
            raise InputError(f"{self.grid.objection} Correct reading.sheet.")
        self.roles = wanted.match(path, self.grid.header)
        self.labels, self._notes = set(settings.modes.values()), list(self.roles.notes)
        self.order, self.decimal = settings.reading.date_order, settings.reading.decimal
        self._days = pl.DataFrame(schema={"text": pl.String, "day": pl.Date})

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys([*self.grid.notes, *self._notes]))

    def headers(self) -> dict[str, str]:
        """Return the header of each role that has a column of its own."""
        return {role: self.grid.header[place] for role, place in self.roles.places.items()}

    def sound_blocks(self) -> Iterator[pl.DataFrame]:
        for lines in self.blocks():
            refuse(self.path, lines.rejects)
            yield lines.rows

    def blocks(self) -> Iterator[Lines]:
        read, self._units, self._last_line = 0, 0.0, 0
        places = self.roles.places
        for cells in self._cells([places[role] for role in NUMBERS if role in places]):
            lines = self._lines(cells)
            if lines.read:
                read += lines.read
                yield lines
        if not read:
            raise InputError(f"{self.path} has a header but no rows. Restore or remove it.")

    def distinct(self, role: str) -> pl.Series:
        """Return the distinct text in a whole column of dates or numbers."""
        found = [pl.Series(role, [], pl.String)]
        for cells in self._cells():
            column = self._by_role(cells.rows).get_column(role, default=found[0])
            if column.dtype == pl.String:
                texts = column.unique()
                found.append(dates.without_times(texts).unique() if role == "date" else texts)
        return pl.concat(found).unique().drop_nulls()

    def _cells(self, counts: Sequence[int] = ()) -> Iterator[Cells]:
        return self.grid.blocks([*self.roles.places.values(), *self.roles.wide], counts)

    def _by_role(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Return the `line` and each role's cell, with a row for each figure of a wide table."""
        places, wide = self.roles.places, self.roles.wide
        own = {role: pl.col(str(place)) for role, place in places.items()}
        if wide:
            figures = {f"_{place}": as_text(rows[str(place)]) for place in wide}
            named = rows.select("line", **own).with_columns(**figures)
            long = named.unpivot(list(figures), index=["line", *own], value_name="units")
            month = pl.col("variable").replace_strict(list(figures), list(wide.values()))
            filled = long.filter(pl.col("units").str.strip_chars() != "")
            named = filled.with_columns(month.alias("month" if "year" in own else "date"))
            named = named.drop("variable")
        else:
            named = rows.select("line", **own)
        if "year" not in named.columns:
            return named
        parts = [as_text(named[part]) for part in DATE_PARTS if part in named.columns]
        year, month, *day = (pl.lit(p).str.strip_chars().str.replace(r"\.0$", "") for p in parts)
        joined = pl.concat_str(
            year.str.replace(r"^([0-6]\d)$", "20${1}"), month, *day, separator="-"
        )
        # Beside a year may stand a month that names its year itself.
        text = pl.when(month.str.contains(r"\d{4}")).then(month).otherwise(joined)
        return named.drop(DATE_PARTS, strict=False).with_columns(date=text)

    def _lines(self, cells: Cells) -> Lines:
        raw = self._by_role(cells.rows)
        faults: list[Fault] = []
        if cells.cut is not None:
            faults.append((raw["line"] == cells.cut, raw.columns[1], CUT_OFF, "Copy it again."))
        names = [name for name in self.wanted.roles if name in raw.columns]
        rows = pl.DataFrame([self._typed(raw[name], cells.tidy, faults) for name in names])
        if "store" in self.wanted.optional and "store" not in names:
            rows = rows.select(pl.lit(ONLY_STORE).alias("store"), pl.all())

        if rows.is_empty():
            return Lines(rows, cells.rejects)
        skipped = self._judge_wide(raw, rows, faults) if self.roles.wide else []
        faults = [fault for fault in faults if fault[0].any()]
        sound, rejects = pl.repeat(True, len(raw), eager=True), [cells.rejects]
        for faulty, *_ in faults:
            sound &= ~faulty
        self._last_line = (
            raw["line"].filter(sound) if faults else raw["line"]
        ).max() or self._last_line  # type: ignore[assignment]
        if faults:
            skipped += self._not_data(cells, raw, rows, sound)
        pending = ~raw["line"].is_in(skipped) if skipped else sound | True
        for faulty, role, fault, fix in faults:
            shown = (
                f"{name}=" + pl.col(name).cast(pl.String).fill_null("").str.slice(0, 80)
                for name in dict.fromkeys([role, *names])
            )
            # With more, the file is refused anyway.
            found = (
                raw.filter(faulty & pending)
                .head(MOST_REJECTS + 1)
                .select("line", text=pl.concat_str(shown, separator=", "))
            )
            rejects.append(rejected(found, fault, fix))
            pending &= ~faulty
        rows = rows.filter(pending) if faults or skipped else rows
        self._units += float(rows["units"].sum()) if "units" in names else 0
        return Lines(rows, pl.concat(rejects))

    def _judge_wide(self, raw: pl.DataFrame, rows: pl.DataFrame, faults: list[Fault]) -> list[int]:
        """Add the faults that only a wide table can have, and return the line of its total."""
        keys = rows.drop("units", "exposure", *filter(None, self.labels), strict=False)
        headed = rows["product"].eq_missing(self.headers()["product"])
        faults.append((headed, "product", "start a second table", "Give each table its own file."))
        if self.wanted.settings.sales.repeats != "sum":
            again = ~keys.select(pl.struct(pl.all()).is_first_distinct()).to_series()
            fix = 'Keep only rows of units, or set sales.repeats = "sum".'
            faults.append((again, "product", "repeat the ids of an earlier row", fix))
        last = raw["line"].arg_max() or 0
        if any(totals.is_total_label(str(cell)) for cell in keys.row(last)):
            self._notes.append("Rows of totals are passed over.")
            return [raw["line"][last]]
        return []

    def _not_data(
        self, cells: Cells, raw: pl.DataFrame, rows: pl.DataFrame, sound: pl.Series
    ) -> list[int]:
        """Among the rows with a fault, find those that were never meant as data."""
        texts = pl.exclude("line").cast(pl.String).str.strip_chars().fill_null("")
        suspects = cells.rows.filter(pl.col("line").is_in(raw["line"].filter(~sound).implode()))
        suspects = suspects.select(pl.exclude(str(len(self.grid.header))))
        blank = suspects.select(pl.all_horizontal(texts == "")).to_series()
        skipped = suspects["line"].filter(blank).to_list()
        suspects = suspects.filter(~blank).head(MOST_REJECTS).with_columns(texts)

        places, columns = self.roles.places, list(map(int, suspects.columns[1:]))
        keys = [place for role, place in places.items() if role in ("store", "product", "date")]
        keys += [places[part] for part in ("year", "month") if part in places]
        modes = rows.filter(sound).select(pl.col(pl.String)) if len(suspects) else ()
        known = {name for column in modes for name in column.unique()}
        last = self._last_line or math.inf
        for line, *row in suspects.iter_rows():
            by_place = dict(zip(columns, row, strict=True))
            own = [by_place[place] for place in keys]
            closing = line > last and not any(own) and self._is_sum(raw, rows, sound, line)
            if closing or totals.is_total(row, own, known):
                self._notes.append("Rows of totals are passed over.")
            elif line > last + 1 and totals.is_remark(row):
                self._notes.append("Remarks below the table are passed over.")
            elif not totals.repeats_header(by_place, self.grid.header):
                continue
            skipped.append(line)
        return skipped

    def _is_sum(self, raw: pl.DataFrame, rows: pl.DataFrame, sound: pl.Series, line: int) -> bool:
        if "units" not in rows.columns:
            return False
        own, others = (float(rows["units"].filter(at).sum()) for at in (raw["line"] == line, sound))
        return math.isclose(own, self._units + others, rel_tol=1e-6)

    def _typed(self, cells: pl.Series, tidy: bool, faults: list[Fault]) -> pl.Series:
        role = cells.name
        if role in NUMBERS:
            values = self._numbers(cells)
            fix = "Give a number. An empty cell is not zero."
            if not values.count() and role in self.roles.places:
                fix += f" If {self.headers()[role]!r} is the wrong column, set columns.{role}."
            fault = (f"have no number for {role}", fix)
        elif role == "date":
            values = self._dates(cells)
            fault = ("have no readable date", "Write dates as 2024-01-31.")
            if not YEARS[0] <= (values.min() or YEARS[0]) <= (values.max() or YEARS[0]) <= YEARS[1]:  # type: ignore[operator]
                outside = f"have a date outside {limits.FIRST_YEAR} to {limits.LAST_YEAR}"
                far = ~values.is_between(*YEARS).fill_null(True)
                faults.append((far, role, outside, "Correct the year."))
        else:
            values = cells if tidy else self._ids(cells, faults)
            fault = (f"have no {role}", "Fill it in, or remove the line.")
            if role == "promotion":
                values = values.fill_null(NO_PROMOTION) if values.null_count() else values
        if values.null_count() and role not in self.labels:
            faults.append((values.is_null(), role, *fault))
        return values.alias(role)

    def _ids(self, cells: pl.Series, faults: list[Fault]) -> pl.Series:
        role, texts = cells.name, as_text(cells)
        distinct = texts.unique().drop_nulls()
        clean = ids.cleaned(distinct)
        if not clean.equals(distinct):
            texts = texts.replace_strict(distinct, clean, default=None, return_dtype=pl.String)
        lost = f"have a {role} that a spreadsheet turned into a number, losing its last digits"
        patterns = {ids.CONTROL: (f"have a control character in their {role}", "Remove it.")}
        if role not in self.labels:
            patterns[ids.LINE_BREAK] = (
                f"have a line break in their {role}",
                "Look for a stray quote.",
            )
            patterns[ids.SCIENTIFIC] = (lost, AS_TEXT)
            if clean.str.contains(ids.TOO_LONG_FOR_A_NUMBER).any() and (
                cells.dtype.is_float()
                or self.grid.stored_as([self.roles.places[role]]) == {"numbers"}
            ):
                patterns[ids.TOO_LONG_FOR_A_NUMBER] = (lost, AS_TEXT)
        for pattern, fault in patterns.items():
            if clean.str.contains(pattern).any():
                faults.append((texts.str.contains(pattern).fill_null(False), role, *fault))
        return texts

    def _dates(self, cells: pl.Series) -> pl.Series:
        if isinstance(cells.dtype, pl.Date | pl.Datetime):
            return cells.dt.date()
        texts = as_text(cells)
        # Most blocks have few dates that the one before had not.
        places = texts.cast(pl.Enum(self._days["text"]), strict=False).to_physical()
        if places.null_count() > texts.null_count():
            distinct = texts.unique().drop_nulls()
            self._days = pl.DataFrame({"text": distinct, "day": self._days_of(distinct)})
            if len(distinct) > MOST_DATES:
                days, self._days = self._days, self._days.clear()
                return texts.replace_strict(*days, default=None, return_dtype=pl.Date)
            places = texts.cast(pl.Enum(distinct)).to_physical()
        return self._days["day"].gather(places)

    def _days_of(self, distinct: pl.Series) -> pl.Series:
        days = dates.without_times(distinct)
        written = days.unique().to_list()
        refuse_misleading_dates(self.path, self.headers().get("date", ""), written)
        if self.order is None and any(map(dates.needs_order, written)):
            self.order = settle_order(self.path, partial(self._evidence, "date"), self._notes)
        parsed = pl.Series([dates.date_of(text, self.order) for text in written], dtype=pl.Date)
        return days.replace_strict(written, parsed, return_dtype=pl.Date)

    def _numbers(self, cells: pl.Series) -> pl.Series:
        if cells.dtype.is_integer():
            return cells.cast(pl.Float64)
        if cells.dtype.is_numeric():
            return numbers.finite(cells.cast(pl.Float64))
        texts = cells.cast(pl.String)
        if self.grid.usual_decimal and (self.decimal == "," or texts.str.contains(",").any()):
            # A workbook's own numbers come with a point, whatever its text has.
            places = list(self.roles.wide) or [self.roles.places[cells.name]]
            if "numbers" in self.grid.stored_as(places):
                stored = numbers.finite(texts.cast(pl.Float64, strict=False))
                return stored.fill_null(self._written(texts.set(stored.is_not_null(), None)))
        return self._written(texts)

    def _written(self, texts: pl.Series) -> pl.Series:
        if self.decimal is None:
            whole = texts.cast(pl.Int64, strict=False)
            if whole.null_count() == texts.null_count():
                return whole.cast(pl.Float64)
            distinct = texts.unique()
            if marks := numbers.proven_marks(distinct):
                self.decimal = marks[0]
            elif len(numbers.doubtful(distinct)):
                evidence = partial(self._evidence, texts.name)
                usual = self.grid.usual_decimal
                self.decimal = settle_decimal(self.path, evidence, usual, self._notes)
        return numbers.as_numbers(texts, self.decimal or ".")

    def _evidence(self, role: str) -> Iterator[pl.Series]:
        yield (own := self.distinct(role))
        settings = self.wanted.settings.model_dump_json()
        others = [_distinct(path, stamp(path), role, settings) for path in self.peers()]
        if others:
            yield pl.concat([own, *others]).unique()


# Each file of a folder may ask all the others.
@lru_cache(maxsize=4096)
def _distinct(path: Path, stamp: str, role: str, settings: str) -> pl.Series:
    try:
        wanted = Wanted(Settings.model_validate_json(settings), ["date", "units"], ["exposure"])
        return Table(path, wanted).distinct(role)
    except InputError:
        return pl.Series(role, [], pl.String)
