"""What is known ahead about a row, as arrays: its prices, drivers and holidays."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Bools, Ints, code_type, determines, stacked
from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import as_text, text_of, value_of
from dtrs_model.features.holidays import ANY_HOLIDAY, HOLIDAY, Holidays
from dtrs_model.features.prices import CUT, CUT_BEFORE, PRICE_BAND, REGULAR, Prices
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import PRICES, SERIES, Layout
from dtrs_model.panel.modes import encode
from dtrs_model.panel.tally import NOTHING
from dtrs_model.storage.schema import stored

MOST_LEVELS = 1000
PRICE_TERMS = (REGULAR, CUT, CUT_BEFORE, PRICE_BAND)
# A plan cannot leave these out: they follow from the date, or from the last price.
ALWAYS_KNOWN = (REGULAR, PRICE_BAND, ANY_HOLIDAY, HOLIDAY)


@stored("covariates", "levels", "price_columns", "prices", "holidays", "by_promotion")
@dataclass(frozen=True)
class Covariates:
    """How the columns of a table become covariates.

    Attributes:
        levels: Each text driver's values, the commonest first, and None for a number.
        by_promotion: For a driver that follows from the promotion, its value under each.
    """

    levels: dict[str, tuple[str, ...] | None]
    price_columns: tuple[str, ...] = ()
    prices: Prices | None = None
    holidays: Holidays | None = None
    by_promotion: dict[str, np.ndarray] = field(default_factory=dict)
    has_blanks = True

    @classmethod
    def of(
        cls,
        sales: pl.LazyFrame,
        counts: Callable[[str], pl.DataFrame],
        layout: Layout,
        earlier: "Covariates | None",
    ) -> "Covariates":
        """Learn the drivers' levels, keeping the codes of an `earlier` model.

        `counts` gives a column's values, with the number of their `rows_`.
        """
        known, levels = earlier.levels if earlier else {}, {}
        for name in layout.drivers:
            is_text = known[name] is not None if name in known else _is_text(sales, name)
            levels[name] = _levels(counts(name), name, known.get(name) or ()) if is_text else None
        return cls(levels, layout.prices)

    def given(self, table: pl.DataFrame) -> dict[str, np.ndarray]:
        """Return the columns that `table` has. Prices are logarithms, and NaN unless positive."""
        found = {}
        for name in filter(table.columns.__contains__, (*self.price_columns, *self.levels)):
            if (levels := self.levels.get(name)) is not None:
                found[name] = _codes(table[name], levels)
                continue
            if table[name].dtype == pl.String and table[name].count():
                raise InputError(
                    f"{name} holds text, such as {table[name].drop_nulls()[0]!r}, but the model "
                    "knows it as a number. Convert it to numbers."
                )
            numbers = table[name].cast(pl.Float64)
            values = (numbers.log() if name in PRICES else numbers).cast(pl.Float32).to_numpy()
            found[name] = np.where(np.isfinite(values), values, np.float32(np.nan))
        return found

    def learnt(
        self, history: History, region: str | None, first: int, earlier: "Covariates | None"
    ) -> tuple["Covariates", History]:
        """Add the prices and holidays of a `history` with what is `given`, and complete it."""
        prices, holidays, calendar = None, None, history.calendar
        found = {name: history.covariates[name] for name in self.levels}
        if "price" in history.covariates:
            prices, terms = Prices.learn(history, earlier.prices if earlier else None)
            found |= terms
        if region:
            span = first, history.origin + calendar.longest_horizon
            known = earlier.holidays.names if earlier and earlier.holidays else ()
            holidays = Holidays.of(region, calendar, *span, known)
            found |= holidays.codes(history.period, calendar)
        known_by = _by_promotion(history, list(self.levels))
        return replace(self, prices=prices, holidays=holidays, by_promotion=known_by), replace(
            history, covariates=found
        )

    def to_keep(self) -> "Covariates":
        """Drop what `learnt` does not ask of an earlier model, since each block is sent a copy."""
        none = Grouping(SERIES, (0, 0), np.zeros(0, int))
        kept = self.prices and replace(self.prices, series=none, last=np.zeros(0), paid_share=())
        return replace(self, prices=kept)

    @classmethod
    def joined(cls, parts: list["Covariates"]) -> "Covariates":
        """Join what was `learnt` of separate products."""
        prices, by_promotion = [part.prices for part in parts if part.prices], {}
        for name in parts[0].by_promotion:
            if all(name in part.by_promotion for part in parts):
                blank = np.nan if parts[0].levels[name] is None else UNSEEN
                values = stacked([part.by_promotion[name] for part in parts], blank)
                known = np.fmax.reduce(values)
                if np.all((values == known) | (values == blank) | np.isnan(values)):
                    by_promotion[name] = known
        joined = Prices.joined(prices) if prices else None
        return replace(parts[0], prices=joined, by_promotion=by_promotion)

    def price_terms(self, plan: pl.DataFrame, rows: Rows) -> dict[str, np.ndarray]:
        """Return the terms of a whole `plan`, since each row's depend on the rows before it."""
        if self.prices is None:
            return {}
        if CUT in plan.columns:
            return {name: plan[name].to_numpy() for name in PRICE_TERMS}
        given, blank = self.given(plan), np.full(len(rows), np.nan, np.float32)
        if not len(rows) or not set(self.price_columns) & set(given):
            return self.prices.usual_terms(rows)
        prices = {name: given.get(name, blank) for name in PRICES}
        series = plan.select(pl.struct(SERIES).rank("dense").cast(pl.Int64)).to_series().to_numpy()
        return self.prices.terms(replace(rows, covariates=prices), series)

    def complete(self, rows: Rows, plan: pl.DataFrame) -> Rows:
        """Give `rows` the covariates of their `plan`, and blanks for those that it lacks."""
        given, found = self.given(plan), self.price_terms(plan, rows)
        for name, levels in self.levels.items():
            blank = np.float32(np.nan) if levels is None else code_type(len(levels))(UNSEEN)
            found[name] = given.get(name, np.full(len(rows), blank))
        for name, values in self.by_promotion.items():
            if name not in given:
                found[name] = values[np.minimum(rows.codes["promotion"], len(values) - 1)]
        if self.holidays:
            found |= self.holidays.codes(rows.period, rows.calendar)
        return replace(rows, covariates=found)


