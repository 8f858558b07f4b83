"""Items on shelves. A shelf is one category in one store, and a nest is a group of close rivals.

Every sum here takes one pass over the rows, so the cost does not grow with the pairs of products.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtrs_model.auto.rivals.nested_logit import nest_term
from dtrs_model.common.arrays import Bools, Floats, Ints, gather, sum_by
from dtrs_model.features.price_levels import is_current, shelf_codes
from dtrs_model.panel.grouping import UNSEEN, Grouping, look_up
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored


@stored("shelves", "items", "usual_lift", "usual_exposure", "nest_share", "own_share", "nests")
@dataclass(frozen=True)
class Shelves:
    """The items of a history. The arrays by item have one more place, for an unseen one.

    Attributes:
        usual_lift: Each item's lift from its usual deals, at its last regular price.
        usual_exposure: Its rows' exposure in a period.
        nest_share: Its nest's share of the units of its shelf.
        own_share: Its own share of those of its nest.
        nests: (products,) each one's nest, by the code of one of its products.
    """

    items: Grouping
    usual_lift: Floats
    usual_exposure: Floats
    nest_share: Floats
    own_share: Floats
    nests: Ints

    def nest_of(self, product: Ints) -> Ints:
        """Return the products' nests, and `UNSEEN` for new ones."""
        return look_up(np.append(self.nests, UNSEEN), product)

    def added_appeal(self, item: Ints, lift: Floats) -> Floats:
        """Return w (L - 1): what each `item` adds to G, if it has this `lift` all period."""
        return gather(self.own_share, item) * (lift / gather(self.usual_lift, item) - 1)

    def has_close_rivals(self, product: Ints) -> Bools:
        """Tell which products share their nest."""
        return np.append(np.bincount(self.nests) > 1, False)[self.nest_of(product)]


class Items:
    """The items of a history, from which its `Shelves` are made. Means go by `recency`.

    Attributes:
        of_row: (rows,) each one's item.
        size, exposure: (items,) the mean units and exposure in a period.
    """

    def __init__(self, history: History, recency: Floats) -> None:
        self.items, self.of_row = Grouping.of(history.codes, SERIES)
        self.weight = recency * history.exposure
        self.total_weight = sum_by(self.of_row, self.weight)

        last_row = np.flatnonzero(np.diff(self.of_row, append=-1))
        self.last_rows = history[last_row]
        is_new_period = np.append(True, np.diff(history.period) != 0)
        is_new_period[last_row[:-1] + 1] = True
        periods = sum_by(self.of_row, recency * is_new_period)
        self.exposure = self.total_weight / periods
        self.size = sum_by(self.of_row, recency * np.maximum(history.units, 0)) / periods + 1e-9
        self.is_current = is_current(self.last_rows, history.origin)

    def shelves(self, lift: Floats, nests: Ints) -> Shelves:
        """Return the shelves, given each row's `lift` and each product's nest."""
        shelf = shelf_codes(self.last_rows.codes)
        nest = shelf | {"nest": nests[self.last_rows.codes["product"]]}
        nest_size = self._size_of(nest)
        return Shelves(
            self.items,
            usual_lift=_and_unseen(sum_by(self.of_row, self.weight * lift) / self.total_weight, 1),
            usual_exposure=_and_unseen(self.exposure, 1),
            nest_share=_and_unseen(np.minimum(nest_size / self._size_of(shelf), 1), 0),
            own_share=_and_unseen(np.minimum(self.size / nest_size, 1), 0),
            nests=nests,
        )

    def _size_of(self, codes: dict[str, Ints]) -> Floats:
        """Return the size of each item's group: of its current items, or without any of all."""
        _, group = Grouping.of(codes, list(codes))
        current = sum_by(group, self.size * self.is_current)
        return np.where(current > 0, current, sum_by(group, self.size))[group]


class RivalSums(NamedTuple):
    """(rows,) what the other products add to the appeal of each row's nest, and of its shelf."""

    close: Floats
    far: Floats


NO_RIVALS = RivalSums(np.zeros(1, np.float32), np.zeros(1, np.float32))


class ShelfPeriods:
    """Rows gathered in each period: by item (a `cell`), by `nest` and by `shelf`."""

    def __init__(self, shelves: Shelves, rows: Rows) -> None:
        self.item = shelves.items.find(rows.codes)
        period = rows.period - rows.period.min(initial=np.iinfo(np.int32).max)
        codes = shelf_codes(rows.codes) | {"period": period}
        _, self.shelf = Grouping.of(codes, list(codes))
        _, self.cell = Grouping.of(
            {"period": period, "item": self.item - UNSEEN}, ["item", "period"]
        )
        is_seen = self.item != UNSEEN
        self.nest = self.cell
        if not (is_seen.all() and is_each_alone(shelves.nests)):
            nest = shelves.nest_of(rows.codes["product"].astype(np.int32)) - UNSEEN
            _, self.nest = Grouping.of({"shelf": self.shelf, "nest": nest}, ["shelf", "nest"])

        # Any row of a nest speaks for it, unless that is of an item without a history.
        self._row_of_nest = np.zeros(int(self.nest.max(initial=-1)) + 1, np.intp)
        for places in map(np.flatnonzero, (~is_seen, is_seen)):
            self._row_of_nest.put(self.nest.take(places), places)

    def sums(
        self, shelves: Shelves, lift: Floats, exposure: Floats, closeness: Floats
    ) -> RivalSums:
        """Sum over each row's rivals, from the rows' `lift`. Items without a row are as usual.

        `closeness` is each row's k.
        """
        usual_exposure = gather(shelves.usual_exposure, self.item)
        whole = np.maximum(usual_exposure, gather(sum_by(self.cell, exposure), self.cell))
        change = shelves.added_appeal(self.item, lift) * exposure / whole
        of_nest = sum_by(self.nest, change)
        close = gather(of_nest, self.nest) - gather(sum_by(self.cell, change), self.cell)

        row = self._row_of_nest
        share = shelves.nest_share[self.item[row]]
        from_nest = nest_term(1 + of_nest, closeness[row], share) - share
        shelf = self.shelf[row]
        far = gather(sum_by(shelf, from_nest), shelf) - from_nest
        return RivalSums(close.astype(np.float32), gather(far, self.nest, np.float32))


def is_each_alone(nests: Ints) -> bool:
    """Whether every product has its nest to itself."""
    return len(np.unique(nests)) == len(nests)


def _and_unseen(values: Floats, unseen: float) -> Floats:
    return np.append(values, unseen).astype(np.float32)
