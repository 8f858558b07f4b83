"""Runs of whole cells, each summed on its own.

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
from dtrs_model.solver.cells import CellFiles, Cells
from dtrs_model.solver.covariance import Slots

Result = TypeVar("Result")

# Data that fills few shards gets smaller ones, so that it still shares between cores.
SHARD_ROWS, SMALL_SHARD_SHARE, FEW_SHARDS = 400_000, 0.125, 8
# Each shard has its own sums by slot, which pay off only with this many rows to a slot.
SLOT_ROWS = 100
# A pass over fewer shards is done before a cluster would have begun it.
SPREAD_SHARDS = 4
# Dense per-cell vectors are built this many cells at a time.
CHUNK_CELLS = 1024
# Shards are stored bare: on Python 3.11, threads cannot parse the headers of .npy files at once.
_TYPES = {"starts": "i4", "slot": "i4", "target": "f8", "weight": "f4", "index": "i4"}


@dataclass(frozen=True)
class Shard:
    """A shard's rows. `index` is (modes, cells): positions among the members that it uses."""

    starts: Ints
    slot: Ints
    target: Floats
    weight: Floats
    index: Ints

    @property
    def structure(self) -> tuple[Ints, Ints, tuple[Ints, ...]]:
        """The leading arguments of the kernels."""
        return self.starts, self.slot, tuple(self.index)

    def residuals(self, slots: Slots, factors: Floats, trends: Floats) -> Floats:
        """Return decorrelated (rows,) residuals, from r + 1 numbers per member and slot."""
        if slots.carry.any():
            values = kernels.innovations(self.slot, self.target, slots.scale, slots.carry)
        else:
            values = self.target.copy()
        for strips in zip(*map(kernels.strips_of, (factors, trends)), strict=True):
            kernels.subtract_fit(*self.structure, *strips, values)
        return values

    def sums(
        self,
        factors: Floats,
        trends: Floats,
        left: Ints,
        right: Ints,
        pulls: Floats,
        block: int = kernels.EVERY_BLOCK,
    ) -> tuple[Floats, Floats]:
        """Return the `kernels.block_sums` by member and by slot."""
        strips = len(spans(len(left), WIDTH))
        by_member, by_slot = (aligned_zeros(strips, len(table)) for table in (factors, trends))
        moments = (factors, trends, left, right)
        kernels.block_sums(*self.structure, *moments, self.weight, pulls, block, by_member, by_slot)
        return by_member, by_slot

    def chunks(self) -> list[slice]:
        return spans(len(self.starts) - 1, CHUNK_CELLS)

    def loadings(self, factors: Floats, chunk: slice) -> Floats:
        """Return the cells' products of factors."""
        return factors[self.index[:, chunk]].prod(axis=0)

    def designs(self, values: Floats, basis: Floats, loadings: Floats, chunk: slice) -> Floats:
        starts = self.starts[chunk.start : chunk.stop + 1]
        return kernels.cell_designs(starts, self.slot, values, basis, np.array(loadings))

    def save(self, folder: Path) -> Path:
        folder.mkdir()
        for name, kind in _TYPES.items():
            np.asarray(getattr(self, name), kind).tofile(folder / name)
        return folder

    @classmethod
    def load(cls, folder: Path) -> "Shard":
        # Copy-on-write, because read-only arrays would make the kernels compile again.
        arrays = {n: np.asarray(np.memmap(folder / n, kind, "c")) for n, kind in _TYPES.items()}
        return cls(**arrays | {"index": arrays["index"].reshape(-1, len(arrays["starts"]) - 1)})


class Shards:
    """All shards of some cells, with a slot per period or, if `paired`, per pair of periods.

    Attributes:
        used: Per shard, the members that it needs, as rows of all modes' factors stacked.
        period, earlier: (slots,) see `Slots`.
    """

    def __init__(self, cells: Cells | CellFiles, offsets: Ints, periods: int, paired: bool) -> None:
        self.period = self.earlier = pairs = np.arange(periods)
        if paired:
            pairs = np.unique(np.concatenate([_pairs(part, periods)[0] for part in cells.parts()]))
            self.period, self.earlier = np.divmod(pairs, periods)
        self.used: list[Ints] = []
        self._held: list[Shard | Path] = []
        folder = None
        for part in cells.parts():
            slot, cuts = part.period, _cuts(part, len(pairs), part is cells)
            if paired:
                own, place = _pairs(part, periods)
                slot = gather(pairs.searchsorted(own), place, np.int32)
            on_disk = part is not cells or (shared_folder() and len(cuts) > SPREAD_SHARDS)
            if on_disk and folder is None:
                weakref.finalize(self, shutil.rmtree, folder := scratch(), ignore_errors=True)
            for used, shard in _cut(part, cuts, slot, offsets):
                self.used.append(used)
                self._held.append(shard.save(folder / str(len(self._held))) if folder else shard)

    def __len__(self) -> int:
        return len(self._held)

    def map(
        self, task: Callable[[Shard, Floats], Result], factors: Floats, threads: int
    ) -> Iterable[Result]:
        """Run `task` on every shard with its rows of `factors`, yielding results in order."""
        work = [(held, factors[used]) for held, used in zip(self._held, self.used, strict=True)]
        run = partial(_run, task)
        return (on_threads if len(work) < SPREAD_SHARDS else on_workers)(run, work, threads)


def _run(task: Callable[[Shard, Floats], Result], work: tuple[Shard | Path, Floats]) -> Result:
    held, factors = work
    return task(Shard.load(held) if isinstance(held, Path) else held, factors)


def _pairs(cells: Cells, periods: int) -> tuple[Ints, Ints]:
    """Return the distinct pairs of a period and the one before it, and each row's."""
    before = np.roll(cells.period, 1)
    before[cells.starts[:-1]] = cells.period[cells.starts[:-1]]
    return distinct([cells.period, before], [periods, periods])


def _cuts(cells: Cells, slots: int, are_all: bool) -> Ints:
    """Return the cells that bound shards of about equal rows."""
    rows, few = cells.rows, FEW_SHARDS * are_all
    count = max(min(int(rows / SHARD_ROWS / SMALL_SHARD_SHARE), few), rows // SHARD_ROWS, 1)
    count = min(count, max(rows // (slots * SLOT_ROWS), SPREAD_SHARDS))
    # A power of two shares evenly between the usual numbers of cores.
    count = 1 << count.bit_length() - 1
    return np.unique(np.searchsorted(cells.starts, np.linspace(0, rows, count + 1)))


def _cut(cells: Cells, cuts: Ints, slot: Ints, offsets: Ints) -> Iterator[tuple[Ints, Shard]]:
    longest = int(np.diff(cells.starts[cuts]).max())
    # Equal weights take no memory in `cells`, and here all shards share one copy of them.
    equal = None if cells.weight.strides[0] else np.array(cells.weight[:longest])
    for first, end in pairwise(cuts):
        rows = slice(cells.starts[first], cells.starts[end])
        members = (cells.members[first:end] + offsets[:-1]).T
        used, index = distinct([members.ravel()], [int(offsets[-1])])
        shard = Shard(
            starts=(cells.starts[first : end + 1] - rows.start).astype(np.int32),
            slot=np.asarray(slot[rows], dtype=np.int32),
            target=cells.target[rows],
            weight=cells.weight[rows] if equal is None else equal[: rows.stop - rows.start],
            index=index.astype(np.int32).reshape(members.shape),
        )
        yield used, shard
