"""Observations sorted by cell. A cell is one member of every mode, followed through time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dtrs_model.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Cells:
    """Rows in cell order, and in time order within a cell.

    Attributes:
        starts: (cells + 1,) cell c owns rows starts[c]:starts[c + 1].
        members: (cells, modes) the member of each mode.
        period: (rows,) the index of the row's time among the distinct times.
        target: (rows,) the observed value.
        weight: (rows,) the row's relative precision; 1 in the paper.
    """

    starts: Ints
    members: Ints
    period: Ints
    target: Floats
    weight: Floats

    def __len__(self) -> int:
        return len(self.members)

    @property
    def follows(self) -> Bools:
        """(rows,) whether the row before belongs to the same cell."""
        follows = np.ones(len(self.period), dtype=bool)
        follows[self.starts[:-1]] = False
        return follows

    @property
    def has_repeats(self) -> bool:
        """Whether some cell holds two rows for one period."""
        return bool((self.follows[1:] & (self.period[1:] == self.period[:-1])).any())

    def totals(self, values: Floats) -> Floats:
        """Sum (rows,) values by cell."""
        return np.add.reduceat(values, self.starts[:-1], dtype=np.float64)


def sort_into_cells(
    members: Sequence[Ints], period: Ints, target: Floats, weight: Floats | None = None
) -> Cells:
    """Sort rows, given as one array of member codes per mode, into cells.

    The largest mode varies slowest, so a run of cells touches few of its members and a shard's
    sums stay small.
    """
    order = lexical_order([*sorted(members, key=lambda codes: -int(codes.max())), period])
    opens = np.zeros(len(order), dtype=bool)
    opens[0] = True
    for codes in members:
        ordered = codes[order]
        opens[1:] |= ordered[1:] != ordered[:-1]
    first_rows = np.flatnonzero(opens)
    return Cells(
        starts=np.append(first_rows, len(order)),
        members=np.column_stack([codes[order[first_rows]] for codes in members]).astype(np.int32),
        period=period[order].astype(np.int32),
        target=target[order].astype(np.float64),
        weight=(np.ones(len(order)) if weight is None else weight[order]).astype(np.float32),
    )


def lexical_order(keys: Sequence[Ints]) -> Ints:
    """Return the order that sorts rows by `keys`, the first varying slowest."""
    sizes = [int(key.max()) + 1 for key in keys]
    if math.prod(sizes) < 2**63:
        return np.argsort(np.ravel_multi_index(tuple(keys), sizes))
    return np.lexsort(keys[::-1])
