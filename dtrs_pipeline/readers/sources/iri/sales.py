"""IRI store sales files: fixed-width text, a line per store, week and product."""

from codecs import BOM_UTF8
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date
from gzip import GzipFile
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from dtrs_model.common.arrays import Bools, Floats, Ints
from dtrs_model.panel.calendar import MONTHS, Calendar
from dtrs_model.panel.layout import PAID_PRICE
from dtrs_model.panel.tally import coded, count_of, with_label
from dtrs_pipeline.readers.files.archives import size_of
from dtrs_pipeline.readers.files.formats import SUFFIXES, suffix_of
from dtrs_pipeline.readers.files.text import unpacked
from dtrs_pipeline.readers.rejects import CUT_OFF, MOST_REJECTS, NO_REJECTS, rejected
from dtrs_pipeline.readers.sources.iri import format as iri
from dtrs_pipeline.readers.sources.iri.copies import NEEDED, first_line, fixed_width, names_in
from dtrs_pipeline.readers.sources.iri.format import WORD
from dtrs_pipeline.readers.sources.iri.names import DELIVERED, Name, is_leftover
from dtrs_pipeline.readers.sources.iri.stores import read_markets, stores_beside
from dtrs_pipeline.readers.sources.source import Block, Source
from dtrs_pipeline.workspace.files import digest, file_digest

# Fewer than 2**21 lines, so that the codes within a block fit `offer_keys`.
BLOCK_BYTES = 32 * 2**20
LONGEST_LINE = 200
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
    outlet: str | None
    weeks: range | None

    @classmethod
    def recognised(cls, path: Path) -> "IriFile | None":
        """Recognise a sales file by its name or its header. Folder layouts vary too much."""
        delivered = DELIVERED.fullmatch(path.name.lower().partition(".")[0]) and suffix_of(
            path
        ) in ("", ".dat", ".txt", *SUFFIXES)
        if is_leftover(path) or not (delivered or names_in(first_line(path)) >= set(NEEDED)):
            return None
        name = Name.of(path)
        return cls(path, name.category, name.outlet, name.weeks)

    def columns(self) -> dict[str, str]:
        return {
            "store": "IRI_KEY",
            "product": "SY-GE-VEND-ITEM",
            "promotion": "F, D and PR",
            "date": "WEEK, by its Sunday",
            "units": "UNITS",
            "price": "DOLLARS over UNITS",
            "market": f"Market_Name in {iri.STORES_FILE}",
            "category": "the file's name",
            "promotion_group": "PR",
        }

    def dates(self) -> pl.Series:
        weeks = self.weeks or {
            week for fields, *_ in self._lines() for week in np.unique(fields[1])
        }
        return _sundays(weeks)

    def files(self) -> tuple[Path, ...]:
        return (self.path, stores_beside(self.path))

    def last_date_due(self) -> date | None:
        return iri.week_ending(self.weeks[-1]) if self.weeks else None

    def fingerprint(self) -> str:
        return digest(*map(file_digest, self.files()), self.category, self.weeks)

    def blocks(self, calendar: Calendar = MONTHS) -> Iterator[Block]:
        markets = read_markets(stores_beside(self.path))
        for fields, read, rejects in self._lines():
            if not len(fields[0]):
                yield Block(None, None, read, rejects)
            else:
                tallies, totals = self._summed(calendar, *fields)
                tallies = with_label(with_label(tallies, markets), PROMOTION_LABELS)
                category = coded(np.zeros(len(tallies), dtype=np.int32), [self.category])
                yield Block(tallies.append_column("category", category), totals, read, rejects)

    def takings(self, first: date) -> Iterator[pl.DataFrame]:
        if (last := self.last_date_due()) and last < first:
            return
        for (_, week, product, _, units, price), *_ in self._lines():
            lines = pl.DataFrame({"product": product, "week": week, "units": units.astype(float)})
            lines = lines.with_columns(revenue=units * price).drop_nans()
            if len(sums := lines.group_by("product", "week").sum()):
                days = pl.lit(iri.WEEK_ZERO) + pl.duration(weeks="week")
                yield sums.with_columns(
                    product=pl.Series(_upcs(sums["product"].to_numpy())), date=days
                )

    def _texts(self) -> Iterator["_Text"]:
        return self._as_delivered() if self._is_as_delivered() else self._as_copied()

    def _lines(self) -> Iterator[tuple[list[np.ndarray], int, pl.DataFrame]]:
        """Yield each block's store, week, product, promotion, units and price; lines; rejects."""
        # Numba takes a second to import, which readers of tables should not pay.
        from dtrs_pipeline.readers.sources.iri.parser import BLANK, FAULTY, parse_lines, unit_prices

        done, weeks = 1, self.weeks or range(10**4)
        for text in self._texts():
            if len(text.padded) == WORD:
                yield [np.zeros(0, np.int64)] * 6, len(text.rejects), text.rejects
                continue
            starts, *fields = parse_lines(text.padded)
            _, week, _, promotion, _ = fields
            filled, sound = promotion != BLANK, promotion >= 0
            outside = sound & ((week < weeks.start) | (week >= weeks.stop))
            faulty, cut = promotion == FAULTY, np.zeros_like(sound)
            cut[-1] = text.is_cut
            faults = {
                "are not fixed-width sales rows": faulty & ~cut,
                CUT_OFF: faulty & cut,
                "fall outside the weeks in the file's name": outside,
            }
            found = (text.rejected(fault, at, starts, done) for fault, at in faults.items())
            sound &= ~outside
            at, *kept = (each if sound.all() else each[sound] for each in (starts, *fields))
            kept.append(unit_prices(text.padded, at, kept[-1]))
            read = int(np.count_nonzero(filled)) + len(text.rejects)
            yield kept, read, pl.concat([text.rejects, *found])
            done += len(starts)

    def _is_as_delivered(self) -> bool:
        with unpacked(self.path) as file:
            header, line = file.readline(LONGEST_LINE), file.readline(LONGEST_LINE)
        fits = len(line.rstrip(b"\r\n")) == iri.SALES_WIDTH and b'"' not in line
        return fits and header.removeprefix(BOM_UTF8).rstrip() == iri.SALES_HEADER.encode()

    def _as_delivered(self) -> Iterator["_Text"]:
        with unpacked(self.path) as file:
            file.readline(LONGEST_LINE)
            packed = isinstance(file, GzipFile)
            block = BLOCK_BYTES if packed else min(BLOCK_BYTES, size_of(self.path))
            text = np.empty(block + LONGEST_LINE + WORD, np.uint8)
            while size := file.readinto(text[:block].data):
                rest = list(file.readline(LONGEST_LINE))
                text[size : size + len(rest)], size = rest, size + len(rest)
                last = text[max(size - iri.SALES_WIDTH, 0) : size].tobytes()
                cut = not last.endswith(b"\n") and (b"\n" in last or len(last) < iri.SALES_WIDTH)
                yield _Text(text[: size + WORD], cut)

    def _as_copied(self) -> Iterator["_Text"]:
        for cells in fixed_width(self.path):
            lines, text = cells.rows["line"].to_numpy(), (cells.rows["text"] + "\n").str.join("")[0]
            padded = np.frombuffer(bytearray(text.encode() + bytes(WORD)), np.uint8)
            yield _Text(padded, cells.cut in lines[-1:], lines, cells.rejects)

    def _summed(
        self,
        calendar: Calendar,
        store: Ints,
        week: Ints,
        product: Ints,
        promotion: Ints,
        units: Ints,
        price: Floats,
    ) -> tuple[pa.Table, pl.DataFrame]:
        """Return the lines' tallies in the order of their periods, and their totals."""
        from dtrs_pipeline.readers.sources.iri.sums import first_seen, offer_keys, sums_by

        weeks = range(int(week.min()), int(week.max()) + 1)
        sundays, week = _sundays(weeks).to_numpy(), week - weeks.start
        periods, bits = calendar.dates_and_bits(sundays)
        period = np.unique(periods, return_inverse=True)[1].astype(np.int16)
        (by_store, stores), (by_product, products) = first_seen(store), first_seen(product)
        offer, first = first_seen(offer_keys(by_store, by_product, promotion, week, period))
        order = np.argsort(period.take(week.take(first)), kind="stable")
        sums = (each.take(order) for each in sums_by(offer, len(first), week, bits, units))
        first = first.take(order).astype(np.intp)

        keys = {
            "store": coded(by_store.take(first), pa.array(store[stores]).cast(pa.string())),
            "product": coded(by_product.take(first), _upcs(product[products])),
            "promotion": coded(promotion.take(first), iri.PROMOTION_IDS),
            "date": pa.array(periods).take(week.take(first)),
        }
        priced = offer[price > 0]
        prices = {
            "price": np.bincount(priced, price[price > 0], len(first)).take(order),
            count_of("price"): np.bincount(priced, None, len(first)).astype(np.int32).take(order),
        }
        if calendar == MONTHS:
            sold = np.maximum(units, 0) * (price > 0)
            prices[PAID_PRICE] = np.bincount(offer, np.fmax(price, 0) * sold, len(first)).take(
                order
            )
            prices[count_of(PAID_PRICE)] = np.bincount(offer, sold, len(first)).take(order)
        tallies = pa.table(keys | dict(zip(("lines", "units", "days"), sums, strict=True)) | prices)

        count = len(iri.PROMOTION_IDS)
        cell = week * count + promotion
        lines, sold, _ = sums_by(cell, len(sundays) * count, week, bits, units)
        unpriced = np.bincount(cell[price <= 0], minlength=len(lines))
        grid = {"date": sundays.repeat(count), "promotion": iri.PROMOTION_IDS * len(sundays)}
        totals = pl.DataFrame(
            grid | {"lines": lines.astype(np.int64), "units": sold, "unpriced": unpriced}
        )
        return tallies, totals.filter(lines > 0)


