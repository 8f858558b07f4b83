"""IRI store sales files: fixed-width text, a line per store, week and product."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from dtrs_model import InputError
from dtrs_model.arrays import Bools
from dtrs_model.panel.tally import coded, with_label
from dtrs_pipeline.readers.iri import format as iri
from dtrs_pipeline.readers.iri.stores import read_markets, stores_beside
from dtrs_pipeline.readers.source import Source, refuse_lines
from dtrs_pipeline.workspace.files import digest, file_digest

FILE_NAME = re.compile(r"([a-z]+)_(groc|drug)_(\d{4})_(\d{4})(?:\.dat|\.txt|\.csv)?")
BLOCK_BYTES = 32 * 2**20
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

    def fingerprint(self) -> str:
        files = (self.path, stores_beside(self.path))
        return digest(*map(file_digest, files), self.category, self.weeks)

    def blocks(self) -> Iterator[pa.Table]:
        with self.path.open("rb") as file:
            header = file.readline(200).decode("utf-8-sig", errors="replace")
            if header.split() != iri.SALES_HEADER.split():
                raise InputError(f"{self.path}, line 1: expected the header {iri.SALES_HEADER!r}.")
            first_line = 2
            while text := file.read(BLOCK_BYTES) + file.readline(200):
                lines, count = self._parsed(text, first_line)
                first_line += count
                yield lines

    def with_labels(self, tallies: pa.Table) -> pa.Table:
        markets = read_markets(stores_beside(self.path))
        tallies = with_label(with_label(tallies, markets), PROMOTION_LABELS)
        category = coded(np.zeros(len(tallies), dtype=np.int32), [self.category])
        return tallies.append_column("category", category)

    def _parsed(self, text: bytes, first_line: int) -> tuple[pa.Table, int]:
        """Return the sales in `text`, and how many lines it has."""
        # Numba takes a second to import, which readers of tables should not pay.
        from dtrs_pipeline.readers.iri.parser import BLANK, FAULTY, parse_lines

        starts, *fields = parse_lines(np.frombuffer(text, dtype=np.uint8))
        store, week, product, promotion, units = fields

        def refuse(faulty: Bools, fault: str) -> None:
            if len(places := np.flatnonzero(faulty)):
                shown = [
                    text[at : at + 80].splitlines()[0].decode("latin-1")
                    for at in starts[places[:3]]
                ]
                examples = pl.DataFrame({"line": first_line + places[:3], "text": shown})
                fix = "Restore the file from the delivery."
                refuse_lines(self.path, examples, fault, fix, len(places))

        refuse(promotion == FAULTY, "are not fixed-width sales rows")
        filled = promotion != BLANK
        outside = (week < self.weeks.start) | (week >= self.weeks.stop)
        refuse(outside & filled, "fall outside the weeks in the file's name")
        if not filled.all():
            store, week, product, promotion, units = (field[filled] for field in fields)

        stores, products = (pa.array(ids).dictionary_encode() for ids in (store, product))
        digits = pc.utf8_lpad(products.dictionary.cast(pa.string()), UPC_PARTS[-1][1], "0")
        parts = (pc.utf8_slice_codeunits(digits, *part) for part in UPC_PARTS)
        sundays = 7 * week + int(np.datetime64(iri.WEEK_ZERO).astype(int))
        lines = {
            "store": coded(stores.indices.to_numpy(), stores.dictionary.cast(pa.string())),
            "product": coded(products.indices.to_numpy(), pc.binary_join_element_wise(*parts, "-")),
            "promotion": coded(promotion, iri.PROMOTION_IDS),
            "date": pa.array(sundays).view(pa.date32()),
            "units": units.astype(np.float64),
        }
        return pa.table(lines), len(starts)
