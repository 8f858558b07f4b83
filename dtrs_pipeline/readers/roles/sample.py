"""What the first rows of a table say about each column, and about how columns go together."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import polars as pl
from propcache import cached_property

from dtrs_model.common.tables import as_text
from dtrs_model.panel.spelling import folded
from dtrs_pipeline.readers.cells import dates, numbers
from dtrs_pipeline.readers.cells.names import STRONG, meanings_in, name_score
from dtrs_pipeline.readers.cells.total_labels import NAMES_A_TOTAL
from dtrs_pipeline.settings import DecimalMark

# A rule holds for a column if it holds for this share of its cells.
MOSTLY = 0.9
# Of distinct cells, so many are tried as dates. Of columns of numbers, so many are multiplied.
DATES_TRIED, FIGURES_TRIED = 400, 24
FIGURE_WORDS = {"revenue", "amount", "price", "cost", "total", "quantity", "sold", "stock"}
FIGURE_WORDS |= {"other_figure", "held", "available", "committed", "incoming", "lead", "pack"}
NOTHING = r"^[\s+=_|-]*$"


@dataclass(frozen=True, eq=False)
class Column:
    """One column of the sample. Its `cells` are trimmed text, and null where blank."""

    place: int
    header: str
    sample: "Sample"

    @property
    def name(self) -> str:
        return self.header or f"column {self.place + 1}"

    def score(self, role: str) -> float:
        return name_score(role, self.header)

    @cached_property
    def cells(self) -> pl.Series:
        return self.sample.rows[str(self.place)]

    @property
    def is_plain(self) -> bool:
        """Whether each cell holds one value, and neither a list nor bytes."""
        return _is_plain(self.sample.given.get_column(str(self.place), default=None))

    @cached_property
    def filled(self) -> pl.Series:
        return self.cells.filter(~self.cells.str.contains(NOTHING))

    @cached_property
    def blank(self) -> float:
        return 1 - len(self.filled) / len(self.cells) if len(self.cells) else 0

    @cached_property
    def distinct(self) -> pl.Series:
        return self.filled.unique(maintain_order=True)

    def share(self, pattern: str) -> float:
        return _share(self.filled.str.contains(pattern))

    def share_among(self, ids: Collection[str]) -> float:
        """Return the share of the distinct cells that are among `ids`, whatever their case."""
        known = folded(pl.Series(list(ids), dtype=pl.String))
        return _share(folded(self.distinct).is_in(known.implode()))

    @cached_property
    def figures(self) -> pl.Series:
        """The cells as numbers, without any currency."""
        plain = numbers.finite(self.cells.cast(pl.Float64, strict=False))
        simple = plain.count() == self.cells.count() and self.sample.decimal == "."
        if simple or not self.share("[0-9-]"):
            return plain
        bare = self.cells.str.replace_all(numbers.CURRENCY, "")
        mark = next(iter(numbers.proven_marks(bare)), self.sample.decimal)
        return numbers.as_numbers(bare, "," if mark == "," else ".")

    @cached_property
    def is_numeric(self) -> bool:
        return 2 * self.figures.count() > len(self.filled) > 0

    @cached_property
    def is_whole(self) -> bool:
        return self.is_numeric and _share(self.figures.drop_nulls() % 1 == 0) >= MOSTLY

    @cached_property
    def is_flag(self) -> bool:
        """Whether the cells say yes or no, and not all the same."""
        in_words = self.cells.str.to_lowercase().replace_strict(numbers.FLAGS, default=None)
        answers = self.figures.fill_null(in_words).drop_nulls()
        return len(answers) >= len(self.filled) and set(answers.unique()) == {0, 1}

    @cached_property
    def has_currency(self) -> bool:
        return self.share(r"\p{Sc}|\b(?:USD|EUR|GBP|CHF)\b") > 0.5

    @cached_property
    def is_text(self) -> bool:
        return len(self.filled) > 0 and not self.is_numeric and not self.is_dates

    @cached_property
    def is_code(self) -> bool:
        """Whether the cells are like `A-17` or `400638`, and neither words nor small counts."""
        return (
            self.share(r"^\S*\d\S*$") >= MOSTLY and self.share(r"^-?\d{1,3}$|^-?\d*[.,]\d+$") < 0.5
        )

    @cached_property
    def may_be_id(self) -> bool:
        """Prices in yen look like codes, so a number's name must not say that it is a figure."""
        meanings = meanings_in(self.header)
        is_figure = self.is_numeric and bool(meanings & FIGURE_WORDS)
        return self.is_text or "id" in meanings or (self.is_code and not is_figure)

    @cached_property
    def is_serial(self) -> bool:
        """Whether the figures only rise or only fall, as the numbers of lines and receipts do."""
        steps = self.figures.drop_nulls().diff().drop_nulls()
        steps = steps.filter(steps != 0)
        return self.is_whole and len(steps) >= 8 and not 0.05 < _share(steps > 0) < 0.95

    @cached_property
    def days(self) -> list[dates.Readings]:
        texts = dates.without_times(self.distinct.head(DATES_TRIED))
        return [dates.readings(text) for text in texts]

    @cached_property
    def reads_as_dates(self) -> bool:
        return 2 * sum(map(bool, self.days)) >= len(self.days) > 0

    @cached_property
    def is_dates(self) -> bool:
        """Whether the cells can be nothing but dates. 202301 and 45000 may be numbers too."""
        if self.share(r"^-?\d+(?:[.,]\d+)?$") > 0.5:
            return self.share(r"^(?:19|20)\d{6}$") >= MOSTLY and all(self.days)
        return self.reads_as_dates

    @cached_property
    def key(self) -> pl.Series:
        """The cells as they tell lines apart in a panel, which knows no time of day."""
        return dates.without_times(self.cells) if self.share(":") and self.is_dates else self.cells

    @cached_property
    def runs_in_order(self) -> bool:
        """Whether the dates mostly rise, or mostly fall, from one row to the next that differs."""
        texts = dates.without_times(self.filled.head(DATES_TRIED))
        for order in ("day-first", "month-first"):
            days = pl.Series([dates.date_of(text, order) for text in texts], dtype=pl.Date)
            steps = days.drop_nulls().diff().dt.total_days().drop_nulls()
            if len(steps := steps.filter(steps != 0)) and not 0.2 < _share(steps > 0) < 0.8:
                return True
        return False

    def examples(self) -> str:
        return ", ".join(cell[:24] for cell in self.distinct.head(3))


