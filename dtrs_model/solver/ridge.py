"""Many small ridge regressions, one for each member: equations (4) and (5).

They are solved by Cholesky's method in *batches* of WIDTH, with a member in each SIMD lane. A
symmetric matrix is held as a triangle, whose entry (i, j) stands at i (i + 1) / 2 + j for j <= i.
"""

import numpy as np

from dtrs_model.common.arrays import TINY, Floats, Ints
from dtrs_model.common.compiling import kernel
from dtrs_model.common.simd import WIDTH, aligned_strip, filled, load, store, total

# Added to a diagonal in proportion to it, so that a zero penalty still gives a solvable system. It
# is well above rounding error, and far below anything that the data can tell.
JITTER = 1e-12


def with_ridge(gram: Floats, ridge: float) -> Floats:
    """Return gram + ridge I for one (k, k) matrix, with `JITTER`."""
    return gram + np.diag(ridge + np.maximum(JITTER * gram.diagonal(), TINY))


def triangle_positions(size: int) -> Ints:
    """Return (size, size): where each entry of a symmetric matrix stands in its triangle."""
    j, i = np.sort(np.indices((size, size)), axis=0)
    return i * (i + 1) // 2 + j


def ridge_steps(
    grams: Floats, scores: Floats, factors: Floats, ridge: float
) -> tuple[Floats, float]:
    """Solve each member's ridge regression: step = inv(Gram + ridge I) (score - ridge p).

    Args:
        grams: (members, r (r + 1) / 2) triangles.
        scores: (members, r) at the present factors.
        factors: (members, r) the present factors p.
        ridge: The penalty, on the scale of `grams`.

    Returns:
        The (members, r) steps from `factors` to the solutions, and the fall in the objective.
    """
    return cholesky_solve(cholesky(grams, factors.shape[1], ridge), scores - ridge * factors)


@kernel
def cholesky(grams: Floats, rank: int, ridge: float) -> Floats:
    """Factorise Gram + ridge I = L L', for (members, entries) triangles `grams`.

    Returns:
        The triangles L as (batches, entries, WIDTH). Their diagonals hold 1 / L_ii.
    """
    batches = -(-len(grams) // WIDTH)
    entries = rank * (rank + 1) // 2
    result = aligned_strip(batches * entries).reshape(batches, entries, WIDTH)
    for batch in range(batches):
        lower = result[batch]
        _into_lanes(grams, batch, lower)
        for i in range(rank):
            row_i = i * (i + 1) // 2
            for j in range(i + 1):
                row_j = j * (j + 1) // 2
                value = load(lower, row_i + j)
                for k in range(j):
                    value -= load(lower, row_i + k) * load(lower, row_j + k)
                if j < i:
                    value *= load(lower, row_j + j)
                store(lower, row_i + j, value)
            for lane in range(WIDTH):
                diagonal = grams[min(batch * WIDTH + lane, len(grams) - 1), row_i + i]
                pivot = max(lower[row_i + i, lane] + ridge, 0.0) + max(JITTER * diagonal, TINY)
                lower[row_i + i, lane] = 1 / np.sqrt(pivot)
    return result


@kernel
def cholesky_solve(lowers: Floats, right_sides: Floats) -> tuple[Floats, float]:
    """Solve L L' x = b, for the `lowers` of `cholesky` and (members, r) `right_sides` b.

    Returns:
        The (members, r) solutions x, and the sum of x' b.
    """
    count, rank = right_sides.shape
    solutions = np.empty((count, rank))
    x = aligned_strip(rank)
    gain = filled(0.0)
    for batch in range(len(lowers)):
        lower = lowers[batch]
        _into_lanes(right_sides, batch, x)
        # Forward substitution gives inv(L) b, whose squared norm is x' b.
        for i in range(rank):
            row_i = i * (i + 1) // 2
            value = load(x, i)
            for k in range(i):
                value -= load(lower, row_i + k) * load(x, k)
            value *= load(lower, row_i + i)
            store(x, i, value)
            gain += value * value
        # Back substitution.
        for i in range(rank - 1, -1, -1):
            row_i = i * (i + 1) // 2
            store(x, i, load(x, i) * load(lower, row_i + i))
            for k in range(i):
                store(x, k, load(x, k) - load(lower, row_i + k) * load(x, i))
            for lane in range(min(WIDTH, count - batch * WIDTH)):
                solutions[batch * WIDTH + lane, i] = x[i, lane]
    return solutions, total(gain)


def inverses(matrices: Floats) -> Floats:
    """Invert (n, k, k) positive definite matrices. LAPACK takes several times as long on each."""
    size = matrices.shape[1]
    i, j = np.tril_indices(size)
    return _inverses(cholesky(matrices[:, i, j], size, 0.0), len(matrices), size)


@kernel
def _inverses(lowers: Floats, count: int, size: int) -> Floats:
    """Return inv(L)' inv(L) as (count, size, size). The `lowers` of `cholesky` become inv(L)."""
    result = np.empty((count, size, size))
    lanes = aligned_strip(1)
    for batch in range(len(lowers)):
        lower = lowers[batch]
        for i in range(size):
            row_i = i * (i + 1) // 2
            for j in range(i):
                value = filled(0.0)
                for k in range(j, i):
                    value -= load(lower, row_i + k) * load(lower, k * (k + 1) // 2 + j)
                store(lower, row_i + j, value * load(lower, row_i + i))
        for i in range(size):
            for j in range(i + 1):
                value = filled(0.0)
                for k in range(i, size):
                    value += load(lower, k * (k + 1) // 2 + i) * load(lower, k * (k + 1) // 2 + j)
                store(lanes, 0, value)
                for lane in range(min(WIDTH, count - batch * WIDTH)):
                    n = batch * WIDTH + lane
                    result[n, i, j] = result[n, j, i] = lanes[0, lane]
    return result


@kernel
def _into_lanes(rows: Floats, batch: int, strip: Floats) -> None:
    """Transpose one `batch` of (n, k) `rows` into the (k, WIDTH) `strip`, padded with zeros."""
    for lane in range(WIDTH):
        row = batch * WIDTH + lane
        for column in range(len(strip)):
            strip[column, lane] = rows[row, column] if row < len(rows) else 0.0
