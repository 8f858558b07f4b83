"""IRI store sales files: fixed-width text, a line per store, week and product."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from dtrs_model import InputError
from dtrs_model.arrays import Bools, Ints
from dtrs_model.panel.tally import coded, months_and_bits, with_label
from dtrs_pipeline.readers.iri import format as iri
from dtrs_pipeline.readers.iri.stores import read_markets, stores_beside
from dtrs_pipeline.readers.rejects import CUT_OFF, MOST_REJECTS, NO_REJECTS, rejected
from dtrs_pipeline.readers.source import Block, Source
from dtrs_pipeline.workspace.files import digest, file_digest

FILE_NAME = re.compile(r"([a-z]+)_(groc|drug)_(\d{4})_(\d{4})(?:\.dat|\.txt|\.csv)?")
# Fewer than 2**21 lines, so that the codes within a block fit `offer_keys`.
BLOCK_BYTES = 32 * 2**20
LONGEST_LINE = 200
# The paper towel folder gained a letter in later years.
CATEGORY_ALIASES = {"paptowls": "paptowl"}
# Where SY, GE, VEND and ITEM start and end among a product's digits.
UPC_PARTS = ((0, 2), (2, 4), (4, 9), (9, 14))
PROMOTION_LABELS = pl.DataFrame(
    {
        "promotion": iri.PROMOTION_IDS,
        "promotion_group": [iri.PROMOTION_GROUPS[cut] for *_, cut in iri.PROMOTIONS],
    }
)


@dataclass(frozen=True)
class IriFile(Source):
    category: str
    outlet: str
    weeks: range

    @classmethod
    def named(cls, path: Path) -> "IriFile | None":
        """Recognise a sales file by its name. Folder layouts vary too much to go by."""
        match = FILE_NAME.fullmatch(path.name.lower())
        if match is None:
            return None
        category, outlet, first, last = match.groups()
        category = CATEGORY_ALIASES.get(category, category)
        return cls(path, category, outlet, range(int(first), int(last) + 1))

    def columns(self) -> dict[str, str]:
        return {
            "store": "IRI_KEY",
            "product": "SY-GE-VEND-ITEM",
            "promotion": "F, D and PR",
            "date": "WEEK, by its Sunday",
            "units": "UNITS",
            "market": f"Market_Name in {iri.STORES_FILE}",
            "category": "the file's name",
            "promotion_group": "PR",
        }

    def dates(self) -> pl.Series:
        return pl.Series("date", map(iri.week_ending, self.weeks), dtype=pl.Date)

    def files(self) -> tuple[Path, ...]:
        return (self.path, stores_beside(self.path))

    def last_date_due(self) -> date:
        return iri.week_ending(self.weeks.stop - 1)

    def fingerprint(self) -> str:
        return digest(*map(file_digest, self.files()), self.category, self.weeks)

    def blocks(self) -> Iterator[Block]:
        markets = read_markets(stores_beside(self.path))
        for fields, read, rejects in self._lines():
            if not len(fields[0]):
                yield Block(None, None, read, rejects)
            else:
                tallies, totals = self._summed(*fields)
                tallies = with_label(with_label(tallies, markets), PROMOTION_LABELS)
                category = coded(np.zeros(len(tallies), dtype=np.int32), [self.category])
                yield Block(tallies.append_column("category", category), totals, read, rejects)

    def _lines(self) -> Iterator[tuple[list[Ints], int, pl.DataFrame]]:
        """Yield each block's store, week, product, promotion and units; lines read; rejects."""
        # Numba takes a second to import, which readers of tables should not pay.
        from dtrs_pipeline.readers.iri.parser import BLANK, FAULTY, WORD, parse_lines

        with self.path.open("rb") as file:
            header = file.readline(LONGEST_LINE).decode("utf-8-sig", errors="replace")
            if header.split() != iri.SALES_HEADER.split():
                raise InputError(f"{self.path}, line 1: expected the header {iri.SALES_HEADER!r}.")
            block = min(BLOCK_BYTES, self.path.stat().st_size)
            text, first_line = np.empty(block + LONGEST_LINE + WORD, np.uint8), 2
            while size := file.readinto(text[:block].data):
                rest = list(file.readline(LONGEST_LINE))
                text[size : size + len(rest)], size = rest, size + len(rest)
                starts, *fields = parse_lines(text[: size + WORD])
                _, week, _, promotion, _ = fields
                filled, sound = promotion != BLANK, promotion >= 0
                outside = sound & ((week < self.weeks.start) | (week >= self.weeks.stop))
                faulty, cut = promotion == FAULTY, np.zeros_like(sound)
                cut[-1] = text[size - 1] != ord("\n") and size - starts[-1] < iri.SALES_WIDTH
                faults = {
                    "are not fixed-width sales rows": faulty & ~cut,
                    CUT_OFF: faulty & cut,
                    "fall outside the weeks in the file's name": outside,
                }
                place: tuple[Ints, Ints, int] = (text[:size], starts, first_line)
                rejects = pl.concat(self._rejects(name, at, *place) for name, at in faults.items())
                sound &= ~outside
                kept = fields if sound.all() else [field[sound] for field in fields]
                yield kept, int(np.count_nonzero(filled)), rejects
                first_line += len(starts)

    def _rejects(
        self, fault: str, faulty: Bools, text: Ints, starts: Ints, first_line: int
    ) -> pl.DataFrame:
        if not faulty.any():
            return NO_REJECTS
        places = np.flatnonzero(faulty)[: MOST_REJECTS + 1]
        cuts = (text[at : at + LONGEST_LINE].tobytes() for at in starts[places])
        shown = [cut.splitlines()[0].decode("latin-1") for cut in cuts]
        lines = pl.DataFrame({"line": first_line + places, "text": shown})
        return rejected(lines, fault, "Restore the file from the delivery.")

    def _summed(
        self, store: Ints, week: Ints, product: Ints, promotion: Ints, units: Ints
    ) -> tuple[pa.Table, pl.DataFrame]:
        """Return the lines' tallies in the order of their months, and their totals."""
        from dtrs_pipeline.readers.iri.sums import first_seen, offer_keys, sums_by

        sundays, week = self.dates().to_numpy(), week - self.weeks.start
        months, bits = months_and_bits(sundays)
        month = np.unique(months, return_inverse=True)[1].astype(np.int16)
        (by_store, stores), (by_product, products) = first_seen(store), first_seen(product)
        offer, first = first_seen(offer_keys(by_store, by_product, promotion, week, month))
        order = np.argsort(month.take(week.take(first)), kind="stable")
        sums = (each.take(order) for each in sums_by(offer, len(first), week, bits, units))
        first = first.take(order).astype(np.intp)

        digits = pc.utf8_lpad(pa.array(product[products]).cast(pa.string()), UPC_PARTS[-1][1], "0")
        parts = (pc.utf8_slice_codeunits(digits, *part) for part in UPC_PARTS)
        keys = {
            "store": coded(by_store.take(first), pa.array(store[stores]).cast(pa.string())),
            "product": coded(by_product.take(first), pc.binary_join_element_wise(*parts, "-")),
            "promotion": coded(promotion.take(first), iri.PROMOTION_IDS),
            "date": pa.array(months).take(week.take(first)),
        }
        tallies = pa.table(keys | dict(zip(("lines", "units", "days"), sums, strict=True)))

        count = len(iri.PROMOTION_IDS)
        lines, sold, _ = sums_by(week * count + promotion, len(sundays) * count, week, bits, units)
        grid = {"date": sundays.repeat(count), "promotion": iri.PROMOTION_IDS * len(sundays)}
        totals = pl.DataFrame(grid | {"lines": lines.astype(np.int64), "units": sold})
        return tallies, totals.filter(lines > 0)
