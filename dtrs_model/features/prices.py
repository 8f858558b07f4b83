"""Prices as the model takes them: the regular price, the cut from it, and the cut before.

All are logarithms. Where no `base_price` is given, the regular price is what shoppers would
remember: it rises with the price at once, and follows it down only slowly.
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
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import (
    UNSEEN,
    Grouping,
    GroupMeans,
    finest_mean,
    joined_means,
    pick,
    placed,
)
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import PAID_PRICE, SERIES
from dtrs_model.storage.schema import stored

# The regular price is taken against the product's own, and the cut against the regular price.
REGULAR, CUT, CUT_BEFORE = "regular price", "price cut", "price cut before"
# The product's regular price as a code, in steps of this size. It tells how a new one will sell.
PRICE_BAND, BAND_WIDTH = "price band", 0.15
MEMORY_MONTHS = 3
LEAST_CHANGE = 0.02
# A price this many times its series' usual one, or that part of it, is a fault in the data.
IMPLAUSIBLE = 8.0
# A price is unusual this far outside its product's range, and is held within the second.
UNUSUAL, FURTHEST = 1.25, 2.0
# No deal doubles a price, so a base price that far below the price is a fault too.
HIGHEST_MARKUP = 2.0
# What was paid lies within these shares of the price. If not, the revenue is that of other lines.
PAID_RANGE = (0.2, 1.5)
# The weight, in rows, of the coarser group's paid share in an offer's: about two deals' worth.
PRIOR_ROWS = 10


@stored("prices", "reference", "range", "changes", "series", "last", "origin", "paid_share")
@dataclass(frozen=True)
class Prices:
    """What the prices of a plan are set against.

    Attributes:
        reference: Each product's regular price, with NaN for those without, and for unseen ones.
        range: (2, products) the lowest and highest price of each.
        changes: How often each one's price moved from one row to the next, in all stores.
        last: (series, 2) the regular price of each of `series` and its cut, at `origin`.
        paid_share: What a unit earned in the last year, as a share of its regular price.
    """

    reference: Floats
    range: Floats
    changes: Ints
    series: Grouping
    last: Floats
    origin: int
    paid_share: GroupMeans
    has_blanks = True

    @classmethod
    def learn(
        cls, history: History, earlier: "Prices | None"
    ) -> tuple["Prices", dict[str, Floats]]:
        """Return the prices, and their terms in `history`. `earlier` references are kept."""
        starts = np.append(run_starts([history.codes[mode] for mode in SERIES]), len(history))
        price, product = history.covariates["price"], history.codes["product"]
        _drop_implausible(starts, price)
        if (base := history.covariates.get("base_price")) is not None:
            _drop_implausible(starts, base)
            _drop_low_bases(starts, price, base)
        if "promotion" not in history.codes:
            _carry_over(starts, price, history.units)
        last = np.full((len(starts) - 1, 2), np.nan, np.float32)
        regular, cut, before = _terms(history, starts, last, int(history.period.min()) - 1)
        # A period without a sale often has no price. That must not tell the model what it sold.
        cut[np.isnan(cut) & (history.units <= 0) & ~np.isnan(regular)] = 0
        last[history.period[starts[1:] - 1] < history.origin, 1] = 0

        count, weight = int(product.max()) + 2, history.recency(YEAR) * ~np.isnan(regular)
        with np.errstate(invalid="ignore"):
            sums = sum_by(product, weight * np.nan_to_num(regular), count)
            reference = (sums / sum_by(product, weight, count)).astype(np.float32)
        if earlier:
            kept = np.flatnonzero(~np.isnan(earlier.reference[: count - 1]))
            reference[kept] = earlier.reference[kept]
        ends = np.full((2, count), np.nan, np.float32)
        for end, extreme in zip(ends, (np.fmin, np.fmax), strict=True):
            extreme.at(end, product[starts[:-1]], extreme.reduceat(price, starts[:-1]))
        moved = np.abs(np.diff(price, prepend=np.float32(np.nan))) > LEAST_CHANGE
        moved[starts[:-1]] = False
        changes = sum_by(product[moved], count=count).astype(int)
        series, _ = Grouping.of({m: history.codes[m][starts[:-1]] for m in SERIES}, SERIES)
        paid_share = _paid_shares(history, regular)
        regular -= gather(reference, product)
        terms = {REGULAR: np.nan_to_num(regular, copy=False), CUT: cut, CUT_BEFORE: before}
        terms[PRICE_BAND] = gather(_band(reference), product)
        return cls(reference, ends, changes, series, last, history.origin, paid_share), terms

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
        )

    def terms(self, rows: Rows, series: Ints) -> dict[str, Floats]:
        """Go on from the history through a plan. `series` tells its new ones apart as well."""
        order = lexical_order([series, rows.period - rows.period.min()])
        plan, starts = rows[order], np.append(run_starts([series[order]]), len(rows))
        low, high = self._of_products(self.range, plan) + np.log([[1 / FURTHEST], [FURTHEST]])
        for values in (plan.covariates[name] for name in ("price", "base_price")):
            values[:] = np.where(np.isnan(values), np.nan, np.fmin(np.fmax(values, low), high))
        known = self.series.find(plan[starts[:-1]].codes)
        last = np.where(known[:, None] == UNSEEN, np.float32(np.nan), self.last[known])
        reference = self._of_products(self.reference, plan)
        last[known == UNSEEN, 0] = reference[starts[:-1]][known == UNSEEN]
        regular, cut, before = _terms(plan, starts, last, self.origin)
        found = {REGULAR: np.nan_to_num(regular - reference), CUT: cut, CUT_BEFORE: before}
        found[PRICE_BAND] = _band(np.where(np.isnan(reference), regular, reference))
        places = np.argsort(order)
        return {name: values[places] for name, values in found.items()}

    def usual_terms(self, rows: Rows) -> dict[str, Floats]:
        """Return the terms of rows without prices: the last regular price, and no known cut."""
        known, blank = self.series.find(rows.codes), np.full(len(rows), np.nan, np.float32)
        reference = self._of_products(self.reference, rows)
        regular = np.nan_to_num(pick(self.last[:, 0], known, blank) - reference)
        before = np.where(
            rows.period == self.origin + 1, pick(self.last[:, 1], known, blank), blank
        )
        return {REGULAR: regular, CUT: blank, CUT_BEFORE: before, PRICE_BAND: _band(reference)}

    def unusual(self, rows: Rows, price: Floats) -> Bools:
        """Tell which log prices lie far outside those that their product has had."""
        low, high = self._of_products(self.range, rows)
        return np.fmax(low - price, price - high) > np.log(UNUSUAL)

    def regular_price(self, rows: Rows) -> Floats:
        """Return the last regular price of each row's series, or else that of its product."""
        return np.exp(self._of_products(self.reference, rows) + self.usual_terms(rows)[REGULAR])

    def usual_price(self, rows: Rows) -> Floats:
        """Return what a unit earns, with the usual deals, in rows that have their terms."""
        regular = np.exp(self._of_products(self.reference, rows) + rows.covariates[REGULAR])
        return regular * finest_mean(self.paid_share, rows.codes)

    @staticmethod
    def _of_products(values: Floats, rows: Rows) -> Floats:
        return values[..., np.minimum(rows.codes["product"], values.shape[-1] - 1)]