class Sample:
    """A table's header and first rows, which are read only if the names leave a doubt."""

    def __init__(
        self,
        header: Sequence[str],
        read: Callable[[], pl.DataFrame],
        decimal: str | None,
        titles: str,
    ) -> None:
        self.columns = [Column(place, name, self) for place, name in enumerate(header)]
        self._read, self.decimal, self.titles = read, decimal, titles

    @cached_property
    def given(self) -> pl.DataFrame:
        return self._read()

    @cached_property
    def rows(self) -> pl.DataFrame:
        given = self.given

        def text(name: str) -> pl.Series:
            if not _is_plain(given.get_column(name, default=None)):
                return pl.repeat(None, len(given), dtype=pl.String, eager=True).alias(name)
            return as_text(given[name])

        rows = pl.DataFrame([text(str(column.place)) for column in self.columns])
        rows = rows.select(pl.all().str.strip_chars().replace("", None))
        # Rules, remarks, blank lines and totals say nothing about the columns.
        cells = pl.sum_horizontal(~pl.all().str.contains(NOTHING))
        rows = rows.filter(cells >= min(2, rows.width))
        plain = rows.filter(
            ~pl.any_horizontal(pl.all().str.contains(NAMES_A_TOTAL).fill_null(False))
        )
        rows = plain if 3 * len(plain) > len(rows) else rows
        # Nor do fees and payments, which have no units.
        units = max(self.columns, key=lambda column: column.score("units"))
        sales = rows.filter(pl.col(str(units.place)).str.contains(r"\d"))
        return sales if units.score("units") >= STRONG and len(sales) else rows

    @property
    def is_long(self) -> bool:
        """Whether the table is likely to go on well past these rows."""
        return len(self.rows) >= 1000

    def proven_decimal(self) -> DecimalMark | None:
        """Return the decimal mark, if all columns of figures that show one agree."""
        figures = (each for each in self.figures if not each.reads_as_dates)
        marks = {mark for each in figures for mark in numbers.proven_marks(each.distinct)}
        return marks.pop() if len(marks) == 1 else None

    def fixes(self, key: Column, other: Column) -> float | None:
        """Return how far rows that share `key` share `other`, or None if no two share it."""
        return _fixed_share(key.cells, other.cells)

    def is_priced(self, units: Column, money: Column) -> bool:
        """Whether `money` is `units` times a price that the product fixes."""
        product = max(self.columns, key=lambda column: column.score("product"))
        if units is money or product.score("product") < STRONG or not units.is_whole:
            return False
        rows = pl.DataFrame({"id": product.cells, "units": units.figures, "money": money.figures})
        rows = rows.drop_nulls().filter(pl.col("units") > 0).unique(["id", "units"], keep="first")
        prices = (rows["money"] / rows["units"]).round(2)
        enough = len(rows) - rows["id"].n_unique() >= 5 and _share(prices > 1) > 0.5
        return enough and (_fixed_share(rows["id"], prices) or 0) >= 0.4

    def sums_others(self, column: Column) -> bool:
        """Whether `column` is the sum of the columns of figures just before it."""
        parts = pl.repeat(0.0, len(self.rows), eager=True)
        for count, part in enumerate(reversed(self.columns[: column.place]), 1):
            if not part.is_numeric:
                break
            parts += part.figures.fill_null(0)
            if count > 1 and _share((parts - column.figures).abs() < 0.01) >= MOSTLY:
                return True
        return False

    def determines(self, key: Column, other: Column) -> bool:
        return self.fixes(key, other) in (None, 1)

    def repeats(self, keys: Iterable[Column]) -> int:
        """Count the rows that share all of `keys` with an earlier one."""
        if not (columns := [column.key for column in dict.fromkeys(keys)]):
            return max(len(self.rows) - 1, 0)
        rows = pl.DataFrame(columns).filter(pl.any_horizontal(pl.all().is_not_null()))
        return len(rows) - rows.n_unique()

    @cached_property
    def figures(self) -> list[Column]:
        return [each for each in self.columns[:200] if each.is_numeric][-FIGURES_TRIED:]

    @cached_property
    def products(self) -> list[tuple[Column, Column, Column]]:
        """The columns of which one times another gives a third, as units x price = amount."""
        figures = self.figures
        values = {column: column.figures.head(200).to_numpy() for column in figures}
        found = []
        for one, other in combinations(figures, 2):
            product = values[one] * values[other]
            # Ones and zeros would prove anything.
            telling = (
                (np.abs(values[one]) != 1) & (np.abs(values[other]) != 1) & (np.abs(product) > 0)
            )
            for third in (each for each in figures if each not in (one, other) and telling.any()):
                close = np.isclose(product, values[third], rtol=0.005, atol=0.011)
                if close[telling].mean() >= 0.7:
                    found += [(one, other, third), (other, one, third)]
        return found


def _is_plain(column: pl.Series | None) -> bool:
    return column is not None and not column.dtype.is_nested() and column.dtype != pl.Binary


def _fixed_share(key: pl.Series, other: pl.Series) -> float | None:
    pairs = pl.DataFrame({"key": key, "other": other}).drop_nulls()
    commonest = pairs.group_by("key", "other").len().group_by("key").agg(pl.max("len"))["len"]
    repeats = len(pairs) - len(commonest)
    return (int(commonest.sum()) - len(commonest)) / repeats if repeats else None


def _share(holds: pl.Series) -> float:
    return int(holds.sum()) / len(holds) if len(holds) else 0
