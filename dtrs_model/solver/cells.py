"""Observations sorted by cell. A cell is one member of every mode, followed through time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dtrs_model.common.arrays import Floats, Ints, gather, lexical_order, run_starts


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
    def has_repeats(self) -> bool:
        """Whether some cell holds two rows for one period."""
        repeats = self.period[1:] == self.period[:-1]
        repeats[self.starts[1:-1] - 1] = False
        return bool(repeats.any())


def sort_into_cells(
    members: Sequence[Ints], period: Ints, target: Floats, weight: Floats | None = None
) -> Cells:
    """Sort rows, given as one array of member codes per mode, into cells.

    The largest mode varies slowest, so a run of cells touches few of its members and a shard's
    sums stay small.
    """
    order = lexical_order([*sorted(members, key=lambda codes: -int(codes.max())), period])
    first_rows = run_starts([gather(codes, order) for codes in members])
    leaders = order[first_rows]
    return Cells(
        starts=np.append(first_rows, len(order)),
        members=np.column_stack([codes[leaders].astype(np.int32) for codes in members]),
        period=gather(period, order, np.int32),
        target=gather(target, order, np.float64),
        weight=np.broadcast_to(np.float32(1), len(order))
        if weight is None
        else gather(weight, order, np.float32),
    )
