"""Prices as the model takes them: the regular price, the cut from it, and the cut before.

All are logarithms. With p[t] an item's price and r[t] its regular price, a row's terms are

    regular price    = r[t] - reference       where the reference is the product's mean r
    price cut        = p[t] - r[t]            below 0 on a deal
    price cut before = p[t - 1] - r[t - 1]    for the dip after a deal, as shoppers use up stock.

r is `base_price` where that is given. Otherwise it is what shoppers would remember, which
marketing calls a reference price. It rises with the price at once, and follows it down slowly:

    r[t] = max(p[t], p[t] + (r[t - 1] - p[t]) d),

where the decay d halves the gap in `MEMORY_MONTHS`. So a short cut is a deal, and a lasting one
becomes the new regular price.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.common.arrays import (
    Bools,
    Floats,
    Ints,
    gather,
    lexical_order,
    run_starts,
    stacked,
    sum_by,
)
from dtrs_model.common.compiling import kernel
from dtrs_model.features.price_levels import PriceWeights, shelf_codes
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import (
    UNSEEN,
    Grouping,
    GroupMeans,
    finest_mean,
    joined_means,
    look_up,
    nested_means,
    pick,
    placed,
)
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import PAID_PRICE, SERIES
from dtrs_model.storage.schema import stored

REGULAR = "regular price"
CUT = "price cut"
CUT_BEFORE = "price cut before"
# How far most regular prices on the row's shelf have moved: see price_levels.py.
LEVEL = "general price level"
# The product's regular price as a code. It tells how a new one will sell.
PRICE_BAND = "price band"

# The constants below were set by judgement.
# In log price, about 16%: narrow enough to tell cheap from dear, and wide enough to hold peers.
BAND_WIDTH = 0.15
# The band of a price of 1. Codes run from 0 to 127, for prices from 0.01 to over a million.
BAND_OF_ONE = 32
# Long enough that a deal of some weeks stays a deal, and short enough to follow a new list price.
MEMORY_MONTHS = 3
# A smaller move is rounding, or the mix of lines behind a mean price. It counts as no change.
LEAST_CHANGE = 0.02
# A price this many times its item's median, or that part of it, is a fault: cents, or a case price.
IMPLAUSIBLE_FACTOR = 8.0
# A planned price gets a warning this far outside its product's range.
UNUSUAL_FACTOR = 1.25
# It is held within this factor of that range, since its effect is all extrapolation by then.
FURTHEST_FACTOR = 2.0
# No deal doubles a price, so a base price that far below the price is a fault too.
HIGHEST_MARKUP = 2.0
# What was paid lies within these shares of the price. If not, the revenue is that of other lines.
PAID_RANGE = (0.2, 1.5)
# The weight, in rows, of the coarser group's paid share in an offer's: about two deals' worth.
PRIOR_ROWS = 10


@stored(
    "prices", "reference", "range", "changes", "series", "last", "origin", "paid_share", "weights"
)
@dataclass(frozen=True)
class Prices:
    """What the prices of a plan are set against.

    Attributes:
        reference: Each product's regular price, with NaN for those without, and for unseen ones.
        range: (2, products) the lowest and highest price of each.
        changes: How often each one's price moved from one row to the next, in all stores.
        series: The items of the history.
        last: (series, 2) the regular price of each and its cut, at `origin`.
        origin: The number of the history's last period.
        paid_share: What a unit earned in the last year, as a share of its regular price.
        weights: Those of the shelves' price levels. None in files before format 8.
    """

    reference: Floats
    range: Floats
    changes: Ints
    series: Grouping
    last: Floats
    origin: int
    paid_share: GroupMeans
    weights: PriceWeights | None
    has_blanks = True

    @classmethod
    def learn(
        cls, history: History, earlier: "Prices | None"
    ) -> tuple["Prices", dict[str, Floats]]:
        """Return the prices, and their terms in `history`. `earlier` references are kept."""
        starts = np.append(run_starts([history.codes[mode] for mode in SERIES]), len(history))
        price = history.covariates["price"]
        product = history.codes["product"]
        _mend_prices(history, starts)
        last = np.full((len(starts) - 1, 2), np.nan, np.float32)
        before_first = int(history.period.min()) - 1
        regular, cut, before = _terms(history, starts, last, before_first, decays_in_gaps=True)
        # A period without a sale often has no price. That must not tell the model what it sold.
        cut[np.isnan(cut) & (history.units <= 0) & ~np.isnan(regular)] = 0
        # An item with no row in the last period had no deal then.
        last[history.period[starts[1:] - 1] < history.origin, 1] = 0

        # One more place than there are products, which stands for unseen ones.
        count = int(product.max()) + 2
        reference = _references(history, regular, count, earlier)
        ranges = np.full((2, count), np.nan, np.float32)
        for end, extreme in zip(ranges, (np.fmin, np.fmax), strict=True):
            extreme.at(end, product[starts[:-1]], extreme.reduceat(price, starts[:-1]))
        has_moved = np.abs(np.diff(price, prepend=np.float32(np.nan))) > LEAST_CHANGE
        has_moved[starts[:-1]] = False
        changes = sum_by(product[has_moved], count=count).astype(int)
        series, _ = Grouping.of({mode: history.codes[mode][starts[:-1]] for mode in SERIES}, SERIES)
        paid_share = _paid_shares(history, regular)

        weights = PriceWeights.learn(history, starts, has_price=~np.isnan(last[:, 0]))
        level = weights.levels(history, regular - last[:, 0].repeat(np.diff(starts)), is_plan=False)

        regular -= gather(reference, product)
        terms = {
            REGULAR: np.nan_to_num(regular, copy=False),
            CUT: cut,
            CUT_BEFORE: before,
            PRICE_BAND: gather(_band(reference), product),
            LEVEL: level,
        }
        prices = cls(reference, ranges, changes, series, last, history.origin, paid_share, weights)
        return prices, terms

    @classmethod
    def joined(cls, parts: list["Prices"]) -> "Prices":
        """Join those of separate products."""
        series, group = Grouping.joined([part.series for part in parts])
        return cls(
            np.fmax.reduce(stacked([part.reference for part in parts], np.nan)),
            np.fmax.reduce(stacked([part.range for part in parts], np.nan)),
            stacked([part.changes for part in parts], 0).sum(axis=0),
            series,
            placed(group, [part.last for part in parts]),
            parts[0].origin,
            joined_means([part.paid_share for part in parts]),
            PriceWeights.joined([part.weights for part in parts if part.weights]),
        )

    def terms(self, rows: Rows, series: Ints) -> dict[str, Floats]:
        """Return the terms of a plan's `rows`, going on from where the history ended.

        `series` numbers the rows' items. Unlike their codes, it tells new ones apart.
        """
        order = lexical_order([series, rows.period - rows.period.min()])
        plan = rows[order]
        starts = np.append(run_starts([series[order]]), len(rows))
        margins = np.log([[1 / FURTHEST_FACTOR], [FURTHEST_FACTOR]])
        low, high = look_up(self.range, plan.codes["product"]) + margins
        for values in (plan.covariates[name] for name in ("price", "base_price")):
            values[:] = np.where(np.isnan(values), np.nan, np.fmin(np.fmax(values, low), high))

        place = self.series.find(plan[starts[:-1]].codes)
        is_new = place == UNSEEN
        reference = look_up(self.reference, plan.codes["product"])
        # A new item starts at its product's regular price.
        last = np.where(is_new[:, None], np.float32(np.nan), self.last[place])
        last[is_new, 0] = reference[starts[:-1]][is_new]
        last_regular = np.where(is_new, np.nan, last[:, 0]).repeat(np.diff(starts))
        # In periods that the plan leaves out, the price is as usual and not the next planned one.
        regular, cut, before = _terms(plan, starts, last, self.origin, decays_in_gaps=False)
        level = np.zeros(len(plan), np.float32)
        if self.weights:
            level = self.weights.levels(plan, regular - last_regular, is_plan=True)
        terms = {
            REGULAR: np.nan_to_num(regular - reference),
            CUT: cut,
            CUT_BEFORE: before,
            PRICE_BAND: _band(np.where(np.isnan(reference), regular, reference)),
            LEVEL: level,
        }
        unsorted = np.argsort(order)
        return {name: values[unsorted] for name, values in terms.items()}

    def usual_terms(self, rows: Rows) -> dict[str, Floats]:
        """Return the terms of rows without prices: the last regular price, and no known cut."""
        place = self.series.find(rows.codes)
        blank = np.full(len(rows), np.nan, np.float32)
        reference = look_up(self.reference, rows.codes["product"])
        regular = np.nan_to_num(pick(self.last[:, 0], place, blank) - reference)
        last_cut = pick(self.last[:, 1], place, blank)
        before = np.where(rows.period == self.origin + 1, last_cut, blank)
        return {
            REGULAR: regular,
            CUT: blank,
            CUT_BEFORE: before,
            PRICE_BAND: _band(reference),
            LEVEL: np.zeros(len(rows), np.float32),
        }

    def terms_beside(self, rows: Rows, plan: Rows) -> dict[str, Floats]:
        """Return `usual_terms`, but with a `plan`'s price level, and the dip after its deals."""
        terms = self.usual_terms(rows)
        first = min(int(plan.period.min()), int(rows.period.min()))

        def shelves(some: Rows) -> dict[str, Ints]:
            return shelf_codes(some.codes) | {"period": some.period - first}

        def items(some: Rows, later: int) -> dict[str, Ints]:
            item = self.series.find(some.codes) - UNSEEN
            return {"item": item, "period": some.period - first + later}

        level = _least(plan.covariates[LEVEL], shelves(plan), shelves(rows))
        before = _least(plan.covariates[CUT], items(plan, 1), items(rows, 0))
        is_after_plan = ~np.isnan(before) & (self.series.find(rows.codes) != UNSEEN)
        before = np.where(is_after_plan, before, terms[CUT_BEFORE])
        return terms | {LEVEL: np.nan_to_num(level), CUT_BEFORE: before}

    def unusual(self, rows: Rows, price: Floats) -> Bools:
        """Tell which log prices lie far outside those that their product has had."""
        low, high = look_up(self.range, rows.codes["product"])
        return np.fmax(low - price, price - high) > np.log(UNUSUAL_FACTOR)

    def regular_price(self, rows: Rows) -> Floats:
        """Return the last regular price of each row's series, or else that of its product."""
        reference = look_up(self.reference, rows.codes["product"])
        return np.exp(reference + self.usual_terms(rows)[REGULAR])

    def usual_price(self, rows: Rows) -> Floats:
        """Return what a unit earns, with the usual deals, in rows that have their terms."""
        regular = np.exp(look_up(self.reference, rows.codes["product"]) + rows.covariates[REGULAR])
        return regular * finest_mean(self.paid_share, rows.codes)


