"""An approximate CP decomposition of a sparse tensor, by way of a truncated higher-order SVD.

The tensor has d modes, and three values in each observed cell. The steps are:

    1. For each mode, find the leading eigenvectors of X X', where X is the mode's unfolding: the
       tensor as a matrix, with a row for each member. They span the mode's factors.
    2. Project the tensor on those, which leaves a small dense core.
    3. Decompose the core by alternating least squares (ALS), and map its factors back.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dtrs_model.common.arrays import SMALLEST, TINY, Floats, Ints, lexical_order, run_starts, spans
from dtrs_model.common.compiling import kernel
from dtrs_model.common.simd import aligned_zeros, filled, load, store
from dtrs_model.common.workers import on_threads
from dtrs_model.solver.kernels import strips_of

# Members are scaled by 1 / sqrt(their cells), or those with the most would be all that the
# eigenvectors see. This share of the mean count is added, lest a rare member's noise be blown up.
COUNT_OFFSET_SHARE = 0.25
# Steps of subspace iteration, and the vectors beyond the rank that speed its convergence. A start
# need not be exact, so both are few.
POWER_STEPS = 8
OVERSAMPLING = 6
# The core's modes have at most this many entries together. That bounds the cost of ALS, and limits
# the components that it can give.
MAX_CORE_SIZE = 30_000
# The core is summed from this many numbers at a time, 8 MB, to bound the memory.
CHUNK_NUMBERS = 2**20
# ALS stops after these sweeps, or when the share of the core that it explains changes by less.
ALS_SWEEPS = 60
ALS_TOLERANCE = 1e-4
# A ridge keeps pairs of components from growing large and cancelling. It decays with each sweep,
# so that it biases the result little.
ALS_FIRST_RIDGE = 0.03
ALS_RIDGE_DECAY = 0.8
ALS_MIN_RIDGE = 1e-3


class Unfolding(NamedTuple):
    """The tensor as a sparse matrix, stored by columns. A row is a member of one mode.

    Attributes:
        starts: (columns + 1,) column c has the cells starts[c]:starts[c + 1].
        rows: (cells,) each cell's row.
        values: (cells, 3) its values.
        other_members: (modes - 1, columns) the members of the other modes that make each column.
    """

    starts: Ints
    rows: Ints
    values: Floats
    other_members: Ints


def spectral_cp(
    members: Ints,
    values: Floats,
    sizes: list[int],
    rank: int,
    random: np.random.Generator,
    threads: int,
) -> list[Floats]:
    """Decompose the tensor into r components, for r up to `rank`.

    Args:
        members: (modes, cells) the observed cells.
        values: (cells, 3) their values.
        sizes: The number of members of each mode.
        rank: The components wanted. There are fewer if the core would be too large.
        random: For the starts of both iterations.
        threads: For the modes' eigenvectors.

    Returns:
        Each mode's (members, r) factors, and last the (3, r) factors of the values' axis. Their
        scales and signs are arbitrary.
    """
    root_counts = [
        np.sqrt(np.bincount(member, minlength=size) + COUNT_OFFSET_SHARE * (len(member) / size))
        for member, size in zip(members, sizes, strict=True)
    ]
    scales = ((root.mean() / root).take(m) for root, m in zip(root_counts, members, strict=True))
    values = values * reduce(np.multiply, scales)[:, None]
    while rank > 1 and np.prod(np.minimum(sizes, rank), dtype=float) > MAX_CORE_SIZE:
        rank -= 1
    guesses = [random.normal(size=(size, min(rank + OVERSAMPLING, size))) for size in sizes]
    largest = int(np.argmax(sizes))

    def subspace(mode: int) -> tuple[Floats, Unfolding | None]:
        """Return the mode's orthonormal basis, and for the largest mode its unfolding."""
        is_small = sizes[mode] <= rank
        if is_small and mode != largest:
            return np.eye(sizes[mode]), None
        unfolding = _unfold(members, values, mode)
        basis = np.eye(sizes[mode]) if is_small else _eigenvectors(unfolding, guesses[mode], rank)
        return basis, unfolding if mode == largest else None

    bases, unfoldings = zip(*on_threads(subspace, range(len(sizes)), threads), strict=True)
    core = _core(unfoldings[largest], list(bases), largest)
    *core_factors, value_factors = _cp_als(core, rank, random)
    modes = zip(bases, core_factors, root_counts, strict=True)
    return [*(basis @ factors / root[:, None] for basis, factors, root in modes), value_factors]


def _unfold(members: Ints, values: Floats, mode: int) -> Unfolding:
    others = np.delete(members, mode, axis=0)
    order = lexical_order(list(others))
    others = others.take(order, axis=1)
    starts = np.append(run_starts(list(others)), len(order))
    rows = members[mode].take(order)
    return Unfolding(starts, rows, values.take(order, axis=0), others[:, starts[:-1]])


