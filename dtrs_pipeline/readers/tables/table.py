"""A table's cells as typed rows under the standard names."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.tables import as_text
from dtrs_model.panel.layout import SERIES
from dtrs_pipeline.readers.cells import dates
from dtrs_pipeline.readers.cells.words import month_named
from dtrs_pipeline.readers.files.formats import open_grid
from dtrs_pipeline.readers.files.grid import Cells, Grid
from dtrs_pipeline.readers.files.shapes import Partitioned, partition_values, with_headings
from dtrs_pipeline.readers.rejects import CUT_OFF, MOST_REJECTS, refuse, rejected
from dtrs_pipeline.readers.roles.advice import unused_notes
from dtrs_pipeline.readers.roles.mapping import choose_roles
from dtrs_pipeline.readers.roles.sample import Sample
from dtrs_pipeline.readers.roles.wanted import ONLY_ONE, FillDown, Wanted
from dtrs_pipeline.readers.roles.wide import measure_of
from dtrs_pipeline.readers.tables.blanks import BlankIds
from dtrs_pipeline.readers.tables.continuation import Continuation
from dtrs_pipeline.readers.tables.covariates import CovariateValues
from dtrs_pipeline.readers.tables.returns import Returns
from dtrs_pipeline.readers.tables.totals import PASSED_OVER, NotData, is_total_label
from dtrs_pipeline.readers.tables.values import NUMBERS, Fault, Values
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.files import stamp


@dataclass(frozen=True)
class Lines:
    """Typed `rows`, in which only labels may be empty, and the lines that could not be read.

    Straight from a table, they have the line `numbers` of the rows.
    """

    rows: pl.DataFrame
    rejects: pl.DataFrame
    numbers: pl.Series | None = None

    @property
    def read(self) -> int:
        return len(self.rows) + len(self.rejects)


def read_table(
    path: Path, settings: Settings, required: Sequence[str], notes: list[str] | None = None
) -> pl.DataFrame:
    """Read a table of which every line must be readable, and add its reader's `notes`."""
    table = Table(path, Wanted(settings, required))
    rows = pl.concat(table.sound_blocks())
    if notes is not None:
        notes += [f"{path.name}: {note}" for note in table.notes]
    return rows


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
        self.grid = grid = _open(path, wanted)
        if grid.objection and wanted.is_sales:
            raise InputError(f"{grid.objection} Correct reading.sheet.")
        sample = Sample(
            grid.header, grid.sample, settings.reading.decimal or grid.usual_decimal, grid.titles
        )
        self.sample, self.names = sample, [column.name for column in sample.columns]
        self.roles = choose_roles(path, sample, wanted)
        self.values = Values(grid, self.roles, settings, self._evidence, sample.proven_decimal)
        self.not_data = NotData(grid.header, self.roles)
        # A database's rows have no order, so none continues another.
        ordered = not (wanted.is_sales and settings.input.database)
        self.continuation = Continuation(self.roles.fill_down if ordered else FillDown())
        self.blanks = BlankIds(self.roles, self.names, is_plan="end" in wanted.roles)
        self.returns = Returns(self.roles.telltales, self.names)
        self.covariates = CovariateValues(self.roles.covariates, sample, settings.drivers)

    @property
    def notes(self) -> list[str]:
        unused = [self.sample.columns[n] for n in self.roles.unused if n not in self.returns.used]
        columns = [*self.grid.notes, *self.roles.notes, *self.returns.notes]
        columns += unused_notes(unused, self.wanted)
        parts = (self.continuation, self.blanks, self.values, self.covariates, self.not_data)
        return list(dict.fromkeys([*columns, *(note for part in parts for note in part.notes)]))

    @property
    def column_notes(self) -> list[str]:
        """Say which columns were taken under another name than their role's."""
        headers = self.headers() | (self.covariates.headers if not self.wanted.is_sales else {})
        renamed = [f'{role} = "{name}"' for role, name in headers.items() if name != role]
        notes = [f"The columns are read as {', '.join(renamed)}."] * bool(renamed)
        wide, across = self.roles.wide, self.roles.across
        if wide and (across != "date" or measure_of(self.names[min(wide)])):
            notes.append(
                f"Each of {len(wide):,} column(s) such as {self.names[min(wide)]!r} holds the "
                f"units of a {across}."
            )
        return notes

    def headers(self) -> dict[str, str]:
        """Return the header of each role that has a column of its own."""
        return {role: self.names[place] for role, place in self.roles.places.items()}

    def sound_blocks(self) -> Iterator[pl.DataFrame]:
        for lines in self.blocks():
            refuse(self.path, lines.rejects)
            yield lines.rows

    def blocks(self) -> Iterator[Lines]:
        read, places = 0, self.roles.places
        # Text comes with all its columns, and a stray quote in a needed one would cost the line.
        further = [*self.roles.telltales.places, *self.roles.covariates.values()]
        needed = self.roles.needed + further * self.grid.typed
        for cells in self.grid.blocks(needed, [places[role] for role in NUMBERS if role in places]):
            rows = self.blanks.mended(self.continuation.filled(cells.rows))
            lines = self._lines(cells, rows)
            if lines.read:
                read += lines.read
                yield lines
        if not read:
            raise InputError(f"{self.path} has a header but no rows. Restore or remove it.")

    def cells_until(self, needed: Sequence[int], last: date | None) -> Iterator[pl.DataFrame]:
        """Yield the `needed` cells. Of the sales, keep to the lines up to any `last` day."""
        if last is None or not self.wanted.is_sales:
            return (cells.rows for cells in self.grid.blocks(needed))
        dated = (each.rows.with_columns(line=each.numbers) for each in self.blocks())
        lines = pl.concat(rows.filter(pl.col("date") <= last)["line"] for rows in dated)
        is_early = pl.col("line").is_in(lines.implode())
        return (cells.rows.filter(is_early) for cells in self.grid.blocks(needed))

    def distinct(self, role: str) -> pl.Series:
        """Return the distinct text in a whole column of dates or numbers."""
        found = [pl.Series(role, [], pl.String)]
        for cells in self.grid.blocks(self.roles.needed):
            columns = self._by_role(cells.rows).select(
                f"^({role}{'|end|origin' * (role == 'date')})$"
            )
            for column in columns.select(pl.col(pl.String)):
                texts = column.unique().alias(role)
                found.append(dates.without_times(texts).unique() if role == "date" else texts)
        return pl.concat(found).unique().drop_nulls()

    def _by_role(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Return the `line` and each role's cell, with a row for each figure of a wide table."""
        places, wide = self.roles.places, self.roles.wide
        own = {role: pl.col(str(place)) for role, place in places.items()}
        if bins := [pl.col(str(place)).cast(pl.String).fill_null("") for place in self.roles.bins]:
            own["bin"] = pl.concat_str(bins, separator="\t")
        if wide:
            figures = {f"_{place}": as_text(rows[str(place)]) for place in wide}
            named = rows.select("line", **own).with_columns(**figures)
            figure = self.wanted.figure
            long = named.unpivot(list(figures), index=["line", *own], value_name=figure)
            month = pl.col("variable").replace_strict(list(figures), list(wide.values()))
            across = "month" if "year" in own and self.roles.across == "date" else self.roles.across
            filled = long.filter(pl.col(figure).str.strip_chars() != "")
            named = filled.with_columns(month.alias(across))
            named = named.drop("variable").sort("line", maintain_order=True)
        else:
            named = rows.select("line", **own)
        if "year" not in named.columns:
            return named
        names = [part for part in self.wanted.settings.date_parts if part in named.columns]
        parts = [as_text(named[part]) for part in names]
        year, month, *day = (pl.lit(p).str.strip_chars().str.replace(r"\.0$", "") for p in parts)
        year = year.str.replace_all(r"(?i)^FY\s*|[/-]\d+$", "").str.replace(
            r"^([0-6]\d)$", "20${1}"
        )
        if names == ["year", "month", "week"]:
            year, month, day = _year_of_week(year, parts[1], day[0]), day[0], []
        joined = pl.concat_str(year, month, *day, separator="-")
        # Beside a year may stand a month that names its year itself.
        text = pl.when(month.str.contains(r"\d{4}")).then(month).otherwise(joined)
        return named.drop(names).with_columns(date=text)

    def _lines(self, cells: Cells, mended: pl.DataFrame) -> Lines:
        raw = self._by_role(mended)
        faults: list[Fault] = []
        if cells.cut is not None:
            faults.append((raw["line"] == cells.cut, raw.columns[1], CUT_OFF, "Copy it again."))
        names = [name for name in (*self.wanted.roles, "bin") if name in raw.columns]
        rows = pl.DataFrame([self.values.read(raw[name], cells.tidy, faults) for name in names])
        modes = SERIES if self.wanted.is_stock else self.wanted.roles
        for mode in (m for m in ("product", "store") if m in modes and m not in names):
            rows = rows.select(pl.lit(ONLY_ONE).alias(mode), pl.all())
        if self.wanted.is_sales and "units" not in names:
            rows = rows.with_columns(units=1.0)
        if self.roles.telltales.amounts:
            rows = rows.with_columns(self.returns.with_signs(mended, rows["units"], rows["date"]))
        if self.roles.telltales.statuses and "units" in rows.columns and not self.roles.wide:
            rows = rows.with_columns(self.returns.by_status(mended, rows["units"]))
        if self.roles.covariates:
            rows = self.covariates.read(self._beside(raw, mended), rows, faults)

        if rows.is_empty():
            return Lines(rows, cells.rejects, raw["line"])
        by_date = self.roles.wide and self.roles.across == "date"
        skipped = self._judge_wide(raw, rows, faults) if by_date else []
        faults = [fault for fault in faults if fault[0].any()]
        sound, rejects = pl.repeat(True, len(raw), eager=True), [cells.rejects]
        for faulty, *_ in faults:
            sound &= ~faulty
        self.not_data.first_line = self.not_data.first_line or raw["line"][0]
        for line in (raw["line"].filter(sound) if faults else raw["line"]).tail(1):
            self.not_data.last_line = line
        if faults:
            skipped += self.not_data.lines(cells, raw, rows, sound)
        pending = ~raw["line"].is_in(skipped) if skipped else sound | True
        for faulty, role, fault, fix in faults:
            shown = (
                f"{name}=" + pl.col(name).cast(pl.String).fill_null("").str.slice(0, 80)
                for name in dict.fromkeys([role, *names])
                if name != "bin"
            )
            # With more, the file is refused anyway.
            found = (
                raw.filter(faulty & pending)
                .head(MOST_REJECTS + 1)
                .select("line", text=pl.concat_str(shown, separator=", "))
            )
            rejects.append(rejected(found, fault, fix))
            pending &= ~faulty
        self.returns.watch(mended, pending if faults and not self.roles.wide else None)
        numbers = raw["line"]
        if faults or skipped:
            rows, numbers = rows.filter(pending), numbers.filter(pending)
        self.not_data.units += float(rows["units"].sum()) if "units" in names else 0
        return Lines(rows, pl.concat(rejects), numbers)

    def _beside(self, raw: pl.DataFrame, cells: pl.DataFrame) -> pl.DataFrame:
        """Return the `cells` of each of a wide table's `raw` rows, with its own store's counts."""
        if not self.roles.wide:
            return cells
        cells = raw["line", "store"].join(cells, "line", maintain_order="left")
        for role, places in self.roles.by_store.items():
            counts = (pl.when(store=store).then(str(place)) for store, place in places.items())
            cells = cells.with_columns(pl.coalesce(counts).alias(str(self.roles.covariates[role])))
        return cells

    def _judge_wide(self, raw: pl.DataFrame, rows: pl.DataFrame, faults: list[Fault]) -> list[int]:
        """Add the faults that only a wide table can have, and return the line of its total."""
        keys = rows.drop("units", "exposure", *filter(None, self.values.labels), strict=False)
        headed = rows["product"].eq_missing(self.headers().get("product"))
        faults.append((headed, "units", "start a second table", "Give each table its own file."))
        if self.wanted.settings.sales.repeats != "sum":
            again = ~keys.select(pl.struct(pl.all()).is_first_distinct()).to_series()
            fix = (
                "Keep only rows of units, with a column for each id. If all rows are units and "
                'none sums others, set sales.repeats = "sum".'
            )
            faults.append((again, "units", "repeat the ids of an earlier row", fix))
        last = raw["line"].arg_max() or 0
        if any(is_total_label(str(cell)) for cell in keys.row(last)):
            self.not_data.notes.append(PASSED_OVER)
            return [raw["line"][last]]
        return []

    def _evidence(self, role: str) -> Iterator[pl.Series]:
        yield (own := self.distinct(role))
        settings = self.wanted.settings.model_dump_json()
        others = [_distinct(path, stamp(path), role, settings) for path in self.peers()]
        if others:
            yield pl.concat([own, *others]).unique()


def _year_of_week(year: pl.Expr, months: pl.Series, week: pl.Expr) -> pl.Expr:
    """January may begin in the last week of the year before, and December end in week 1."""
    numbers = {text: month_named(text) or text for text in months.drop_nulls().unique()}
    month = pl.lit(months).replace({text: str(each) for text, each in numbers.items()})
    month, week = (each.str.extract(r"(\d+)").cast(pl.Int32) for each in (month, week))
    step = (
        pl.when(month == 1, week >= 52).then(-1).when(month == 12, week == 1).then(1).otherwise(0)
    )
    return (year.cast(pl.Int32, strict=False) + step).cast(pl.String)


def _open(path: Path, wanted: Wanted) -> Grid:
    values = partition_values(path, wanted.settings) if wanted.is_sales else {}

    def fit(header: Sequence[str]) -> float:
        return wanted.fit([*header, *values])

    grid = open_grid(path, wanted.settings.reading, fit)
    if wanted.is_sales:
        grid = with_headings(grid)
    return Partitioned(grid, values) if values else grid


# Each file of a folder may ask all the others.
@lru_cache(maxsize=4096)
def _distinct(path: Path, stamp: str, role: str, settings: str) -> pl.Series:
    try:
        wanted = Wanted(
            Settings.model_validate_json(settings),
            ["product", "date", "units"],
            ["store", "exposure"],
        )
        return Table(path, wanted).distinct(role)
    except InputError:
        return pl.Series(role, [], pl.String)
