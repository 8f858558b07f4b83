"""What a product's deal takes from its rivals, and theirs from it. `rival_fits.py` fits this.

It is the nested logit model of choice (Berry, Estimating Discrete-Choice Models of Product
Differentiation, 1994). A *shelf* is one category in one store. Its products fall into *nests* of
close rivals. Prices and drivers multiply an item's appeal by L, relative to its usual deals. With w
an item's share of its nest, and s a nest's share of its shelf:

    G = sum(w L) over the nest                  the nest's appeal
    T = sum(s G**(1 - k)) over the shelf        the shelf's
    units = usual units * L / G**k / (1 - d + d T)

The *diversion* d is the share of a nest's gain that comes from the shelf, and the *closeness* k
that of an item's gain that comes from its nest. With both at 0 every product stands alone. With d
at 1 the shelf's total never moves. So lifts level off when everything is on deal.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dtrs_model.auto.parts.drivers import Driver, Slopes
from dtrs_model.auto.parts.part import Part, parts_of_type, product_of
from dtrs_model.auto.rivals.shelves import (
    LEAST_APPEAL,
    NO_RIVALS,
    Items,
    RivalSums,
    ShelfPeriods,
    Shelves,
)
from dtrs_model.auto.shrinkage import shrunken_mean
from dtrs_model.common.arrays import Bools, Floats, Ints, sum_by
from dtrs_model.features.covariates import CLOSE_RIVALS, FAR_RIVALS, partly_planned
from dtrs_model.panel.blocks import SomeRows
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.history import Rows
from dtrs_model.storage.schema import stored


class Position(NamedTuple):
    """(rows,) each one's place among the shelves' items, and its k and d."""

    item: Ints
    k: Floats
    d: Floats


class Competition(NamedTuple):
    """(rows,) log G and T, and the share of a small rise in log L that a row's units keep."""

    log_nest: Floats
    shelf: Floats
    kept: Floats

    def log_ratio(self, k: Floats, d: Floats) -> Floats:
        """Return the log of 1 / G**k / (1 - d + d T)."""
        return -k * self.log_nest - np.log1p(d * (self.shelf - 1))