def unplanned(rows: Rows) -> Rows:
    """Return `rows` as a plan without prices and drivers would give them."""
    blanks = {
        name: np.full_like(values, np.nan if values.dtype.kind == "f" else UNSEEN)
        for name, values in rows.covariates.items()
        if name not in ALWAYS_KNOWN
    }
    return replace(rows, covariates=rows.covariates | blanks)


def fully_planned(rows: Rows) -> Bools:
    """Tell which rows have their own price and all their drivers."""
    given = (rows.planned(name) for name in rows.covariates if name != CUT_BEFORE)
    return np.logical_and.reduce([np.ones(len(rows), dtype=bool), *given])


def _is_text(sales: pl.LazyFrame, name: str) -> bool:
    """A column with just one number among empty cells is a flag, and its empty cells mean no."""
    if not sales.collect_schema()[name].is_numeric():
        return True
    column = pl.col(name).cast(pl.Float64).fill_nan(None)
    return value_of(sales, (column.min() == column.max()) & column.has_nulls()) is True


def _codes(column: pl.Series, levels: tuple[str, ...]) -> Ints:
    """Case does not count. `no`, `0` and an empty cell are alike, unless the sales had several."""
    texts = as_text(column).fill_null("")
    codes = encode(texts, levels)
    if (new := codes == UNSEEN).any():
        known = {level.lower(): code for code, level in enumerate(levels)}
        none = next((code for level, code in known.items() if level in NOTHING), UNSEEN)
        others = texts.filter(new).str.to_lowercase()
        codes[new] = others.replace_strict(dict.fromkeys(NOTHING, none) | known, default=UNSEEN)
    return codes


def _by_promotion(history: History, drivers: list[str]) -> dict[str, np.ndarray]:
    found = {}
    for name in drivers if "promotion" in history.codes else ():
        values, promotion = history.covariates[name], history.codes["promotion"]
        if determines(promotion, values):
            blank = np.nan if values.dtype.kind == "f" else UNSEEN
            found[name] = np.full(int(promotion.max()) + 2, blank, values.dtype)
            found[name][promotion] = values
    return found


def _levels(values: pl.DataFrame, name: str, known: tuple[str, ...]) -> tuple[str, ...]:
    text = text_of(name, values.schema[name]).fill_null("")
    counts = values.group_by(level=text).agg(len=pl.sum("rows_"))
    if len(counts) > MOST_LEVELS:
        raise InputError(
            f"The driver {name} has {len(counts):,} different texts, and the limit is "
            f"{MOST_LEVELS:,}. Give numbers, or fewer kinds."
        )
    ordered = counts.sort("len", "level", descending=[True, False])["level"]
    spellings: dict[str, str] = {}
    for level in (*known, *ordered):
        spellings.setdefault(level.lower(), level)
    return tuple(spellings.values())
