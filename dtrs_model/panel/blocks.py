"""The division of a large panel into blocks of products, which are fitted one by one.

It depends on the data alone, so results are the same for any memory, threads or cluster.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from dtrs_model.common.arrays import Bools, Ints, code_type, gather, sum_by
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.history import Rows
from dtrs_model.storage.schema import stored

# A panel with more rows than the first is cut into blocks of about the second.
LARGE_ROWS, BLOCK_ROWS = 6_000_000, 2_000_000
# A block that is this full ends with its category. One that is less full takes in the next.
FULL_ENOUGH, OVERFULL = 0.7, 1.25
SomeRows = TypeVar("SomeRows", bound=Rows)


@stored("blocks", "block", "place", "of_category")
@dataclass(frozen=True)
class Blocks:
    """Each product's `block` and its `place` there, and the block for a category's new products."""

    block: Ints
    place: Ints
    of_category: Ints

    def __len__(self) -> int:
        return int(self.block.max()) + 1

    @classmethod
    def divide(cls, category: Ints, rows: Ints, current: Bools) -> "Blocks":
        """Cut products with so many `rows`, keeping categories together as far as they fit.

        Every block gets a product that is `current`, so that all end in the same period.
        """
        sizes, block = sum_by(category, rows), np.zeros(len(category), np.int32)
        # The equal parts of a large category.
        parts = sizes / np.maximum(np.ceil(sizes / (OVERFULL * BLOCK_ROWS)), 1)
        number, filled, is_current, before = 0, 0, False, UNSEEN
        for product in np.argsort(category, kind="stable").tolist():
            own = category[product]
            if own == before:
                ends = filled >= (parts[own] if parts[own] < sizes[own] else OVERFULL * BLOCK_ROWS)
            else:
                ends = filled >= FULL_ENOUGH * BLOCK_ROWS
            if ends and is_current:
                number, filled, is_current = number + 1, 0, False
            block[product], filled, before = number, filled + rows[product], own
            is_current |= current[product]
        if number and not (is_current and filled >= (OVERFULL - 1) * BLOCK_ROWS):
            block = np.minimum(block, number - 1)
        shares = np.zeros((len(sizes), block.max() + 1))
        np.add.at(shares, (category, block), rows)
        return cls(block, _places(block), shares.argmax(axis=1))

    def extended(self, category: Ints) -> "Blocks":
        """Add the products at the end of `category`, each to the block of its category."""
        of_category = np.pad(self.of_category, (0, category.max() + 1 - len(self.of_category)))
        block = np.append(self.block, of_category[category[len(self.block) :]]).astype(np.int32)
        return Blocks(block, _places(block), of_category)

    def suits(self, rows: Ints, current: Bools) -> bool:
        """Whether every block is still current, and none has outgrown its size."""
        has_current = sum_by(self.block, current).all()
        return bool(has_current and sum_by(self.block, rows).max() <= 2 * BLOCK_ROWS)

    def of(self, codes: dict[str, Ints]) -> Ints:
        """Return each row's block."""
        block = gather(self.block, product := codes["product"])
        if (new := product == UNSEEN).any():
            category = codes["category"][new] if "category" in codes else UNSEEN
            block[new] = np.append(self.of_category, 0)[category]
        return block

    def within(self, rows: SomeRows) -> SomeRows:
        """Give the rows of one block their products' places, in the same order as their codes."""
        places = np.append(self.place, self.place.dtype.type(UNSEEN))
        return replace(rows, codes=rows.codes | {"product": gather(places, rows.codes["product"])})

    def products(self, number: int) -> Ints:
        return np.flatnonzero(self.block == number)


def _places(block: Ints) -> Ints:
    counts = np.bincount(block)
    places = np.empty(len(block), code_type(int(counts.max())))
    firsts = (counts.cumsum() - counts).repeat(counts)
    places[np.argsort(block, kind="stable")] = np.arange(len(block)) - firsts
    return places
