"""The cells divided into shards: runs of whole cells, each summed by one thread or worker.

The cuts depend on the data alone and the sums are added in shard order, so results are the same
to the last bit for any number of threads, and on a cluster.
"""

import shutil
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

import numpy as np

from dtrs_model.common.arrays import Floats, Ints, distinct, gather, spans
from dtrs_model.common.simd import WIDTH, aligned_zeros
from dtrs_model.common.workers import on_threads, on_workers, scratch, shared_folder
from dtrs_model.solver import kernels
from dtrs_model.solver.cells import CellFiles, ObservedCells
from dtrs_model.solver.covariance import Whitening

Result = TypeVar("Result")

# The rows of a shard, about. Larger shards spend less on handing over their sums, and smaller ones
# share better between cores.
SHARD_ROWS = 400_000
# Data that would fill fewer shards than this gets smaller ones, down to this share of the size, so
# that it still shares between cores.
FEW_SHARDS = 8
SMALL_SHARD_SHARE = 0.125
# Each shard has its own sums by slot, which pay off only with this many rows to a slot.
MIN_ROWS_PER_SLOT = 100
# A pass over fewer shards is done before a cluster would have begun it.
MIN_CLUSTER_SHARDS = 4
# Dense vectors for each cell are built this many cells at a time, to bound their memory.
CHUNK_CELLS = 1024
# Shards are stored bare: on Python 3.11, threads cannot parse the headers of .npy files at once.
_DTYPES = {"starts": "i4", "slot": "i4", "target": "f8", "weight": "f4", "index": "i4"}


@dataclass(frozen=True)
class Shard:
    """A run of whole cells. Its methods take the arguments that kernels.py describes.

    Attributes:
        starts: (cells + 1,) cell c has the rows starts[c]:starts[c + 1].
        slot: (rows,) the row's slot.
        target: (rows,) the observed value y.
        weight: (rows,) the row's relative precision.
        index: (modes, cells) the place of each cell's members among those that the shard has.
    """

    starts: Ints
    slot: Ints
    target: Floats
    weight: Floats
    index: Ints

    @property
    def structure(self) -> tuple[Ints, Ints, tuple[Ints, ...]]:
        """The leading arguments of the kernels."""
        return self.starts, self.slot, tuple(self.index)

    def residuals(self, whitening: Whitening, factors: Floats, trends: Floats) -> Floats:
        """Return the whitened (rows,) residuals y - F u."""
        if whitening.phi.any():
            values = kernels.innovations(self.slot, self.target, whitening.scale, whitening.phi)
        else:
            values = self.target.copy()
        strips = zip(kernels.strips_of(factors), kernels.strips_of(trends), strict=True)
        for factor_strip, trend_strip in strips:
            kernels.subtract_fit(*self.structure, factor_strip, trend_strip, values)
        return values

    def sums(
        self,
        factors: Floats,
        trends: Floats,
        left: Ints,
        right: Ints,
        weighted_residuals: Floats,
        block: int = kernels.EVERY_BLOCK,
    ) -> tuple[Floats, Floats]:
        """Return `kernels.block_sums` as (strips, members, WIDTH) and (strips, slots, WIDTH)."""
        strips = len(spans(len(left), WIDTH))
        by_member = aligned_zeros(strips, len(factors))
        by_slot = aligned_zeros(strips, len(trends))
        monomials = (factors, trends, left, right)
        multipliers = (self.weight, weighted_residuals)
        kernels.block_sums(*self.structure, *monomials, *multipliers, block, by_member, by_slot)
        return by_member, by_slot

    def chunks(self) -> list[slice]:
        """Cut the cells into runs of `CHUNK_CELLS`."""
        return spans(len(self.starts) - 1, CHUNK_CELLS)

    def loadings(self, factors: Floats, chunk: slice) -> Floats:
        """Return the (cells, r + 1) loadings u of the cells in `chunk`."""
        return factors[self.index[:, chunk]].prod(axis=0)

    def design_sums(self, values: Floats, basis: Floats, loadings: Floats, chunk: slice) -> Floats:
        """Return `kernels.design_sums` for the cells in `chunk`, which `loadings` belong to."""
        starts = self.starts[chunk.start : chunk.stop + 1]
        return kernels.design_sums(starts, self.slot, values, basis, np.array(loadings))

    def save(self, folder: Path) -> Path:
        folder.mkdir()
        for name, dtype in _DTYPES.items():
            np.asarray(getattr(self, name), dtype).tofile(folder / name)
        return folder

    @classmethod
    def load(cls, folder: Path) -> "Shard":
        # Copy-on-write, because read-only arrays would make the kernels compile again.
        arrays = {n: np.asarray(np.memmap(folder / n, dtype, "c")) for n, dtype in _DTYPES.items()}
        arrays["index"] = arrays["index"].reshape(-1, len(arrays["starts"]) - 1)
        return cls(**arrays)