def _drop_low_bases(starts: Ints, price: Floats, base: Floats) -> None:
    """Blank each base price that is far below its price, unless the price is the odd one."""
    suspects = np.flatnonzero(price - base > np.log(HIGHEST_MARKUP))
    if len(suspects):
        series = np.searchsorted(starts, suspects, "right") - 1
        total = np.add.reduceat(np.nan_to_num(price), starts[:-1], dtype=float)[series]
        usual = total / np.add.reduceat(~np.isnan(price), starts[:-1], dtype=int)[series]
        base[suspects[usual - base[suspects] > price[suspects] - usual]] = np.nan


def _paid_shares(history: History, regular: Floats) -> GroupMeans:
    """Return revenue over what the same units would earn at their `regular` log price."""
    price = history.covariates["price"]
    known = history.within(YEAR) & (history.units > 0) & np.isfinite(price - regular)
    if not known.any():
        return ()
    units, price = history.units[known], price[known]
    share = np.exp(price - regular[known])
    if PAID_PRICE in history.covariates:
        of_price = history.covariates[PAID_PRICE][known] / np.exp(price)
        share *= np.where((PAID_RANGE[0] < of_price) & (of_price < PAID_RANGE[1]), of_price, 1)

    offer = ["promotion"] * ("promotion" in history.codes)
    codes = {name: history.codes[name][known] for name in (*SERIES, *offer)}
    levels, coarser = [], share
    for names in (offer, ["product", *offer], [*SERIES, *offer]):
        grouping, group = Grouping.of(codes, names)
        own, prior = (
            sum_by(group, units * each) / sum_by(group, units) for each in (share, coarser)
        )
        rows = sum_by(group)
        means = ((rows * own + PRIOR_ROWS * prior) / (rows + PRIOR_ROWS)).astype(np.float32)
        levels.append((grouping, means))
        coarser = gather(means, group)
    return tuple(levels)


