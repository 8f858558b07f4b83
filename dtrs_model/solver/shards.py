"""Runs of whole cells, each summed on its own.

The cuts depend on the data alone and the sums are added in shard order, so results are the same
to the last bit for any number of threads.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from dtrs_model.arrays import Floats, Ints
from dtrs_model.solver import kernels
from dtrs_model.solver.cells import Cells
from dtrs_model.solver.covariance import Decorrelated

SHARD_ROWS = 150_000
MAX_SHARDS = 128
# Dense per-cell vectors are built this many cells at a time.
CHUNK_CELLS = 4096


@dataclass(frozen=True)
class Shard:
    """A shard's decorrelated rows, and the members that its cells use.

    Attributes:
        used: The members that the shard needs, as rows of all modes' factors stacked.
        index: (cells, modes) positions in `used`.
    """

    starts: Ints
    slot: Ints
    target: Floats
    weight: Floats
    pooling: Floats
    used: Ints
    index: Ints

    def residuals(self, factors: Floats, trends: Floats) -> Floats:
        """Return (rows,) residuals, for (members, r + 1) factors and (slots, r + 1) trends."""
        own = factors[self.used]
        return kernels.residuals(self.starts, self.slot, self.target, self.index, own, trends)

    def chunks(self) -> Iterator[slice]:
        for first in range(0, len(self.pooling), CHUNK_CELLS):
            yield slice(first, min(first + CHUNK_CELLS, len(self.pooling)))

    def loadings(self, factors: Floats, chunk: slice) -> Floats:
        """Return the cells' products of factors."""
        return factors[self.used[self.index[chunk]]].prod(axis=1)

    def by_slot(self, values: Floats, chunk: slice, slots: int) -> sparse.csr_array:
        """Arrange (rows,) values as a sparse (cells, slots) matrix."""
        starts = self.starts[chunk.start : chunk.stop + 1]
        rows = slice(starts[0], starts[-1])
        parts = (values[rows].astype(np.float64), self.slot[rows], starts - starts[0])
        return sparse.csr_array(parts, shape=(len(starts) - 1, slots))


def cut_shards(cells: Cells, rows: Decorrelated, index: Ints) -> list[Shard]:
    """Cut into shards of about equal rows. `index` is (cells, modes) stacked members."""
    total = len(rows.slot)
    # A power of two shares evenly between the usual numbers of cores.
    count = min(1 << max((total // SHARD_ROWS).bit_length() - 1, 0), MAX_SHARDS)
    cuts = np.unique(np.searchsorted(cells.starts, np.linspace(0, total, count + 1)))
    shards = []
    for first, end in pairwise(cuts):
        span = slice(cells.starts[first], cells.starts[end])
        used, local = _renumber(index[first:end])
        arrays = (rows.slot[span], rows.target[span], cells.weight[span], rows.pooling[first:end])
        shards.append(Shard(cells.starts[first : end + 1] - span.start, *arrays, used, local))
    return shards


def _renumber(index: Ints) -> tuple[Ints, Ints]:
    present = np.bincount(index.ravel()) > 0
    return np.flatnonzero(present), (present.cumsum() - 1).astype(np.int32)[index]


def design_rows(basis_sums: Floats, loadings: Floats) -> Floats:
    """Multiply (n, size) by (n, r) into (n, size * r), the order of flattened coefficients."""
    return (basis_sums[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1)