class Shards:
    """All shards of some cells: in memory or, if they are large or for a cluster, on disk.

    Args:
        cells: The observations.
        offsets: (modes + 1,) where each mode starts and ends, when all members are stacked.
        periods: The number of periods.
        ar1: Whether a slot is a pair of periods, and not just a period.

    Attributes:
        members: For each shard, the members that it has, by their place in that stack.
        period: (slots,) as in `Whitening`.
        previous: (slots,) likewise.
    """

    def __init__(
        self, cells: ObservedCells | CellFiles, offsets: Ints, periods: int, ar1: bool
    ) -> None:
        if ar1:
            keys_by_part = [_period_pairs(part, periods)[0] for part in cells.parts()]
            slot_keys = np.unique(np.concatenate(keys_by_part))
            self.period, self.previous = np.divmod(slot_keys, periods)
        else:
            self.period = self.previous = np.arange(periods)

        self.members: list[Ints] = []
        self._shards: list[Shard | Path] = []
        in_memory = isinstance(cells, ObservedCells)
        folder = None
        for part in cells.parts():
            slot = part.period
            if ar1:
                keys, key_of_row = _period_pairs(part, periods)
                slot = gather(slot_keys.searchsorted(keys), key_of_row, np.int32)
            cuts = _cuts(part, len(self.period), allow_small=in_memory)
            for_cluster = shared_folder() and len(cuts) - 1 >= MIN_CLUSTER_SHARDS
            if folder is None and (for_cluster or not in_memory):
                folder = scratch()
                weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            for members, shard in _split(part, cuts, slot, offsets):
                self.members.append(members)
                self._shards.append(shard.save(folder / str(len(self))) if folder else shard)

    def __len__(self) -> int:
        return len(self._shards)

    def map(
        self, task: Callable[[Shard, Floats], Result], factors: Floats, threads: int
    ) -> Iterable[Result]:
        """Run `task` on every shard with its members' rows of `factors`. Yield results in order."""
        pairs = zip(self._shards, self.members, strict=True)
        work = [(shard, factors[members]) for shard, members in pairs]
        run_all = on_threads if len(work) < MIN_CLUSTER_SHARDS else on_workers
        return run_all(partial(_run, task), work, threads)


def _run(task: Callable[[Shard, Floats], Result], work: tuple[Shard | Path, Floats]) -> Result:
    shard, factors = work
    return task(Shard.load(shard) if isinstance(shard, Path) else shard, factors)


def _period_pairs(cells: ObservedCells, periods: int) -> tuple[Ints, Ints]:
    """Return the distinct keys period * periods + previous, and each row's place among them."""
    previous = np.roll(cells.period, 1)
    first_rows = cells.starts[:-1]
    previous[first_rows] = cells.period[first_rows]
    return distinct([cells.period, previous], [periods, periods])


def _cuts(cells: ObservedCells, slots: int, allow_small: bool) -> Ints:
    """Return the (shards + 1,) cells that bound shards of about equal rows."""
    rows = cells.rows
    count = max(rows // SHARD_ROWS, 1)
    if allow_small:
        count = max(count, min(int(rows / SHARD_ROWS / SMALL_SHARD_SHARE), FEW_SHARDS))
    count = min(count, max(rows // (slots * MIN_ROWS_PER_SLOT), MIN_CLUSTER_SHARDS))
    # Round down to a power of two, which shares evenly between the usual numbers of cores.
    count = 2 ** (count.bit_length() - 1)
    return np.unique(np.searchsorted(cells.starts, np.linspace(0, rows, count + 1)))


def _split(
    cells: ObservedCells, cuts: Ints, slot: Ints, offsets: Ints
) -> Iterator[tuple[Ints, Shard]]:
    """Yield the members and the shard between each two `cuts`."""
    # Equal weights are a broadcast in `cells`. The kernels need a real array, so shards share one.
    has_equal_weights = cells.weight.strides[0] == 0
    longest = int(np.diff(cells.starts[cuts]).max())
    ones = np.array(cells.weight[:longest]) if has_equal_weights else None
    for first, end in pairwise(cuts):
        rows = slice(cells.starts[first], cells.starts[end])
        stacked = (cells.members[first:end] + offsets[:-1]).T
        members, index = distinct([stacked.ravel()], [int(offsets[-1])])
        shard = Shard(
            starts=(cells.starts[first : end + 1] - rows.start).astype(np.int32),
            slot=np.asarray(slot[rows], dtype=np.int32),
            target=cells.target[rows],
            weight=cells.weight[rows] if ones is None else ones[: rows.stop - rows.start],
            index=index.astype(np.int32).reshape(stacked.shape),
        )
        yield members, shard
