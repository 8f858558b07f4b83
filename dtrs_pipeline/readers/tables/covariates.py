"""Cells as drivers, prices and further figures. Only an unreadable driver costs a line."""

from collections import Counter
from collections.abc import Collection

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.tables import as_text
from dtrs_model.panel.layout import COST, IN_STOCK, PAID_PRICE
from dtrs_pipeline.readers.cells import ids, numbers
from dtrs_pipeline.readers.cells.names import meanings_in
from dtrs_pipeline.readers.roles.costs import LINE_COST
from dtrs_pipeline.readers.roles.sample import Sample
from dtrs_pipeline.readers.tables.values import Fault
from dtrs_pipeline.settings import DecimalMark

EXPECTED = {IN_STOCK: "share from 0 to 1", COST: "number of zero or more"}


class CovariateValues:
    """Reads one table's covariates. A driver is a number or text, as its first filled cells are."""

    def __init__(self, places: dict[str, int], sample: Sample, drivers: Collection[str]) -> None:
        self.places, self.sample, self.drivers = places, sample, drivers
        self.is_number: dict[str, bool] = {}
        self.unreadable: Counter[str] = Counter()

    @property
    def headers(self) -> dict[str, str]:
        return {name: self.sample.columns[place].name for name, place in self.places.items()}

    @property
    def notes(self) -> list[str]:
        return [
            f"Warning: {count:,} cell(s) of {self.headers[name]!r} hold no "
            f"{EXPECTED.get(name, 'number')}, so those lines "
            f"have no {name}."
            for name, count in self.unreadable.items()
            if count
        ]

    def read(self, cells: pl.DataFrame, rows: pl.DataFrame, faults: list[Fault]) -> pl.DataFrame:
        """Add to `rows` the covariates in their `cells`. A driver without any has no type."""
        if "on_hand" in rows.columns:
            # A line that is not stock says so in every column.
            cells = cells.select(pl.when(rows["on_hand"].is_not_null()).then(pl.all()))
        found = {
            name: self._measure(name, cells[str(place)])
            if name not in self.drivers
            else self._driver(name, cells[str(place)], faults)
            for name, place in self.places.items()
        }
        if (revenue := found.pop("revenue", None)) is not None:
            # A line without a sale, or a return that is not refunded, shows no price.
            each = (revenue / rows["units"]).set(rows["units"].fill_null(0) <= 0, None)
            if "price" in found:
                # The price may be that on the shelf, and the revenue net of discounts at the till.
                found[PAID_PRICE] = each
            found["price"] = found.get("price", each).fill_null(each)
        if (total := found.pop(LINE_COST, None)) is not None:
            found[COST] = (total / rows["units"]).set(rows["units"].fill_null(0) <= 0, None)
        if "price" not in found and "base_price" in found and "units" in rows.columns:
            found["price"] = found["base_price"]
        return rows.with_columns(**found)

    def _measure(self, name: str, cells: pl.Series) -> pl.Series:
        values, faulty = self._numbers(name, cells)
        if name == IN_STOCK:
            values /= 1 + 99 * cells.cast(pl.String).str.contains("%").cast(pl.Int8)
            faulty |= ~values.is_between(0, 1).fill_null(True)
            values = values.set(faulty, None)
        elif name == COST:
            faulty |= (values < 0).fill_null(False)
            values = values.set(faulty, None)
        elif name == "discount":
            values = values.abs() / (100 if self._discount_is_in_percent() else 1)
            if len(free := values.filter(values >= 1)):
                raise InputError(
                    f"{len(free):,} line(s) have a {self.headers[name]!r} such as {free[0]:.0%}, "
                    "which leaves no price. Give a discount below 100%."
                )
        self.unreadable[name] += int(faulty.sum())
        return values

    def _discount_is_in_percent(self) -> bool:
        """A workbook stores 40% as 0.4. Larger figures may be money, unless they say percent."""
        column = self.sample.columns[self.places["discount"]]
        if column.share("%"):
            return True
        if not (column.figures.abs() >= 1).any() and not column.has_currency:
            return False
        if column.has_currency or "percent" not in meanings_in(column.header):
            raise InputError(
                f"{column.name!r} holds {column.examples()}, which may be percent or money. Head "
                "it 'Discount %', or give the deal's price instead."
            )
        return True

    def _driver(self, name: str, cells: pl.Series, faults: list[Fault]) -> pl.Series:
        if name not in self.is_number:
            values, faulty = self._numbers(name, cells.unique())
            if not (values.count() or faulty.any()):
                return pl.Series(name, dtype=pl.Null).extend_constant(None, len(cells))
            self.is_number[name] = values.count() > faulty.sum()
        if not self.is_number[name]:
            texts = as_text(cells)
            distinct = texts.unique().drop_nulls()
            return texts.replace_strict(
                distinct, ids.cleaned(distinct), default=None, return_dtype=pl.String
            )
        values, faulty = self._numbers(name, cells)
        faults.append(
            (faulty, "date", f"have no number for {name}", "Give one, or leave it empty.")
        )
        return values

    def _numbers(self, name: str, cells: pl.Series) -> tuple[pl.Series, pl.Series]:
        """Return the numbers, and which cells hold something else."""
        if cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
            values = numbers.finite(cells.cast(pl.Float64))
            return values, pl.repeat(False, len(cells), eager=True)
        column = self.sample.columns[self.places[name]]
        marks = numbers.proven_marks(column.distinct.str.replace_all(numbers.CURRENCY, ""))
        mark: DecimalMark = "," if next(iter(marks), self.sample.decimal) == "," else "."
        texts = cells.cast(pl.String)
        plain = numbers.finite(texts.cast(pl.Float64, strict=False))
        if mark == "." and plain.count() == texts.count():
            return plain, pl.repeat(False, len(cells), eager=True)
        distinct = texts.unique().drop_nulls()
        words = distinct.str.strip_chars().str.to_lowercase()
        bare = distinct.str.replace_all(numbers.CURRENCY, "").str.strip_chars()
        known = numbers.as_numbers(bare.str.strip_suffix("%"), mark)
        # A workbook's own numbers come with a point, whatever its text has.
        known = known.fill_null(numbers.finite(bare.cast(pl.Float64, strict=False)))
        if name in (*self.drivers, IN_STOCK):
            known = known.fill_null(words.replace_strict(numbers.FLAGS, default=None))
        other = distinct.filter(known.is_null() & ~words.is_in(["", *numbers.MISSING]))
        values = texts.replace_strict(distinct, known, default=None, return_dtype=pl.Float64)
        return values, texts.is_in(other.implode()).fill_null(False)
