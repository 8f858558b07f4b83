"""What a product's deal takes from its rivals, and theirs from it. `rival_fits.py` fits this.

The formula and its letters are in rivals/nested_logit.py.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dtrs_model.auto.parts.drivers import Driver, Slopes
from dtrs_model.auto.parts.part import Part, parts_of_type, product_of
from dtrs_model.auto.rivals.nested_logit import LEAST_APPEAL, Competition, nest_term
from dtrs_model.auto.rivals.shelves import NO_RIVALS, Items, RivalSums, ShelfPeriods, Shelves
from dtrs_model.auto.shrinkage import shrunken_mean
from dtrs_model.common.arrays import Bools, Floats, Ints, sum_by
from dtrs_model.features.covariates import CLOSE_RIVALS, FAR_RIVALS, partly_planned
from dtrs_model.panel.blocks import SomeRows
from dtrs_model.panel.grouping import UNSEEN, look_up
from dtrs_model.panel.history import Rows
from dtrs_model.storage.schema import stored


class Position(NamedTuple):
    """(rows,) each one's place among the shelves' items, and its k and d."""

    item: Ints
    k: Floats
    d: Floats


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
        position = self.position_of(rows)
        effect = self.competition(position, lift, self.sums_of(rows)).log_ratio()
        is_new = position.item == UNSEEN
        if is_new.any():
            effect += is_new * (look_up(self.kept, rows.codes["product"]) - 1) * np.log(lift)
        return effect

    def sums_of(self, rows: Rows) -> RivalSums:
        if not self.covariate:
            return NO_RIVALS
        return RivalSums(rows.covariates[CLOSE_RIVALS], rows.covariates[FAR_RIVALS])

    def competition(self, position: Position, lift: Floats, sums: RivalSums) -> Competition:
        """Add each row's own `lift` to the `sums` over its rivals."""
        item, k, d = position
        w = self.shelves.own_share[item]
        s = self.shelves.nest_share[item]

        of_item = w * lift / self.shelves.usual_lift[item]
        g = np.maximum(np.maximum(1 - w + sums.close, 0) + of_item, LEAST_APPEAL)
        of_nest = nest_term(g, k, s)
        t = np.maximum(np.maximum(1 - s + sums.far, 0) + of_nest, LEAST_APPEAL)
        return Competition(g, t, k, d, of_item, of_nest)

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


def with_rivals(parts: Iterable[Part], rows: SomeRows) -> SomeRows:
    """Give `rows` the covariates of any `Rivals` among `parts`. They must be whole shelves."""
    for rivals in parts_of_type(Rivals, parts):
        rows = replace(rows, covariates=rows.covariates | rivals.terms(rows))
    return rows


def _by_category(values: Floats, rows: Rows) -> Floats:
    if "category" not in rows.codes:
        return np.full(len(rows), values[-1])
    return look_up(values, rows.codes["category"])
