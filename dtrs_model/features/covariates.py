"""What is known ahead about a row, as arrays: its prices, drivers and holidays.

A number is a float, and NaN where none is given. A text is the code of its level, or `UNSEEN`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Bools, Ints, code_type, determines, stacked
from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import as_text, text_of, value_of
from dtrs_model.features.attributes import Attributes
from dtrs_model.features.costs import Costs
from dtrs_model.features.holidays import ANY_HOLIDAY, HOLIDAY, Holidays
from dtrs_model.features.prices import CUT, CUT_BEFORE, LEVEL, PRICE_BAND, REGULAR, Prices
from dtrs_model.panel.grouping import UNSEEN, Grouping, look_up
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import COST, PRICES, SERIES, Layout
from dtrs_model.panel.modes import encode
from dtrs_model.panel.tally import NOTHING
from dtrs_model.storage.schema import stored

# A text with more values than this is more likely an id or a note than a driver. Set by judgement.
MOST_LEVELS = 1000
PRICE_TERMS = (REGULAR, CUT, CUT_BEFORE, PRICE_BAND, LEVEL)
# What other products' deals add to a row's competition. The model works these out from a plan.
CLOSE_RIVALS = "appeal of close rivals"
FAR_RIVALS = "appeal of far rivals"
RIVAL_TERMS = (CLOSE_RIVALS, FAR_RIVALS)
# A plan cannot leave these out: they follow from the date, or from the last price.
ALWAYS_KNOWN = (REGULAR, PRICE_BAND, LEVEL, ANY_HOLIDAY, HOLIDAY)


@stored(
    "covariates",
    *("levels", "price_columns", "prices", "holidays", "by_promotion", "attributes", "costs"),
)
@dataclass(frozen=True)
class Covariates:
    """How the columns of a table become covariates.

    Attributes:
        levels: Each text driver's values, the commonest first, and None for a number.
        price_columns: Which of `price` and `base_price` the sales have.
        prices: What a plan's prices are set against.
        holidays: Where they fall, in the history and far beyond.
        by_promotion: For a driver that follows from the promotion, its value under each.
        attributes: Those of the stores and of the products, as far as there are any.
        costs: What a unit usually costs, if the sales say.
    """

    levels: dict[str, tuple[str, ...] | None]
    price_columns: tuple[str, ...] = ()
    prices: Prices | None = None
    holidays: Holidays | None = None
    by_promotion: dict[str, np.ndarray] = field(default_factory=dict)
    attributes: tuple[Attributes, ...] = ()
    costs: Costs | None = None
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
        kept = earlier.levels if earlier else {}
        levels = {}
        for name in layout.drivers:
            is_text = kept[name] is not None if name in kept else _is_text(sales, name)
            levels[name] = _levels(counts(name), name, kept.get(name) or ()) if is_text else None
        return cls(levels, layout.prices)

    def given(self, table: pl.DataFrame) -> dict[str, np.ndarray]:
        """Return the columns that `table` has. Prices are logarithms, and NaN unless positive."""
        names = [name for name in (*self.price_columns, *self.levels) if name in table.columns]
        arrays = {}
        for name in names:
            levels = self.levels.get(name)
            arrays[name] = _numbers(table[name]) if levels is None else _codes(table[name], levels)
        return arrays

    def learnt(
        self, history: History, region: str | None, first: int, earlier: "Covariates | None"
    ) -> tuple["Covariates", History]:
        """Learn the prices and holidays of a `history` that has the `given` columns.

        Returns:
            These covariates with what was learnt, and the history with all of its own.
        """
        arrays = {name: history.covariates[name] for name in self.levels}
        prices = costs = None
        if "price" in history.covariates:
            prices, terms = Prices.learn(history, earlier.prices if earlier else None)
            arrays |= terms
            if COST in history.covariates and COST not in self.levels:
                costs = Costs.learn(history, terms[CUT])
        holidays = None
        if region:
            calendar = history.calendar
            last = history.origin + calendar.longest_horizon
            kept_names = earlier.holidays.names if earlier and earlier.holidays else ()
            holidays = Holidays.of(region, calendar, first, last, kept_names)
            arrays |= holidays.codes(history.period, calendar)
        by_promotion = _by_promotion(history, list(self.levels))
        covariates = replace(
            self, prices=prices, costs=costs, holidays=holidays, by_promotion=by_promotion
        )
        return covariates, replace(history, covariates=arrays)

    def to_keep(self) -> "Covariates":
        """Drop what `learnt` does not ask of an earlier model, since each block is sent a copy."""
        if self.prices is None:
            return replace(self, attributes=())
        no_series = Grouping(SERIES, (0, 0), np.zeros(0, int))
        prices = replace(
            self.prices, series=no_series, last=np.zeros(0), paid_share=(), weights=None
        )
        return replace(self, prices=prices, attributes=(), costs=None)

    @classmethod
    def joined(cls, parts: list["Covariates"]) -> "Covariates":
        """Join what was `learnt` of separate products."""
        # A driver follows from the promotion only if it does so alike in every part.
        by_promotion = {}
        for name in parts[0].by_promotion:
            if all(name in part.by_promotion for part in parts):
                blank = np.nan if parts[0].levels[name] is None else UNSEEN
                values = stacked([part.by_promotion[name] for part in parts], blank)
                common = np.fmax.reduce(values)
                if np.all((values == common) | (values == blank) | np.isnan(values)):
                    by_promotion[name] = common
        prices = [part.prices for part in parts if part.prices]
        joined = Prices.joined(prices) if prices else None
        of_parts = [part.costs for part in parts if part.costs]
        costs = Costs.joined(of_parts) if of_parts else None
        return replace(parts[0], prices=joined, costs=costs, by_promotion=by_promotion)

    def price_terms(self, plan: pl.DataFrame, rows: Rows) -> dict[str, np.ndarray]:
        """Return the terms of a whole `plan`, since each row's depend on the rows before it."""
        if self.prices is None:
            return {}
        if CUT in plan.columns:
            # `Encoding.with_price_terms` has worked them out, before the plan was cut into parts.
            return {name: plan[name].to_numpy() for name in PRICE_TERMS}
        given = self.given(plan)
        if not len(rows) or not set(self.price_columns) & set(given):
            return self.prices.usual_terms(rows)
        blank = np.full(len(rows), np.nan, np.float32)
        prices = {name: given.get(name, blank) for name in PRICES}
        series = plan.select(pl.struct(SERIES).rank("dense").cast(pl.Int64)).to_series().to_numpy()
        return self.prices.terms(replace(rows, covariates=prices), series)

    def complete(self, rows: Rows, plan: pl.DataFrame) -> Rows:
        """Give `rows` the covariates of their `plan`, and blanks for those that it lacks."""
        given = self.given(plan)
        arrays = self.price_terms(plan, rows)
        for name, levels in self.levels.items():
            blank = np.float32(np.nan) if levels is None else code_type(len(levels))(UNSEEN)
            arrays[name] = given.get(name, np.full(len(rows), blank))
        for name, values in self.by_promotion.items():
            if name not in given:
                arrays[name] = look_up(values, rows.codes["promotion"])
        if self.prices or self.levels:
            as_usual = pl.Series(np.zeros(len(rows), np.float32))
            arrays |= {n: plan.get_column(n, default=as_usual).to_numpy() for n in RIVAL_TERMS}
        if self.holidays:
            arrays |= self.holidays.codes(rows.period, rows.calendar)
        # Only what is new needs its attributes.
        new = [each for each in self.attributes if (rows.codes[each.mode] == UNSEEN).any()]
        described = {attributes.mode: attributes.describe(plan) for attributes in new}
        return replace(rows, covariates=arrays, described=described)