def _least(values: Floats, codes: dict[str, Ints], wanted: dict[str, Ints]) -> Floats:
    """Return the least of the `values` whose `codes` are each of those `wanted`, or NaN."""
    grouping, group = Grouping.of(codes, list(codes))
    least = np.full(len(grouping) + 1, np.nan, np.float32)
    np.fmin.at(least, group, values)
    return least[grouping.find(wanted)]


def _mend_prices(history: History, starts: Ints) -> None:
    """Blank faulty prices, and fill the gaps of periods without a sale, in place."""
    price = history.covariates["price"]
    _drop_implausible(starts, price)
    if "base_price" in history.covariates:
        base = history.covariates["base_price"]
        _drop_implausible(starts, base)
        _drop_low_bases(starts, price, base)
    # Among promotions, the row before may be that of a deal.
    if "promotion" not in history.codes:
        _carry_over(starts, price, history.units)


def _references(history: History, regular: Floats, count: int, earlier: Prices | None) -> Floats:
    """Return (count,) each product's mean regular price, with weights that halve in a year."""
    product = history.codes["product"]
    weight = history.recency(YEAR) * ~np.isnan(regular)
    with np.errstate(invalid="ignore"):
        sums = sum_by(product, weight * np.nan_to_num(regular), count)
        reference = (sums / sum_by(product, weight, count)).astype(np.float32)
    if earlier:
        kept = np.flatnonzero(~np.isnan(earlier.reference[: count - 1]))
        reference[kept] = earlier.reference[kept]
    return reference


