"""Factors from the leading eigenvectors of a sparse tensor's unfoldings.

Each mode's eigenvectors span its factors, and the small dense core that is left between them is
split by ALS. The tensor has three values in each cell.
"""

from functools import reduce

import numpy as np
from scipy import sparse

from dtrs_model.common.arrays import Floats, Ints, lexical_order, run_starts, spans
from dtrs_model.common.compiling import kernel
from dtrs_model.common.simd import aligned_zeros, filled, load, store
from dtrs_model.common.workers import on_threads
from dtrs_model.solver.kernels import strips_of

POWER_STEPS, SPARE_VECTORS = 8, 6
CORE_SWEEPS, CORE_TOLERANCE = 60, 1e-4
# The core has at most this many entries, which limits the components that it can give.
MOST_CORE = 30_000

# Where each column of an unfolding starts, and its cells' rows and (cells, 3) values.
Unfolding = tuple[Ints, Ints, Floats]


def leading_factors(
    members: Ints,
    values: Floats,
    sizes: list[int],
    rank: int,
    random: np.random.Generator,
    threads: int,
) -> list[Floats]:
    """Return each mode's (members, r) factors and the (3, r) shapes', for r up to `rank`."""
    # Otherwise the members with the most cells would be all that the eigenvectors see.
    roots = [
        np.sqrt(np.bincount(m, minlength=n) + len(m) / n / 4)
        for m, n in zip(members, sizes, strict=True)
    ]
    scales = ((root.mean() / root).take(m) for root, m in zip(roots, members, strict=True))
    values = values * reduce(np.multiply, scales)[:, None]
    while rank > 1 and np.prod(np.minimum(sizes, rank), dtype=float) > MOST_CORE:
        rank -= 1
    firsts = [random.normal(size=(size, min(rank + SPARE_VECTORS, size))) for size in sizes]
    largest = int(np.argmax(sizes))

    def leading(mode: int) -> tuple[Floats, tuple[Unfolding, Ints] | None]:
        if sizes[mode] <= rank and mode != largest:
            return np.eye(sizes[mode]), None
        unfolded = _unfolded(members, values, mode)
        if sizes[mode] <= rank:
            return np.eye(sizes[mode]), unfolded
        return _leading(unfolded[0], firsts[mode], rank), unfolded

    bases, unfoldings = zip(*on_threads(leading, range(len(sizes)), threads), strict=True)
    unfolding, others = unfoldings[largest]
    *blocks, in_time = _split(_core(unfolding, others, list(bases), largest), rank, random)
    found = zip(bases, blocks, roots, strict=True)
    return [*(basis @ block / root[:, None] for basis, block, root in found), in_time]


def _unfolded(members: Ints, values: Floats, mode: int) -> tuple[Unfolding, Ints]:
    """Return it with the (modes - 1, columns) members of the other modes."""
    others = np.delete(members, mode, axis=0)
    others = others.take(order := lexical_order(list(others)), axis=1)
    starts = np.append(run_starts(list(others)), len(order))
    return (starts, members[mode].take(order), values.take(order, axis=0)), others[:, starts[:-1]]


def _leading(unfolding: Unfolding, vectors: Floats, rank: int) -> Floats:
    """Iterate from `vectors` to the (members, rank) eigenvectors of a Gram matrix never formed.

    Its diagonal is taken out, since with few cells it is mostly noise.
    """
    _, rows, values = unfolding
    diagonal = np.bincount(rows, np.einsum("ij,ij->i", values, values), len(vectors))[:, None]

    def times(vectors: Floats) -> Floats:
        strips = strips_of(vectors)
        found = aligned_zeros(len(strips), len(vectors))
        for strip, product in zip(strips, found, strict=True):
            _gram_times(*unfolding, strip, product)
        return np.hstack(list(found))[:, : vectors.shape[1]] - diagonal * vectors

    for _ in range(POWER_STEPS):
        vectors = np.ascontiguousarray(np.linalg.qr(times(vectors))[0])
    return vectors @ np.linalg.eigh(vectors.T @ times(vectors))[1][:, -rank:]


@kernel
def _gram_times(starts: Ints, rows: Ints, values: Floats, vectors: Floats, into: Floats) -> None:
    for column in range(len(starts) - 1):
        cells = range(np.uint64(starts[column]), np.uint64(starts[column + 1]))
        a, b, c = filled(0.0), filled(0.0), filled(0.0)
        for cell in cells:
            own = load(vectors, rows[cell])
            a += filled(values[cell, 0]) * own
            b += filled(values[cell, 1]) * own
            c += filled(values[cell, 2]) * own
        for cell in cells:
            own = load(into, rows[cell]) + filled(values[cell, 0]) * a
            store(into, rows[cell], own + filled(values[cell, 1]) * b + filled(values[cell, 2]) * c)


def _core(unfolding: Unfolding, others: Ints, bases: list[Floats], mode: int) -> Floats:
    """Project the `unfolding` of `mode` on the `bases`. Level, slope and bend are the last axis."""
    (starts, rows, values), rest = unfolding, bases[:mode] + bases[mode + 1 :]
    shape = (len(starts) - 1, len(bases[mode]))
    loads = np.hstack([sparse.csr_array((v, rows, starts), shape) @ bases[mode] for v in values.T])
    width = int(np.prod([basis.shape[1] for basis in rest]))
    core = np.zeros((width, loads.shape[1]))
    for chunk in spans(len(loads), 2**20 // width + 1):
        picked = (basis[codes].T for basis, codes in zip(rest, others[:, chunk], strict=True))
        core += reduce(_khatri_rao, picked) @ loads[chunk]
    core = core.reshape(*(basis.shape[1] for basis in rest), values.shape[1], -1)
    return np.moveaxis(core, -1, mode)


def _split(core: Floats, rank: int, random: np.random.Generator) -> list[Floats]:
    """Return a CP decomposition of a dense `core`, with a block of unit columns for each axis."""
    core = core / (np.linalg.norm(core) + 1e-300)
    # The longest of the other axes goes last, to be summed out by a matrix product.
    by_length = np.argsort(core.shape, kind="stable").tolist()
    others = [[axis for axis in by_length if axis != n] for n in range(core.ndim)]
    unfolded = [
        core.transpose(n, *axes).reshape(-1, core.shape[axes[-1]]) for n, axes in enumerate(others)
    ]
    blocks = [random.normal(size=(size, rank)) / np.sqrt(size) for size in core.shape]
    grams, fit = [block.T @ block for block in blocks], 0.0
    for sweep in range(CORE_SWEEPS):
        # A ridge keeps pairs of components from growing large and cancelling.
        ridge = max(0.03 * 0.8**sweep, 1e-3) * np.eye(rank)
        for n, matrix in enumerate(unfolded):
            *rest, longest = (blocks[axis] for axis in others[n])
            summed = (matrix @ longest).reshape(len(blocks[n]), -1, rank)
            pull = np.einsum("ijr,jr->ir", summed, reduce(_khatri_rao, rest))
            gram = reduce(np.multiply, grams[:n] + grams[n + 1 :])
            block = np.linalg.solve(gram + ridge, pull.T).T
            blocks[n] = block / (np.sqrt(np.einsum("ij,ij->j", block, block)) + 1e-150)
            grams[n] = blocks[n].T @ blocks[n]
        earlier, fit = fit, float(np.vdot(block, pull))
        if abs(fit - earlier) < CORE_TOLERANCE:
            break
    return blocks


def _khatri_rao(first: Floats, second: Floats) -> Floats:
    """SciPy's spends longer on its checks than on a small product."""
    return (first[:, None] * second).reshape(-1, first.shape[1])