def _band(price: Floats) -> np.ndarray:
    band = np.clip(np.rint(price / BAND_WIDTH) + 32, 0, 127)
    return np.nan_to_num(band, nan=UNSEEN).astype(np.int8)


def _terms(rows: Rows, starts: Ints, last: Floats, origin: int) -> Floats:
    price = rows.covariates["price"]
    base = rows.covariates.get("base_price", np.empty(0, np.float32))
    fading = 0.5 ** (1 / (MEMORY_MONTHS * rows.calendar.per_month))
    return _follow(starts, rows.period, price, base, last, origin, fading)


@kernel
def _drop_implausible(starts: Ints, price: Floats) -> None:
    for series in range(len(starts) - 1):
        own = price[starts[series] : starts[series + 1]]
        if np.nanmax(own) - np.nanmin(own) > np.log(IMPLAUSIBLE):
            own[np.abs(own - np.nanmedian(own)) > np.log(IMPLAUSIBLE)] = np.nan


@kernel
def _carry_over(starts: Ints, price: Floats, units: Floats) -> None:
    """Give a row without a sale or a price the price before it."""
    for series in range(len(starts) - 1):
        for row in range(starts[series] + 1, starts[series + 1]):
            if np.isnan(price[row]) and units[row] <= 0:
                price[row] = price[row - 1]


@kernel
def _follow(
    starts: Ints,
    period: Ints,
    price: Floats,
    base: Floats,
    last: Floats,
    origin: int,
    fading: float,
) -> Floats:
    """Return the (3, rows) terms. `last` comes as it was at `origin`, and leaves as at the end."""
    terms = np.empty((3, len(period)), np.float32)
    for series in range(len(starts) - 1):
        regular, cut, then, row = last[series, 0], last[series, 1], origin, starts[series]
        while row < starts[series + 1]:
            # Under several promotions in one period, the highest price is nearest the regular one.
            end, highest, lowest = row, np.nan, np.nan
            while end < starts[series + 1] and period[end] == period[row]:
                highest, lowest = np.fmax(highest, price[end]), np.fmin(lowest, price[end])
                end += 1
            gap = period[row] - then
            if not np.isnan(highest):
                regular = np.fmax(highest, highest + (regular - highest) * fading ** max(gap, 1))
            for at in range(row, end):
                if len(base) and not np.isnan(base[at]):
                    regular = base[at]
                terms[0, at], terms[1, at] = regular, price[at] - regular
                terms[2, at] = cut if gap == 1 else np.nan
            cut, then, row = lowest - regular, period[row], end
        last[series, 0], last[series, 1] = regular, cut
    return terms