def _drop_low_bases(starts: Ints, price: Floats, base: Floats) -> None:
    """Blank each base price that is far below its price, unless the price is the odd one."""
    suspects = np.flatnonzero(price - base > np.log(HIGHEST_MARKUP))
    if len(suspects):
        series = np.searchsorted(starts, suspects, "right") - 1
        total = np.add.reduceat(np.nan_to_num(price), starts[:-1], dtype=float)[series]
        usual = total / np.add.reduceat(~np.isnan(price), starts[:-1], dtype=int)[series]
        base[suspects[usual - base[suspects] > price[suspects] - usual]] = np.nan


def _paid_shares(history: History, regular: Floats) -> GroupMeans:
    """Return revenue over what the same units would earn at their `regular` log price.

    There is a mean by promotion, then by product too, and then by store too.
    """
    price = history.covariates["price"]
    used = history.within(YEAR) & (history.units > 0) & np.isfinite(price - regular)
    if not used.any():
        return ()
    units = history.units[used]
    share = np.exp(price[used] - regular[used])
    if PAID_PRICE in history.covariates:
        of_price = history.covariates[PAID_PRICE][used] / np.exp(price[used])
        share *= np.where((PAID_RANGE[0] < of_price) & (of_price < PAID_RANGE[1]), of_price, 1)

    promotion = ["promotion"] if "promotion" in history.codes else []
    codes = {name: history.codes[name][used] for name in (*SERIES, *promotion)}
    groupings = [promotion, ["product", *promotion], [*SERIES, *promotion]]
    return nested_means(codes, groupings, share, units, PRIOR_ROWS)