@dataclass(frozen=True)
class _Text:
    """Fixed-width lines and the parser's spare bytes.

    Attributes:
        lines: Their numbers in the file, where these do not simply run on.
        rejects: Lines of a copy that could not even be split.
    """

    padded: Ints
    is_cut: bool
    lines: Ints | None = None
    rejects: pl.DataFrame = field(default_factory=NO_REJECTS.clone)

    def rejected(self, fault: str, faulty: Bools, starts: Ints, done: int) -> pl.DataFrame:
        if not faulty.any():
            return NO_REJECTS
        places = np.flatnonzero(faulty)[: MOST_REJECTS + 1]
        cuts = (self.padded[at : at + LONGEST_LINE].tobytes() for at in starts[places])
        shown = [cut.split(b"\n")[0].rstrip(b"\r\0").decode("latin-1") for cut in cuts]
        numbers = done + 1 + places if self.lines is None else self.lines[places]
        fix = "Restore the file from the delivery."
        return rejected(pl.DataFrame({"line": numbers, "text": shown}), fault, fix)


def _upcs(products: Ints) -> pa.Array:
    digits = pc.utf8_lpad(pa.array(products).cast(pa.string()), UPC_PARTS[-1][1], "0")
    parts = (pc.utf8_slice_codeunits(digits, *part) for part in UPC_PARTS)
    return pc.binary_join_element_wise(*parts, "-")


def _sundays(weeks: Iterable[int]) -> pl.Series:
    return pl.Series("date", [iri.week_ending(int(week)) for week in weeks], dtype=pl.Date)
