"""Observations sorted by cell. A cell is one member of every mode, followed through time."""

import shutil
import weakref
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dtrs_model.common.arrays import Floats, Ints, gather, lexical_order, run_starts, spans
from dtrs_model.common.workers import scratch

# Cells are ordered by length within runs of this many. A longer run brings more cells of one length
# together, and a shorter one touches fewer members' factors.
NEIGHBOURS = 2048


@dataclass(frozen=True)
class ObservedCells:
    """The observed cells, the paper's Omega. Their rows are in time order within each.

    Attributes:
        starts: (cells + 1,) cell c has the rows starts[c]:starts[c + 1].
        members: (cells, modes) the member of each mode.
        period: (rows,) the index of the row's time among the distinct times.
        target: (rows,) the observed value y.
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
    def sum_of_squares(self) -> float:
        """The sum of y^2."""
        return float(self.target @ self.target)

    @property
    def has_repeats(self) -> bool:
        """Whether some cell holds two rows for one period."""
        repeats = self.period[1:] == self.period[:-1]
        repeats[self.starts[1:-1] - 1] = False
        return bool(repeats.any())

    @classmethod
    def concatenate(cls, parts: Iterable["ObservedCells"]) -> "ObservedCells":
        arrays = ((np.diff(p.starts), p.members, p.period, p.target, p.weight) for p in parts)
        lengths, members, period, target, weight = map(np.concatenate, zip(*arrays, strict=True))
        return cls(np.append(0, lengths.cumsum()), members, period, target, weight)

    def parts(self) -> Iterator["ObservedCells"]:
        """Yield the cells in pieces that fit in memory, as `CellFiles` does: here, all at once."""
        yield self

    def whole(self) -> "ObservedCells":
        """Return all the cells in memory, as `CellFiles` does."""
        return self


class CellFiles:
    """Cells of equal weight that are too many for memory. Each of `parts` is kept in a file.

    It stands in for `ObservedCells`, with the same `rows`, `sum_of_squares` and `has_repeats`.
    """

    def __init__(self, parts: Iterable[ObservedCells]) -> None:
        self._folder = scratch()
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        self._cell_count = 0
        self._file_count = 0
        self.rows = 0
        self.sum_of_squares = 0.0
        self.has_repeats = False
        for part in parts:
            path = self._folder / f"{self._file_count}.npz"
            np.savez(path, part.starts, part.members, part.period, part.target)
            self._file_count += 1
            self._cell_count += len(part)
            self.rows += part.rows
            self.sum_of_squares += part.sum_of_squares
            self.has_repeats |= part.has_repeats

    def __len__(self) -> int:
        return self._cell_count

    def parts(self) -> Iterator[ObservedCells]:
        """Read the files one at a time."""
        for number in range(self._file_count):
            with np.load(self._folder / f"{number}.npz") as file:
                starts, members, period, target = file.values()
            yield ObservedCells(starts, members, period, target, _equal_weights(len(target)))

    def whole(self) -> ObservedCells:
        """Read all the files into memory."""
        return replace(ObservedCells.concatenate(self.parts()), weight=_equal_weights(self.rows))


def _equal_weights(rows: int) -> Floats:
    """Return (rows,) ones that take no memory."""
    return np.broadcast_to(np.float32(1), rows)


def sort_into_cells(
    members: Sequence[Ints], period: Ints, target: Floats, weight: Floats | None = None
) -> ObservedCells:
    """Sort rows into cells. All arrays are (rows,), and `members` has one for each mode.

    The largest mode varies slowest, so a run of cells touches few of its members and a shard's
    sums stay small. Among `NEIGHBOURS`, cells of one length go together, so that the processor's
    branch predictor learns where each loop over rows ends.
    """
    largest_first = sorted(members, key=lambda codes: -int(codes.max()))
    row_order = lexical_order([*largest_first, period])
    first_rows = run_starts([gather(codes, row_order) for codes in members])
    lengths = np.diff(first_rows, append=len(row_order))

    # Reorder the cells of each run by length, and move their rows with them.
    cell_order = lexical_order([np.arange(len(lengths)) // NEIGHBOURS, lengths])
    starts = np.append(0, lengths[cell_order].cumsum())
    for run in spans(len(cell_order), NEIGHBOURS):
        cells = cell_order[run]
        first, end = starts[run.start], starts[run.stop]
        shift = (first_rows[cells] - starts[run]).repeat(lengths[cells])
        row_order[first:end] = row_order[np.arange(first, end) + shift]

    first_rows = row_order[starts[:-1]]
    if weight is None:
        weight = _equal_weights(len(row_order))
    else:
        weight = gather(weight, row_order, np.float32)
    return ObservedCells(
        starts=starts,
        members=np.column_stack([codes[first_rows].astype(np.int32) for codes in members]),
        period=gather(period, row_order, np.int32),
        target=gather(target, row_order, np.float64),
        weight=weight,
    )
