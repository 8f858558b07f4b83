"""IRI store sales files: fixed-width text, a line per store, week and product."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_pipeline.readers.iri import format as iri
from dtrs_pipeline.readers.iri.stores import read_markets, stores_beside
from dtrs_pipeline.readers.source import Source, refuse_lines
from dtrs_pipeline.workspace.files import digest, file_digest

FILE_NAME = re.compile(r"([a-z]+)_(groc|drug)_(\d{4})_(\d{4})(?:\.dat|\.txt|\.csv)?")
BLOCK_BYTES = 64 * 2**20
# The paper towel folder gained a letter in later years.
CATEGORY_ALIASES = {"paptowls": "paptowl"}
# Frequent-shopper advertisements count as plain ones, which keeps to the 30 promotions.
FEATURE_CODES = {
    prefix + feature: code for code, feature in enumerate(iri.FEATURES) for prefix in ("", "FS-")
} | {"": 0}
UPC_PARTS = {"SY": 2, "GE": 2, "VEND": 5, "ITEM": 5}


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

    def blocks(self) -> Iterator[pl.DataFrame]:
        with self.path.open("rb") as file:
            header = file.readline(200).decode("utf-8-sig", errors="replace")
            if header.split() != iri.SALES_HEADER.split():
                raise InputError(f"{self.path}, line 1: expected the header {iri.SALES_HEADER!r}.")
            first_line = 2
            while text := file.read(BLOCK_BYTES) + file.readline(200):
                # A stray byte becomes one character, so that its line can be reported.
                clean = text if text.isascii() else re.sub(rb"[\x80-\xff]", b"?", text)
                lines = pl.read_lines(clean, name="text").with_row_index("line", first_line)
                first_line += len(lines)
                yield self._standard(self._fields(lines))

    def with_labels(self, lines: pl.DataFrame) -> pl.DataFrame:
        markets = read_markets(stores_beside(self.path))
        reduced = pl.col("promotion").str.ends_with("PR1").cast(pl.UInt8)
        return lines.with_columns(
            market=pl.col("store").replace_strict(markets, default=None, return_dtype=pl.String),
            category=pl.lit(self.category),
            promotion_group=pl.lit(pl.Series(iri.PROMOTION_GROUPS)).gather(reduced),
        )

    def _fields(self, lines: pl.DataFrame) -> pl.DataFrame:
        def field(name: str) -> pl.Expr:
            # Taking in the space before a field exposes a line whose fields have shifted.
            start, end = iri.SALES_FIELDS[name]
            start = max(start - 1, 0)
            return pl.col("text").str.slice(start, end - start).str.strip_chars_start(" ")

        numbers = ("IRI_KEY", "WEEK", *UPC_PARTS, "UNITS", "D", "PR")
        fields = lines.filter(pl.col("text") != "").with_columns(
            **{name: field(name).cast(pl.Int64, strict=False) for name in numbers},
            F=field("F").str.strip_chars_end(" ").replace_strict(FEATURE_CODES, default=None),
        )
        sound = pl.all_horizontal(
            pl.col("text").str.len_bytes() == iri.SALES_WIDTH,
            pl.col("UNITS", "F").is_not_null(),
            pl.col("IRI_KEY") >= 0,
            *(pl.col(part).is_between(0, 10**digits - 1) for part, digits in UPC_PARTS.items()),
            pl.col("WEEK").is_not_null(),
            pl.col("D").is_between(0, 2),
            pl.col("PR").is_between(0, 1),
        )
        restore = "Restore the file from the delivery."
        faulty = fields.filter(~sound.fill_null(False)).select("line", "text")
        refuse_lines(self.path, faulty, "are not fixed-width sales rows", restore)
        inside = pl.col("WEEK").is_between(self.weeks.start, self.weeks.stop - 1)
        outside = fields.filter(~inside).select("line", "WEEK")
        refuse_lines(self.path, outside, "fall outside the weeks in the file's name", restore)
        return fields

    def _standard(self, fields: pl.DataFrame) -> pl.DataFrame:
        parts = (pl.col(part).cast(pl.String).str.zfill(n) for part, n in UPC_PARTS.items())
        promotion = pl.col("F") * 6 + pl.col("D") * 2 + pl.col("PR")
        return fields.select(
            store=pl.col("IRI_KEY").cast(pl.String),
            product=pl.concat_str(parts, separator="-"),
            promotion=pl.lit(pl.Series(iri.PROMOTION_IDS)).gather(promotion),
            date=pl.lit(self.dates()).gather(pl.col("WEEK") - self.weeks.start),
            units=pl.col("UNITS").cast(pl.Float64),
        )
