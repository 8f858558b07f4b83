"""The price level of a shelf: how far most of its regular prices have moved together.

A shelf is one category in one store. When one product gets dearer, shoppers go to the next. When
all do, there is nowhere to go, and far less is lost. So the two are told apart.

The level is the mean change in log price from the history's last period, weighted by the items'
usual units. But it goes no further than the change that over half of the items have reached, so
that no single product can move it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dtrs_model.common.arrays import Bools, Floats, Ints, run_starts, sum_by
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import UNSEEN, Grouping, pick, placed
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored

# An item is on its shelf if it had a row in the last so many months (graded).
CURRENT_MONTHS = 3


def shelf_codes(codes: Mapping[str, Ints]) -> dict[str, Ints]:
    """Return the codes that name each row's shelf. They count from 1, so that 0 is unseen."""
    names = (name for name in ("store", "category") if name in codes)
    return {name: codes[name].astype(np.int32) - UNSEEN for name in names}


def is_current(last_rows: Rows, origin: int) -> Bools:
    """Tell from their `last_rows` which items are still on their shelves."""
    return origin - last_rows.period < last_rows.calendar.graded([CURRENT_MONTHS])[0]


@stored("price_weights", "items", "item_units", "shelves", "shelf_units", "shelf_items")
@dataclass(frozen=True)
class PriceWeights:
    """The usual units of `items` and of `shelves`, and how many items each shelf has.

    Only current items with a price count, since the last price of another is not today's.
    """

    items: Grouping
    item_units: Floats
    shelves: Grouping
    shelf_units: Floats
    shelf_items: Floats

    @classmethod
    def learn(cls, history: History, starts: Ints, has_price: Bools) -> "PriceWeights":
        """An item's rows lie between two of `starts`, and `has_price` is by item."""
        last_rows = history[starts[1:] - 1]
        counts = is_current(last_rows, history.origin) & has_price
        recency = history.recency(YEAR)
        units = np.add.reduceat(recency * np.maximum(history.units, 0), starts[:-1])
        units = counts * (units / np.add.reduceat(recency, starts[:-1]) + np.float32(1e-9))
        items, _ = Grouping.of(last_rows.codes, SERIES)
        codes = shelf_codes(last_rows.codes)
        shelves, shelf = Grouping.of(codes, list(codes))
        return cls(items, units, shelves, sum_by(shelf, units), sum_by(shelf, counts))

    @classmethod
    def joined(cls, parts: list["PriceWeights"]) -> "PriceWeights":
        """Join those of separate products."""
        items, item = Grouping.joined([part.items for part in parts])
        shelves, shelf = Grouping.joined([part.shelves for part in parts])
        return cls(
            items,
            placed(item, [part.item_units for part in parts]),
            shelves,
            sum_by(shelf, np.concatenate([part.shelf_units for part in parts])),
            sum_by(shelf, np.concatenate([part.shelf_items for part in parts])),
        )

    def levels(self, rows: Rows, change: Floats, is_plan: bool) -> Floats:
        """Return each row's level. The rows must be in the order of their items and periods.

        Args:
            change: Each row's log regular price over its item's last, or NaN.
            is_plan: If so, items without a row keep their prices. Else they were not on sale.
        """
        codes = shelf_codes(rows.codes) | {"period": rows.period - rows.period.min()}
        groups, group = Grouping.of(codes, list(codes))
        units = pick(self.item_units, self.items.find(rows.codes))
        # An item with several offers in a period counts once.
        listed = run_starts([*(rows.codes[mode] for mode in SERIES), rows.period])
        listed = listed[(units[listed] > 0) & ~np.isnan(change[listed])]

        def total(values: Floats | None) -> Floats:
            return sum_by(group[listed], values, len(groups))

        all_items, all_units = total(None), total(units[listed])
        if is_plan:
            shelf = self.shelves.find(groups.codes())
            all_items, all_units = pick(self.shelf_items, shelf), pick(self.shelf_units, shelf)
        mean = total(units[listed] * change[listed]) / (all_units + 1e-30)
        furthest = _majority_changes(group[listed], change[listed], all_items.astype(int))
        levels = np.clip(mean, np.minimum(furthest, 0), np.maximum(furthest, 0))
        return levels.astype(np.float32)[group]


def _majority_changes(group: Ints, change: Floats, sizes: Ints) -> Floats:
    """Return for each group the furthest `change` that over half of its members have reached.

    A group has so many members as its `sizes`, and those not listed have not changed. One with a
    single member has no level apart from that member's price, and so gets 0.
    """
    listed = sum_by(group, count=len(sizes)).astype(int)
    majority = np.maximum(sizes // 2 + 1, 2)
    has_majority = listed >= majority
    ordered = change[np.lexsort((change, group))]
    end = np.cumsum(listed)
    rise = ordered[(end - majority)[has_majority]]
    fall = ordered[(end - listed + majority - 1)[has_majority]]
    changes = np.zeros(len(sizes))
    changes[has_majority] = np.maximum(rise, 0) + np.minimum(fall, 0)
    return changes