def unplanned(rows: Rows) -> Rows:
    """Return `rows` as a plan without prices and drivers would give them."""
    blanks = {
        name: np.full_like(values, np.nan if values.dtype.kind == "f" else UNSEEN)
        for name, values in rows.covariates.items()
        if name not in ALWAYS_KNOWN
    }
    as_usual = {name: np.zeros(len(rows), np.float32) for name in RIVAL_TERMS if name in blanks}
    return replace(rows, covariates=rows.covariates | blanks | as_usual)


def fully_planned(rows: Rows) -> Bools:
    """Tell which rows have their own price and all their drivers."""
    given = (rows.planned(name) for name in rows.covariates if name != CUT_BEFORE)
    return np.logical_and.reduce([np.ones(len(rows), dtype=bool), *given])


def partly_planned(rows: Rows) -> Bools:
    """Tell which rows have their own price or any of their drivers."""
    given = map(rows.planned, plannable(rows))
    return np.logical_or.reduce([np.zeros(len(rows), dtype=bool), *given])


def plannable(rows: Rows) -> list[str]:
    """Name the covariates that come from a row's own price and drivers, if its plan has those."""
    derived = (*ALWAYS_KNOWN, *RIVAL_TERMS, CUT_BEFORE)
    return [name for name in rows.covariates if name not in derived]