def _band(price: Floats) -> np.ndarray:
    """Return the `PRICE_BAND` of each log price."""
    band = np.clip(np.rint(price / BAND_WIDTH) + BAND_OF_ONE, 0, 127)
    return np.nan_to_num(band, nan=UNSEEN).astype(np.int8)


def _terms(rows: Rows, starts: Ints, last: Floats, origin: int, decays_in_gaps: bool) -> Floats:
    price = rows.covariates["price"]
    base = rows.covariates.get("base_price", np.empty(0, np.float32))
    decay = 0.5 ** (1 / (MEMORY_MONTHS * rows.calendar.per_month))
    return _follow_prices(starts, rows.period, price, base, last, origin, decay, decays_in_gaps)


@kernel
def _drop_implausible(starts: Ints, price: Floats) -> None:
    """Blank each price that is far from its item's median."""
    for series in range(len(starts) - 1):
        prices = price[starts[series] : starts[series + 1]]
        if np.nanmax(prices) - np.nanmin(prices) > np.log(IMPLAUSIBLE_FACTOR):
            prices[np.abs(prices - np.nanmedian(prices)) > np.log(IMPLAUSIBLE_FACTOR)] = np.nan


@kernel
def _carry_over(starts: Ints, price: Floats, units: Floats) -> None:
    """Give a row without a sale or a price the price before it."""
    for series in range(len(starts) - 1):
        for row in range(starts[series] + 1, starts[series + 1]):
            if np.isnan(price[row]) and units[row] <= 0:
                price[row] = price[row - 1]


@kernel
def _follow_prices(
    starts: Ints,
    period: Ints,
    price: Floats,
    base: Floats,
    last: Floats,
    origin: int,
    decay: float,
    decays_in_gaps: bool,
) -> Floats:
    """Run the module's recursion through each item, whose rows lie between two of `starts`.

    `last` is each item's regular price and cut. It comes as they were at `origin`, and is left as
    they are at the end. `base` is empty if there are no base prices.

    Returns:
        (3, rows) r, the cut, and the cut before: NaN unless the period before had a row.
    """
    terms = np.empty((3, len(period)), np.float32)
    for series in range(len(starts) - 1):
        regular = last[series, 0]
        last_cut = last[series, 1]
        last_period = origin
        first = starts[series]
        while first < starts[series + 1]:
            # Under several promotions in one period, the highest price is nearest the regular one.
            highest = lowest = np.nan
            end = first
            while end < starts[series + 1] and period[end] == period[first]:
                highest = np.fmax(highest, price[end])
                lowest = np.fmin(lowest, price[end])
                end += 1
            gap = period[first] - last_period
            if not np.isnan(highest):
                periods = max(gap, 1) if decays_in_gaps else 1
                regular = np.fmax(highest, highest + (regular - highest) * decay**periods)
            for row in range(first, end):
                if len(base) and not np.isnan(base[row]):
                    regular = base[row]
                terms[0, row] = regular
                terms[1, row] = price[row] - regular
                terms[2, row] = last_cut if gap == 1 else np.nan
            last_cut = lowest - regular
            last_period = period[first]
            first = end
        last[series, 0] = regular
        last[series, 1] = last_cut
    return terms
