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

# A panel with more rows than this is cut into blocks. Products borrow only from their own block, so
# a panel stays whole as long as a small machine can fit it.
LARGE_ROWS = 6_000_000
# The rows of a block. Larger ones have more to borrow from, and smaller ones need less memory:
# `BLOCK_GB` is what the fit of this many takes.
BLOCK_ROWS = 2_000_000
# The next two, as shares of that, trade even sizes against whole categories. Set by judgement.
# A block that is this full ends with its category. One that is less full takes in the next.
FULL_ENOUGH = 0.7
# A block may grow to this size to finish a category.
OVERFULL = 1.25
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
        sizes = sum_by(category, rows)
        # A category that is too large for one block is cut into equal parts.
        parts = np.maximum(np.ceil(sizes / (OVERFULL * BLOCK_ROWS)), 1)
        limit_within = np.where(parts > 1, sizes / parts, OVERFULL * BLOCK_ROWS)
        block = np.zeros(len(category), np.int32)
        number = 0
        filled = 0
        has_current = False
        last_category = UNSEEN
        for product in np.argsort(category, kind="stable").tolist():
            goes_on = category[product] == last_category
            limit = limit_within[last_category] if goes_on else FULL_ENOUGH * BLOCK_ROWS
            if filled >= limit and has_current:
                number += 1
                filled = 0
                has_current = False
            block[product] = number
            filled += rows[product]
            has_current |= current[product]
            last_category = category[product]
        # A last block that is small, or has nothing current, joins the one before.
        if number and not (has_current and filled >= (OVERFULL - 1) * BLOCK_ROWS):
            block = np.minimum(block, number - 1)
        category_rows = np.zeros((len(sizes), block.max() + 1))
        np.add.at(category_rows, (category, block), rows)
        return cls(block, _places(block), category_rows.argmax(axis=1))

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
        block = gather(self.block, codes["product"])
        new = codes["product"] == UNSEEN
        if new.any():
            category = codes["category"][new] if "category" in codes else UNSEEN
            # An unseen category, whose code is -1, goes to block 0.
            block[new] = np.append(self.of_category, 0)[category]
        return block

    def within(self, rows: SomeRows) -> SomeRows:
        """Give the rows of one block their products' places, in the same order as their codes."""
        places = np.append(self.place, self.place.dtype.type(UNSEEN))
        return replace(rows, codes=rows.codes | {"product": gather(places, rows.codes["product"])})

    def products(self, number: int) -> Ints:
        """Return the codes of one block's products."""
        return np.flatnonzero(self.block == number)


def _places(block: Ints) -> Ints:
    """Number the products within each block, in the order of their codes."""
    counts = np.bincount(block)
    places = np.empty(len(block), code_type(int(counts.max())))
    firsts = (counts.cumsum() - counts).repeat(counts)
    places[np.argsort(block, kind="stable")] = np.arange(len(block)) - firsts
    return places
