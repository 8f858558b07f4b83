"""Observations sorted by cell. A cell is one member of every mode, followed through time."""

import shutil
import weakref
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dtrs_model.common.arrays import Floats, Ints, gather, lexical_order, run_starts, spans
from dtrs_model.common.workers import scratch

NEIGHBOURS = 2048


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
    def rows(self) -> int:
        return len(self.target)

    @property
    def squares(self) -> float:
        return float(self.target @ self.target)

    @classmethod
    def joined(cls, parts: Iterable["Cells"]) -> "Cells":
        each = ((np.diff(p.starts), p.members, p.period, p.target, p.weight) for p in parts)
        lengths, *rest = map(np.concatenate, zip(*each, strict=True))
        return cls(np.append(0, lengths.cumsum()), *rest)

    def parts(self) -> Iterator["Cells"]:
        yield self

    def whole(self) -> "Cells":
        return self

    @property
    def has_repeats(self) -> bool:
        """Whether some cell holds two rows for one period."""
        repeats = self.period[1:] == self.period[:-1]
        repeats[self.starts[1:-1] - 1] = False
        return bool(repeats.any())


class CellFiles:
    """Cells of equal weight that are too many to hold, in a file for each of some `parts`."""

    def __init__(self, parts: Iterable[Cells]) -> None:
        self._folder, self._count, self._parts = scratch(), 0, 0
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        self.rows, self.squares, self.has_repeats = 0, 0.0, False
        for part in parts:
            arrays = (part.starts, part.members, part.period, part.target)
            np.savez(self._folder / f"{self._parts}.npz", *arrays)
            self._count, self._parts = self._count + len(part), self._parts + 1
            self.rows, self.squares = self.rows + part.rows, self.squares + part.squares
            self.has_repeats |= part.has_repeats

    def __len__(self) -> int:
        return self._count

    def parts(self) -> Iterator[Cells]:
        for number in range(self._parts):
            with np.load(self._folder / f"{number}.npz") as file:
                starts, members, period, target = file.values()
            yield Cells(starts, members, period, target, _equal_weights(len(target)))

    def whole(self) -> Cells:
        return replace(Cells.joined(self.parts()), weight=_equal_weights(self.rows))


def _equal_weights(rows: int) -> Floats:
    return np.broadcast_to(np.float32(1), rows)


def sort_into_cells(
    members: Sequence[Ints], period: Ints, target: Floats, weight: Floats | None = None
) -> Cells:
    """Sort rows, given as one array of member codes per mode, into cells.

    The largest mode varies slowest, so a run of cells touches few of its members and a shard's
    sums stay small. Among `NEIGHBOURS`, cells of one length go together: the processor then
    foresees where each loop over rows ends.
    """
    order = lexical_order([*sorted(members, key=lambda codes: -int(codes.max())), period])
    first_rows = run_starts([gather(codes, order) for codes in members])
    lengths = np.diff(first_rows, append=len(order))
    cells = lexical_order([np.arange(len(lengths)) // NEIGHBOURS, lengths])
    starts = np.append(0, lengths[cells].cumsum())
    for run in spans(len(cells), NEIGHBOURS):
        rows, moves = (
            slice(starts[run.start], starts[run.stop]),
            first_rows[cells[run]] - starts[run],
        )
        order[rows] = order[np.arange(rows.start, rows.stop) + moves.repeat(lengths[cells[run]])]
    leaders = order[starts[:-1]]
    return Cells(
        starts=starts,
        members=np.column_stack([codes[leaders].astype(np.int32) for codes in members]),
        period=gather(period, order, np.int32),
        target=gather(target, order, np.float64),
        weight=_equal_weights(len(order)) if weight is None else gather(weight, order, np.float32),
    )