def _eigenvectors(unfolding: Unfolding, vectors: Floats, rank: int) -> Floats:
    """Return the (members, rank) leading eigenvectors of X X' without its diagonal.

    With few cells observed, the diagonal is mostly noise. The matrix is never formed: this is
    subspace iteration from (members, k) `vectors`, and then a Rayleigh-Ritz step.
    """
    starts, rows, values, _ = unfolding
    diagonal = np.bincount(rows, np.einsum("ij,ij->i", values, values), len(vectors))[:, None]

    def multiply(vectors: Floats) -> Floats:
        strips = strips_of(vectors)
        products = aligned_zeros(len(strips), len(vectors))
        for strip, product in zip(strips, products, strict=True):
            _add_gram_product(starts, rows, values, strip, product)
        return np.hstack(list(products))[:, : vectors.shape[1]] - diagonal * vectors

    for _ in range(POWER_STEPS):
        vectors = np.ascontiguousarray(np.linalg.qr(multiply(vectors)).Q)
    return vectors @ np.linalg.eigh(vectors.T @ multiply(vectors)).eigenvectors[:, -rank:]


@kernel
def _add_gram_product(
    starts: Ints, rows: Ints, values: Floats, vectors: Floats, result: Floats
) -> None:
    """Add X X' `vectors` to `result`. Both are (members, WIDTH), and X is as in `Unfolding`."""
    for column in range(len(starts) - 1):
        cells = range(np.uint64(starts[column]), np.uint64(starts[column + 1]))
        # This column's part of X' vectors, for each of the three values.
        a, b, c = filled(0.0), filled(0.0), filled(0.0)
        for cell in cells:
            vector = load(vectors, rows[cell])
            a += filled(values[cell, 0]) * vector
            b += filled(values[cell, 1]) * vector
            c += filled(values[cell, 2]) * vector
        for cell in cells:
            sums = load(result, rows[cell]) + filled(values[cell, 0]) * a
            sums = sums + filled(values[cell, 1]) * b + filled(values[cell, 2]) * c
            store(result, rows[cell], sums)


def _core(unfolding: Unfolding, bases: list[Floats], mode: int) -> Floats:
    """Project the tensor, as the `unfolding` of `mode`, on each mode's (members, r_k) basis.

    Returns:
        The (r_1, ..., r_d, 3) core.
    """
    starts, rows, values, other_members = unfolding
    shape = (len(starts) - 1, len(bases[mode]))
    # (columns, 3 * r_mode): the projection on the unfolded mode alone.
    projected = np.hstack(
        [sparse.csr_array((value, rows, starts), shape) @ bases[mode] for value in values.T]
    )

    other_bases = bases[:mode] + bases[mode + 1 :]
    other_ranks = [basis.shape[1] for basis in other_bases]
    width = int(np.prod(other_ranks))
    core = np.zeros((width, projected.shape[1]))
    for chunk in spans(len(projected), CHUNK_NUMBERS // width + 1):
        modes = zip(other_bases, other_members[:, chunk], strict=True)
        core += reduce(_khatri_rao, (basis[member].T for basis, member in modes)) @ projected[chunk]
    return np.moveaxis(core.reshape(*other_ranks, values.shape[1], -1), -1, mode)


def _cp_als(core: Floats, rank: int, random: np.random.Generator) -> list[Floats]:
    """Decompose a dense `core` by ALS. Return (length, rank) unit columns for each of its axes."""
    core = core / (np.linalg.norm(core) + SMALLEST)
    # The longest of the other axes goes last, to be summed out by a matrix product.
    by_length = np.argsort(core.shape, kind="stable").tolist()
    others = [[axis for axis in by_length if axis != n] for n in range(core.ndim)]
    unfolded = [
        core.transpose(n, *axes).reshape(-1, core.shape[axes[-1]]) for n, axes in enumerate(others)
    ]
    factors = [random.normal(size=(size, rank)) / np.sqrt(size) for size in core.shape]
    grams = [factor.T @ factor for factor in factors]
    explained = 0.0
    for sweep in range(ALS_SWEEPS):
        ridge = max(ALS_FIRST_RIDGE * ALS_RIDGE_DECAY**sweep, ALS_MIN_RIDGE) * np.eye(rank)
        for n, matrix in enumerate(unfolded):
            # The right-hand side is the unfolding times the Khatri-Rao product of the others.
            *shorter, longest = (factors[axis] for axis in others[n])
            partial_sums = (matrix @ longest).reshape(len(factors[n]), -1, rank)
            right_side = np.einsum("ijr,jr->ir", partial_sums, reduce(_khatri_rao, shorter))
            gram = reduce(np.multiply, grams[:n] + grams[n + 1 :])
            solution = np.linalg.solve(gram + ridge, right_side.T).T
            factors[n] = solution / (np.sqrt(np.einsum("ij,ij->j", solution, solution)) + TINY)
            grams[n] = factors[n].T @ factors[n]
        explained_before = explained
        explained = float(np.vdot(solution, right_side))
        if abs(explained - explained_before) < ALS_TOLERANCE:
            break
    return factors


def _khatri_rao(first: Floats, second: Floats) -> Floats:
    """Return the columnwise Kronecker product: (a, k) and (b, k) give (a * b, k).

    SciPy's spends longer on its checks than on a small product.
    """
    return (first[:, None] * second).reshape(-1, first.shape[1])
