"""The price level of a shelf: how far most of its regular prices have moved together.

A shelf is one category in one store. When one product gets dearer, shoppers go to the next. When
all do, there is nowhere to go, and far less is lost. So the two are told apart.

The level is the change, from the history's last period, that over half of the shelf's products
have reached. That is a median which leans to zero, so that no single product can move it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dtrs_model.common.arrays import Bools, Floats, Ints, run_starts, sum_by
from dtrs_model.panel.grouping import UNSEEN, Grouping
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


@stored("shelf_sizes", "shelves", "sizes")
@dataclass(frozen=True)
class ShelfSizes:
    """How many items with a price each of the `shelves` has now."""

    shelves: Grouping
    sizes: Ints

    @classmethod
    def joined(cls, parts: list["ShelfSizes"]) -> "ShelfSizes":
        """Join those of separate products."""
        shelves, group = Grouping.joined([part.shelves for part in parts])
        return cls(shelves, sum_by(group, np.concatenate([p.sizes for p in parts])).astype(int))

    def levels(self, plan: Rows, change: Floats) -> Floats:
        """Return each row's level. Items that the `plan` leaves out keep their prices.

        `change` is each row's log regular price over its item's last, or NaN. The rows must be
        in the order of their items and periods.
        """
        shelf = self.shelves.find(shelf_codes(plan.codes))
        return _levels(plan, change, np.append(self.sizes, 0)[shelf])


def past_levels(history: History, starts: Ints, change: Floats) -> tuple[Floats, ShelfSizes]:
    """Return each row's level, and the shelves. An item's rows lie between two of `starts`.

    Only current items count, since the last price of another is not that of the last period.
    """
    last_row = starts[1:] - 1
    last_rows = history[last_row]
    counts = is_current(last_rows, history.origin) & ~np.isnan(change[last_row])
    codes = shelf_codes(last_rows.codes)
    shelves, shelf = Grouping.of(codes, list(codes))
    change = np.where(counts.repeat(np.diff(starts)), change, np.nan)
    levels = _levels(history, change, np.zeros(len(history), np.int8))
    return levels, ShelfSizes(shelves, sum_by(shelf, counts).astype(int))


def _levels(rows: Rows, change: Floats, least_size: Ints) -> Floats:
    codes = shelf_codes(rows.codes) | {"period": rows.period - rows.period.min()}
    shelves, shelf = Grouping.of(codes, list(codes))
    # An item with several offers in a period counts once.
    listed = run_starts([*(rows.codes[mode] for mode in SERIES), rows.period])
    listed = listed[~np.isnan(change[listed])]
    least_sizes = np.zeros(len(shelves), int)
    least_sizes[shelf] = least_size
    return _majority_changes(shelf[listed], change[listed], least_sizes)[shelf]


def _majority_changes(group: Ints, change: Floats, least_sizes: Ints) -> Floats:
    """Return for each group the furthest `change` that over half of its members have reached.

    A group has at least so many members as its `least_sizes`. Those not listed have not changed.
    One with a single member has no level apart from that member's price, and so gets 0.
    """
    listed = sum_by(group, count=len(least_sizes)).astype(int)
    majority = np.maximum(np.maximum(listed, least_sizes) // 2 + 1, 2)
    has_majority = listed >= majority
    ordered = change[np.lexsort((change, group))]
    end = np.cumsum(listed)
    rise = ordered[(end - majority)[has_majority]]
    fall = ordered[(end - listed + majority - 1)[has_majority]]
    levels = np.zeros(len(least_sizes), np.float32)
    levels[has_majority] = np.maximum(rise, 0) + np.minimum(fall, 0)
    return levels
