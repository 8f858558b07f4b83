"""A table of sales as a source of the panel."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from functools import lru_cache, partial
from itertools import chain
from pathlib import Path

import polars as pl
import pyarrow as pa

from dtrs_model import InputError
from dtrs_model.common.workers import map_in_order
from dtrs_model.panel.calendar import MONTHS, Calendar
from dtrs_model.panel.layout import COST, IN_STOCK, NO_PROMOTION, SERIES, Layout
from dtrs_model.panel.tally import from_frame, tally
from dtrs_pipeline.readers.cells.names import is_named, meanings_in
from dtrs_pipeline.readers.files.formats import open_grid
from dtrs_pipeline.readers.files.shapes import FILE_NAME, partition_values
from dtrs_pipeline.readers.rejects import MOST_REJECTS, NO_REJECTS, refuse
from dtrs_pipeline.readers.roles.costs import LINE_COST
from dtrs_pipeline.readers.roles.wanted import EVERY_COLUMN, ONLY_ONE, Wanted
from dtrs_pipeline.readers.sources.grains import FEWEST_DATES
from dtrs_pipeline.readers.sources.source import Block, Source
from dtrs_pipeline.readers.tables.periods import Periods, may_be_periods, units_by_date
from dtrs_pipeline.readers.tables.subtotals import Subtotals
from dtrs_pipeline.readers.tables.table import Lines, Table
from dtrs_pipeline.settings import MONEY, Settings
from dtrs_pipeline.workspace.files import digest, file_digest, stamp

BLOCK_ROWS = 2_000_000
NOWHERE = "nowhere: there is just one"
# Some lines, the same with their ids in dictionaries, and any notes.
_Sales = tuple[Lines, pa.Table, list[str]]


@dataclass(frozen=True)
class SalesTable(Source):
    settings: Settings
    peers: tuple[Path, ...] = field(default=(), repr=False)

    def open(self) -> Table:
        # Without a column there is one store, unless the settings name a column for it.
        name = self.settings.columns.get("store") or "store"
        store = [] if is_named("store", name) else ["store"]
        required = [*store, "product", "date", "units", *self.settings.context]
        wanted = Wanted(self.settings, required, self.settings.roles, with_covariates=True)
        return Table(self.path, wanted, lambda: self.peers)

    def looks_like_sales(self) -> bool:
        """Whether the header has most of what is needed, so that any fault is worth reporting."""
        wanted = Wanted(self.settings, ["product", "date", "units"])
        try:
            header = open_grid(self.path, self.settings.reading, wanted.fit).header
        except InputError:
            return False
        # A sentence with commas may name a product and a date, but hardly in so few words.
        short = all(len(name.split()) <= 5 for name in header)
        return short and wanted.fit(header) > 0.5

    def blocks(self, calendar: Calendar = MONTHS) -> Iterator[Block]:
        table = self.open()
        self._refuse_lone_series(table)
        summed = partial(self._summed, calendar, transactions=table.roles.transactions)
        yield from map_in_order(summed, self._sales(table), threads=2)

    def _sales(self, table: Table) -> Iterator[_Sales]:
        """Yield the table's lines without subtotals, and with long periods cut into weeks."""
        subtotals, periods = Subtotals(list(self.settings.modes)), None
        for number, lines in enumerate(_gathered(table.blocks())):
            lines = Lines(lines.rows.drop(pl.selectors.by_dtype(pl.Null)), lines.rejects)
            coded = from_frame(lines.rows) if len(lines.rows) else pa.table({})
            rows = subtotals.without(lines.rows, coded)
            if not number and may_be_periods(rows["date"].unique()):
                periods = self.periods(rows if len(lines.rows) < BLOCK_ROWS else None)
            rows = periods.spread(rows) if periods else rows
            if rows is not lines.rows:
                lines, coded = Lines(rows, lines.rejects), from_frame(rows)
            yield lines, coded, []
            if len(lines.rejects) > MOST_REJECTS:
                return
        # Last, since any line may change what is said of the returns and the unused columns.
        notes = [*_header_notes(table), *table.notes, *subtotals.notes]
        notes += [periods.note] if periods else []
        yield Lines(pl.DataFrame(), NO_REJECTS), pa.table({}), notes

    def _summed(self, calendar: Calendar, sales: _Sales, transactions: bool) -> Block:
        lines, coded, notes = sales
        if (rows := lines.rows).is_empty():
            return Block(None, None, lines.read, lines.rejects, notes)
        layout = Layout.of(rows.columns, self.settings.context_modes, self.settings.drivers)
        promotion = "promotion" if "promotion" in layout.modes else pl.lit(NO_PROMOTION)
        hashed = rows.with_columns(content=rows.select(*layout.ids, "units").hash_rows())
        totals = hashed.group_by("date", promotion=promotion, maintain_order=True).agg(
            lines=pl.len().cast(pl.Int64),
            units=pl.sum("units"),
            transactions=pl.lit(transactions),
            unpriced=pl.sum_horizontal(
                0, *((pl.col(n) <= 0).sum() for n in layout.prices[:1])
            ).cast(pl.Int64),
            content=(pl.col("content") // 2**32).cast(pl.Int64).sum(),
        )
        return Block(tally(coded, layout, calendar), totals, lines.read, lines.rejects, notes)

    def _refuse_lone_series(self, table: Table) -> None:
        """A file without products is a single series only if those beside it are."""
        if "product" not in table.headers() and table.roles.across != "product":
            for path in [each for each in self.peers if each != self.path][:2]:
                if SalesTable(path, self.settings).columns()["product"] != NOWHERE:
                    raise InputError(f"{self.path} lacks the column(s) product, which {path} has.")

    def periods(self, rows: pl.DataFrame | None = None) -> Periods | None:
        """Tell whether the sales are by periods of 4 or 5 weeks. `rows` are all, if at hand."""
        if self.settings.sales.grain:
            return None
        settings = self.settings.model_dump_json()

        def units_in(path: Path) -> pl.DataFrame:
            return _units_by_date(path, stamp(path), settings, self.peers)

        units = units_in(self.path) if rows is None else units_by_date([rows])
        if len(units) < FEWEST_DATES:
            others = (units_in(path) for path in self.peers if path != self.path)
            units = units_by_date(chain([units], others))
        if Periods.of(units, None) is None:
            return None
        if (period := self.settings.forecast.period) != "month":
            raise InputError(
                f"{self.path}: the sales are by periods of four or five weeks, so they cannot be "
                f"forecast by {period}. Give {Calendar(period).adjective} sales, or use the period "
                "month."
            )
        said = meanings_in((table := self.open()).headers().get("date", "")) & {"start", "end"}
        next(table.blocks())
        edge = "end" if table.values.years else min(said, default=None)
        return Periods.of(units, self.settings.reading.dated_by or edge)

    def takings(self, first: date) -> Iterator[pl.DataFrame]:
        for money in (name for name in self.settings.money if name != "base_price"):
            wanted = Wanted(self.settings, ["product", "date", "units"], [money])
            if money in (table := Table(self.path, wanted, lambda: self.peers)).headers():
                revenue = pl.col(money) * (pl.col("units") if money == "price" else 1)
                # Beside a wide table's months, a revenue is that of no single one.
                if money == "price" or not table.roles.wide:
                    yield from (each.rows.with_columns(revenue=revenue) for each in table.blocks())
                    return

    def columns(self) -> dict[str, str]:
        table = self.open()
        origins = dict.fromkeys(SERIES, NOWHERE) | {"units": "one for each line"} | table.headers()
        parts = [origins.pop(part) for part in self.settings.date_parts if part in origins]
        if table.roles.wide:
            origins["units"] = f"{len(table.roles.wide):,} columns of {table.roles.across}s"
            if table.roles.across == "date":
                parts.append("their headers")
            else:
                origins["product"] = "their headers"
        own = table.covariates.headers
        if revenue := own.pop("revenue", None):
            own.setdefault("price", f"{revenue} over the units")
        if total := own.pop(LINE_COST, None):
            own[COST] = f"{total} over the units"
        if "base_price" in own:
            own.setdefault("price", own["base_price"])
        return origins | own | ({"date": " and ".join(parts)} if parts else {})

    def mapping(self) -> dict[str, str]:
        table = self.open()
        own = {role: name for role, name in table.headers().items() if name != role}
        own = {role: name for role, name in own.items() if name in table.grid.header}
        return own | ({"product": EVERY_COLUMN} if table.roles.across == "product" else {})

    def dates(self) -> pl.Series:
        dates: list[pl.Series] = []
        rejects = 0
        for lines in self.open().blocks():
            rejects += len(lines.rejects)
            # A few bad lines are for the run to list. Many mean that the file is not as we think.
            if rejects > MOST_REJECTS or (not dates and len(lines.rejects) > len(lines.rows)):
                refuse(self.path, lines.rejects)
            dates.append(lines.rows["date"].unique())
        days = pl.concat(dates).unique()
        periods = self.periods() if may_be_periods(days) else None
        return periods.spread(days.to_frame())["date"] if periods else days

    def fingerprint(self) -> str:
        used = self.settings.values(
            ["columns", "context", "reading", "sales.grain", "sales.repeats", "forecast.drivers"]
        )
        folders = partition_values(self.path, self.settings)
        return digest(file_digest(self.path), used, folders)


@lru_cache(maxsize=4096)
def _units_by_date(path: Path, stamp: str, settings: str, peers: tuple[Path, ...]) -> pl.DataFrame:
    table = SalesTable(path, Settings.model_validate_json(settings), peers).open()
    return units_by_date(lines.rows for lines in table.blocks())


def _gathered(blocks: Iterator[Lines]) -> Iterator[Lines]:
    """Join small blocks, since every block is summed and stored on its own."""
    held: list[Lines] = []

    def joined() -> Lines:
        rows, rejects = zip(*((each.rows, each.rejects) for each in held), strict=True)
        return Lines(pl.concat(rows, how="vertical_relaxed"), pl.concat(rejects))

    for lines in blocks:
        held.append(lines)
        full = sum(len(each.rows) for each in held) >= BLOCK_ROWS
        if full or sum(len(each.rejects) for each in held) > MOST_REJECTS:
            yield joined()
            held.clear()
    if held:
        yield joined()


def _header_notes(table: Table) -> list[str]:
    headers, notes = table.headers(), table.column_notes
    for role, name in table.covariates.headers.items():
        if role == LINE_COST:
            notes.append(
                f"{name!r} is read as the cost of all of a line's units. To go without, set "
                'columns.cost = "".'
            )
        elif role in (*MONEY, COST, IN_STOCK) and name != role:
            notes.append(f'{name!r} is read as the {role}. To go without, set columns.{role} = "".')
    for mode in SERIES:
        if mode not in headers and mode != table.roles.across:
            notes.append(
                f"There is no {mode} column, so all sales are those of one {mode}, {ONLY_ONE!r}. "
                f"If there is one, name it with --{mode}."
                + f' If each file is one, give it as "{FILE_NAME}".'
                * (len(table.peers()) > 1)
            )
    return notes