@stored(
    "rivals",
    "name",
    "covariate",
    "usual",
    "deals",
    "shelves",
    "closeness",
    "diversion",
    "most_diversion",
    "kept",
)
@dataclass(frozen=True)
class Rivals(Driver):
    """ratio = 1 / G**k / (1 - d + d T). The other products' terms in G and T are covariates.

    Attributes:
        covariate: Empty if the other products are taken to be as usual, as in an explanation.
        deals: The parts whose product is an item's appeal.
        closeness, diversion: (categories + 1,) k and d. The last is for an unseen category.
        most_diversion: (items + 1,) the most d that each one's own shelf allows.
        kept: (products + 1,) the share of a small rise in log L that each product's units keep, on
            average. It stands in for the shares of an item that has no history.
    """

    deals: tuple[Slopes, ...]
    shelves: Shelves
    closeness: Floats
    diversion: Floats
    most_diversion: Floats
    kept: Floats

    def is_given(self, rows: Rows) -> Bools:
        return partly_planned(rows)

    def leaving_out(self, keys: Collection[str]) -> "Self | None":
        """Without its own key it ignores the other products, but still damps an item's own deal."""
        deals = tuple(part for part in self.deals if part.key not in keys)
        if self.key not in keys:
            return replace(self, deals=deals)
        return replace(self, deals=deals, covariate="") if deals else None

    def effect(self, rows: Rows) -> Floats:
        lift = product_of(self.deals, rows)
        sums = NO_RIVALS
        if self.covariate:
            sums = RivalSums(rows.covariates[CLOSE_RIVALS], rows.covariates[FAR_RIVALS])
        item, k, d = position = self.position_of(rows)
        effect = self.competition(position, lift, sums).log_ratio(k, d)
        is_new = item == UNSEEN
        if is_new.any():
            effect += is_new * (self.kept_by(rows.codes["product"]) - 1) * np.log(lift)
        return effect

    def competition(self, position: Position, lift: Floats, sums: RivalSums) -> Competition:
        """Add each row's own `lift` to the `sums` over its rivals."""
        item, k, d = position
        w = self.shelves.own_share[item]
        s = self.shelves.nest_share[item]

        own = w * lift / self.shelves.usual_lift[item]
        nest = np.maximum(np.maximum(1 - w + sums.close, 0) + own, LEAST_APPEAL)
        log_nest = np.log(nest)
        of_nest = s * np.exp((1 - k) * log_nest)
        shelf = np.maximum(np.maximum(1 - s + sums.far, 0) + of_nest, LEAST_APPEAL)

        lost_by_nest = d * of_nest / (1 - d + d * shelf)
        kept = 1 - own / nest * (k + (1 - k) * lost_by_nest)
        return Competition(log_nest, shelf, kept)

    def diverted(self, rows: Rows, lift: Floats) -> tuple[Floats, Floats]:
        """Return the shares of a small gain in units that close rivals lose, and far ones."""
        item, k, d = position = self.position_of(rows)
        sums = RivalSums(rows.covariates[CLOSE_RIVALS], rows.covariates[FAR_RIVALS])
        log_nest, shelf, kept = self.competition(position, lift, sums)
        own = self.shelves.own_share[item] * lift / self.shelves.usual_lift[item] / np.exp(log_nest)
        of_nest = self.shelves.nest_share[item] * np.exp((1 - k) * log_nest)
        from_shelf = (1 - k) * d / (1 - d + d * shelf)
        close = np.maximum(1 - own, 0) * (k + from_shelf * of_nest)
        return close / kept, from_shelf * (shelf - of_nest) / kept

    def terms(self, rows: Rows, plan: Rows | None = None) -> dict[str, Floats]:
        """Return the covariates of `rows`, beside a `plan` or else beside each other.

        The exposure of planned rows must include their chance of running.
        """
        planned = rows if plan is None else plan
        lift = planned.map_chunks(lambda some: product_of(self.deals, some))
        exposure = planned.exposure * partly_planned(planned)
        both = planned
        if plan is not None:
            both = Rows.joined([plan, rows])
            lift, exposure = (np.pad(values, (0, len(rows))) for values in (lift, exposure))
        periods = ShelfPeriods(self.shelves, both)
        sums = periods.sums(self.shelves, lift, exposure, self.closeness_of(both))
        first = len(both) - len(rows)
        return {CLOSE_RIVALS: sums.close[first:], FAR_RIVALS: sums.far[first:]}

    def closeness_of(self, rows: Rows) -> Floats:
        """Return each row's k, which is 0 for a product that has its nest to itself."""
        has_close_rivals = self.shelves.has_close_rivals(rows.codes["product"])
        return _by_category(self.closeness, rows) * has_close_rivals

    def category_diversion(self, rows: Rows) -> Floats:
        return _by_category(self.diversion, rows)

    def position_of(self, rows: Rows) -> Position:
        item = self.shelves.items.find(rows.codes)
        d = np.minimum(self.category_diversion(rows), self.most_diversion[item])
        return Position(item, self.closeness_of(rows), d)

    def with_kept(self, items: Items) -> Self:
        """Work out `kept`, as a mean over each product's `items` by their size."""
        position = self.position_of(items.last_rows)
        kept = self.competition(position, self.shelves.usual_lift[:-1], NO_RIVALS).kept
        product = items.last_rows.codes["product"]
        overall = float(kept.mean())
        totals = sum_by(product, items.size * kept)
        by_product = shrunken_mean(totals, sum_by(product, items.size), overall, 1e-12)
        return replace(self, kept=np.append(by_product, overall).astype(np.float32))

    def kept_by(self, product: Ints) -> Floats:
        return self.kept[np.minimum(product, len(self.kept) - 1)]


def with_rivals(parts: Iterable[Part], rows: SomeRows) -> SomeRows:
    """Give `rows` the covariates of any `Rivals` among `parts`. They must be whole shelves."""
    for rivals in parts_of_type(Rivals, parts):
        rows = replace(rows, covariates=rows.covariates | rivals.terms(rows))
    return rows


def _by_category(values: Floats, rows: Rows) -> Floats:
    if "category" not in rows.codes:
        return np.full(len(rows), values[-1])
    return values[np.minimum(rows.codes["category"], len(values) - 1)]
