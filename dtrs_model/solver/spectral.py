"""Factors from the leading eigenvectors of a sparse tensor's unfoldings.

Each cell is first reduced to its level, slope and bend through time. Each mode's eigenvectors span
its factors, and the small dense core that is left between them is split by ALS.
"""

from functools import reduce

import numpy as np
from scipy import sparse
from scipy.linalg import khatri_rao

from dtrs_model.common.arrays import Floats, Ints, lexical_order, run_starts, spans

POWER_STEPS, SPARE_VECTORS = 8, 6
CORE_STARTS, CORE_SWEEPS, CORE_TOLERANCE = 8, 150, 1e-5
# The core has at most this many entries, which limits the components that it can give.
MOST_CORE = 30_000


def spectral_factors(
    members: Ints, values: Floats, sizes: list[int], rank: int, random: np.random.Generator
) -> list[Floats]:
    """Return each mode's (members, r) factors, for r up to `rank`. `values` is (cells, slices)."""
    # Otherwise the members with the most cells would be all that the eigenvectors see.
    roots = [
        np.sqrt(np.bincount(m, minlength=n) + len(m) / n / 4)
        for m, n in zip(members.T, sizes, strict=True)
    ]
    for root, member in zip(roots, members.T, strict=True):
        values = values * (root.mean() / root[member, None])
    while rank > 1 and np.prod(np.minimum(sizes, rank), dtype=float) > MOST_CORE:
        rank -= 1
    bases = [_leading(members, values, mode, size, rank, random) for mode, size in enumerate(sizes)]
    blocks = _split(_core(members, values, bases), rank, random)
    return [
        basis @ block / root[:, None]
        for basis, block, root in zip(bases, blocks, roots, strict=False)
    ]


def _unfolded(
    members: Ints, values: Floats, mode: int, size: int
) -> tuple[list[sparse.csr_array], Ints]:
    """Return each slice as (members, columns), and the other modes' members in each column."""
    others = np.delete(members, mode, axis=1)
    codes = list(others.T) or [np.zeros(len(members), np.int8)]
    order = lexical_order(codes)
    starts = np.append(run_starts([code[order] for code in codes]), len(order))
    shape, rows = (size, len(starts) - 1), members[order, mode]
    slices = [sparse.csc_array((each[order], rows, starts), shape) for each in values.T]
    return slices, others[order[starts[:-1]]]


def _leading(
    members: Ints, values: Floats, mode: int, size: int, rank: int, random: np.random.Generator
) -> Floats:
    """Return (members, rank) eigenvectors of the Gram matrix, which is never formed.

    Its diagonal is taken out, since with few cells it is mostly noise.
    """
    if size <= rank:
        return np.eye(size)
    slices, _ = _unfolded(members, values, mode, size)
    diagonal = np.bincount(members[:, mode], (values**2).sum(axis=1), size)[:, None]

    def times(vectors: Floats) -> Floats:
        return sum(each @ (each.T @ vectors) for each in slices) - diagonal * vectors

    vectors = random.normal(size=(size, min(rank + SPARE_VECTORS, size)))
    for _ in range(POWER_STEPS):
        vectors = np.linalg.qr(times(vectors))[0]
    return vectors @ np.linalg.eigh(vectors.T @ times(vectors))[1][:, -rank:]


def _core(members: Ints, values: Floats, bases: list[Floats]) -> Floats:
    """Project the cells on the `bases`. The slices are the last axis."""
    mode = int(np.argmax([len(basis) for basis in bases]))
    slices, others = _unfolded(members, values, mode, len(bases[mode]))
    rest = [basis for n, basis in enumerate(bases) if n != mode]
    loads = np.hstack([each.T @ bases[mode] for each in slices])
    width = int(np.prod([basis.shape[1] for basis in rest]))
    core = np.zeros((width, loads.shape[1]))
    for chunk in spans(len(others), 2**20 // width + 1):
        rows = (basis[codes].T for basis, codes in zip(rest, others[chunk].T, strict=True))
        core += reduce(khatri_rao, rows, np.ones((1, len(loads[chunk])))) @ loads[chunk]
    core = core.reshape(*(basis.shape[1] for basis in rest), len(slices), -1)
    return np.moveaxis(core, -1, mode)


def _split(core: Floats, rank: int, random: np.random.Generator) -> list[Floats]:
    """Return the best of several CP decompositions of a dense `core`, a block for each axis."""
    core = core / (np.linalg.norm(core) + 1e-300)
    unfolded = [np.moveaxis(core, n, 0).reshape(size, -1) for n, size in enumerate(core.shape)]
    # All starts go through their sweeps together.
    blocks = [random.normal(size=(CORE_STARTS, size, rank)) for size in core.shape]
    fit = np.zeros(CORE_STARTS)
    for sweep in range(CORE_SWEEPS):
        # A ridge keeps pairs of components from growing large and cancelling.
        ridge = max(0.03 * 0.8**sweep, 1e-3) * np.eye(rank)
        for n, matrix in enumerate(unfolded):
            rest = [
                b / (np.linalg.norm(b, axis=1, keepdims=True) + 1e-150)
                for b in blocks[:n] + blocks[n + 1 :]
            ]
            product = reduce(
                lambda a, b: (a[:, :, None] * b[:, None]).reshape(CORE_STARTS, -1, rank), rest
            )
            gram, pull = np.prod([b.swapaxes(1, 2) @ b for b in rest], axis=0), matrix @ product
            blocks[n] = np.linalg.solve(gram + ridge, pull.swapaxes(1, 2)).swapaxes(1, 2)
        earlier, fit = fit, np.sum(blocks[-1] * pull, axis=(1, 2))
        if sweep > 20 and np.abs(fit - earlier).max() < CORE_TOLERANCE:
            break
    return [block[np.argmax(fit)] for block in blocks]