def _is_text(sales: pl.LazyFrame, name: str) -> bool:
    """A column with just one number among empty cells is a flag, and its empty cells mean no."""
    if not sales.collect_schema()[name].is_numeric():
        return True
    column = pl.col(name).cast(pl.Float64).fill_nan(None)
    return value_of(sales, (column.min() == column.max()) & column.has_nulls()) is True


def _numbers(column: pl.Series) -> np.ndarray:
    if column.dtype == pl.String and column.count():
        raise InputError(
            f"{column.name} holds text, such as {column.drop_nulls()[0]!r}, but the model knows it "
            "as a number. Convert it to numbers."
        )
    numbers = column.cast(pl.Float64)
    values = (numbers.log() if column.name in PRICES else numbers).cast(pl.Float32).to_numpy()
    return np.where(np.isfinite(values), values, np.float32(np.nan))


def _codes(column: pl.Series, levels: tuple[str, ...]) -> Ints:
    """Case does not count. `no`, `0` and an empty cell are alike, unless the sales had several."""
    texts = as_text(column).fill_null("")
    codes = encode(texts, levels)
    is_new = codes == UNSEEN
    if is_new.any():
        code_of = {level.lower(): code for code, level in enumerate(levels)}
        nothing = next((code for level, code in code_of.items() if level in NOTHING), UNSEEN)
        code_of = dict.fromkeys(NOTHING, nothing) | code_of
        others = texts.filter(is_new).str.to_lowercase()
        codes[is_new] = others.replace_strict(code_of, default=UNSEEN)
    return codes


def _by_promotion(history: History, drivers: list[str]) -> dict[str, np.ndarray]:
    """Return the drivers that follow from the promotion. A last, blank value is for new ones."""
    arrays = {}
    for name in drivers if "promotion" in history.codes else ():
        values = history.covariates[name]
        promotion = history.codes["promotion"]
        if determines(promotion, values):
            blank = np.nan if values.dtype.kind == "f" else UNSEEN
            arrays[name] = np.full(int(promotion.max()) + 2, blank, values.dtype)
            arrays[name][promotion] = values
    return arrays


def _levels(values: pl.DataFrame, name: str, kept: tuple[str, ...]) -> tuple[str, ...]:
    """Return the `kept` levels, and then the others, the commonest first. Case does not count."""
    text = text_of(name, values.schema[name]).fill_null("")
    counts = values.group_by(level=text).agg(len=pl.sum("rows_"))
    if len(counts) > MOST_LEVELS:
        raise InputError(
            f"The driver {name} has {len(counts):,} different texts, and the limit is "
            f"{MOST_LEVELS:,}. Give numbers, or fewer kinds."
        )
    ordered = counts.sort("len", "level", descending=[True, False])["level"]
    spellings: dict[str, str] = {}
    for level in (*kept, *ordered):
        spellings.setdefault(level.lower(), level)
    return tuple(spellings.values())
