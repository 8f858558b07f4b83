"""A table of sales as a source of the panel."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.panel.layout import NO_PROMOTION, Layout
from dtrs_model.panel.tally import from_frame, tally
from dtrs_pipeline.readers.rejects import MOST_REJECTS, refuse
from dtrs_pipeline.readers.source import Block, Source
from dtrs_pipeline.readers.tables.formats import open_grid
from dtrs_pipeline.readers.tables.headers import Wanted, is_known_as
from dtrs_pipeline.readers.tables.table import ONLY_STORE, Lines, Table
from dtrs_pipeline.readers.tables.totals import names_a_total
from dtrs_pipeline.settings import DATE_PARTS, Settings
from dtrs_pipeline.workspace.files import digest, file_digest

BLOCK_ROWS = 2_000_000
NO_STORE = "nowhere: there is one store"


@dataclass(frozen=True)
class SalesTable(Source):
    settings: Settings
    peers: tuple[Path, ...] = field(default=(), repr=False)

    def open(self) -> Table:
        # Without a column there is one store, unless the settings name a column for it.
        name = self.settings.columns.get("store") or "store"
        store = [] if is_known_as("store", name) else ["store"]
        required = [*store, "product", "date", "units", *self.settings.context]
        return Table(
            self.path, Wanted(self.settings, required, self.settings.roles), lambda: self.peers
        )

    def looks_like_sales(self) -> bool:
        """Whether the header has most of what is needed, so that any fault is worth reporting."""
        wanted = Wanted(self.settings, ["product", "date", "units"])
        try:
            header = open_grid(self.path, self.settings.reading, wanted.fit).header
        except InputError:
            return False
        # A lone date in a sentence would pass as the columns of a wide table.
        named = (Wanted(self.settings, [role]).fit(header) for role in ("product", "units"))
        return any(named) and wanted.fit(header) > 0.5

    def blocks(self) -> Iterator[Block]:
        table = self.open()
        for lines in _gathered(table.blocks()):
            rows, notes = lines.rows, [*_header_notes(table), *table.notes]
            if rows.is_empty():
                yield Block(None, None, lines.read, lines.rejects, notes)
                continue
            layout = Layout.of(rows.columns, self.settings.context_modes)
            promotion = "promotion" if "promotion" in layout.modes else pl.lit(NO_PROMOTION)
            hashed = rows.with_columns(content=rows.select(*layout.ids, "units").hash_rows())
            totals = hashed.group_by("date", promotion=promotion, maintain_order=True).agg(
                lines=pl.len().cast(pl.Int64),
                units=pl.sum("units"),
                content=(pl.col("content") // 2**32).cast(pl.Int64).sum(),
            )
            tallies = tally(from_frame(rows), layout)
            notes += [
                f"{name!r} is read as a {mode}. If it is a sum of others, remove all such rows."
                for mode in ("store", "product")
                for name in [*filter(names_a_total, tallies[mode].chunk(0).dictionary.to_pylist())][
                    :1
                ]
            ]
            yield Block(tallies, totals, lines.read, lines.rejects, notes)

    def takings(self, first: date) -> Iterator[pl.DataFrame]:
        for money in self.settings.money:
            wanted = Wanted(self.settings, ["product", "date", "units"], [money])
            if money in (table := Table(self.path, wanted, lambda: self.peers)).headers():
                revenue = pl.col(money) * (pl.col("units") if money == "price" else 1)
                # Beside a wide table's months, a revenue is that of no single one.
                if money == "price" or not table.roles.wide:
                    yield from (each.rows.with_columns(revenue=revenue) for each in table.blocks())
                    return

    def columns(self) -> dict[str, str]:
        table = self.open()
        origins = {"store": NO_STORE} | table.headers()
        parts = [origins.pop(part) for part in DATE_PARTS if part in origins]
        if table.roles.wide:
            origins["units"] = f"{len(table.roles.wide):,} columns of dates"
            parts.append("their headers")
        return origins | ({"date": " and ".join(parts)} if parts else {})

    def mapping(self) -> dict[str, str]:
        return {role: name for role, name in self.open().headers().items() if name != role}

    def dates(self) -> pl.Series:
        dates: list[pl.Series] = []
        rejects = 0
        for lines in self.open().blocks():
            rejects += len(lines.rejects)
            # A few bad lines are for the run to list. Many mean that the file is not as we think.
            if rejects > MOST_REJECTS or (not dates and len(lines.rejects) > len(lines.rows)):
                refuse(self.path, lines.rejects)
            dates.append(lines.rows["date"].unique())
        return pl.concat(dates).unique()

    def fingerprint(self) -> str:
        settings = self.settings
        return digest(file_digest(self.path), settings.columns, settings.context, settings.reading)


def _gathered(blocks: Iterator[Lines]) -> Iterator[Lines]:
    """Join small blocks, since every block is summed and stored on its own."""
    held: list[Lines] = []

    def joined() -> Lines:
        rows, rejects = zip(*((each.rows, each.rejects) for each in held), strict=True)
        return Lines(pl.concat(rows), pl.concat(rejects))

    for lines in blocks:
        held.append(lines)
        full = sum(len(each.rows) for each in held) >= BLOCK_ROWS
        if full or sum(len(each.rejects) for each in held) > MOST_REJECTS:
            yield joined()
            held.clear()
    if held:
        yield joined()


def _header_notes(table: Table) -> list[str]:
    headers, notes = table.headers(), []
    if renamed := [f'{role} = "{name}"' for role, name in headers.items() if name != role]:
        notes.append(f"The columns are read as {', '.join(renamed)}.")
    if "store" not in headers:
        notes.append(
            f"There is no store column, so all sales are those of one store, {ONLY_STORE!r}. "
            "If there is one, name it as columns.store."
        )
    return notes
