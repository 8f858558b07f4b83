"""Many small ridge regressions, one for each member, solved WIDTH at a time in SIMD lanes."""

import numpy as np

from dtrs_model.common.arrays import Floats
from dtrs_model.common.compiling import kernel
from dtrs_model.common.simd import WIDTH, aligned_strip, filled, load, store, total

# Added to a diagonal in proportion to it, so that a zero penalty still gives a solvable system.
JITTER = 1e-12


def with_ridge(gram: Floats, ridge: float) -> Floats:
    return gram + np.diag(ridge + np.maximum(JITTER * gram.diagonal(), 1e-150))


def ridge_steps(
    grams: Floats, gradients: Floats, factors: Floats, ridge: float
) -> tuple[Floats, float]:
    """Solve each member's ridge regression, equation (4).

    Returns:
        The (members, r) steps from `factors` to the solutions, and the fall in the objective.
    """
    return solved(cholesky(grams, factors.shape[1], ridge), gradients - ridge * factors)


@kernel
def cholesky(grams: Floats, rank: int, ridge: float) -> Floats:
    """Factorise each member's Gram matrix plus the ridge. Both are lower triangles, row by row.

    The result is (runs, entries, WIDTH), with a member in each lane, and its diagonal inverted.
    """
    runs, entries = -(-len(grams) // WIDTH), rank * (rank + 1) // 2
    result = aligned_strip(runs * entries).reshape(runs, entries, WIDTH)
    for run in range(runs):
        lower = result[run]
        _into_lanes(grams, run, lower)
        for i in range(rank):
            row = i * (i + 1) // 2
            for j in range(i + 1):
                other, value = j * (j + 1) // 2, load(lower, row + j)
                for k in range(j):
                    value -= load(lower, row + k) * load(lower, other + k)
                if j < i:
                    value *= load(lower, other + j)
                store(lower, row + j, value)
            for lane in range(WIDTH):
                gram = grams[min(run * WIDTH + lane, len(grams) - 1), row + i]
                left = max(lower[row + i, lane] + ridge, 0.0) + max(JITTER * gram, 1e-150)
                lower[row + i, lane] = 1 / np.sqrt(left)
    return result


@kernel
def solved(factorised: Floats, slopes: Floats) -> tuple[Floats, float]:
    """Return the (members, r) solutions under `cholesky`'s result, and their dot with `slopes`."""
    count, rank = slopes.shape
    steps, step, gain = np.empty((count, rank)), aligned_strip(rank), filled(0.0)
    for run in range(len(factorised)):
        lower = factorised[run]
        _into_lanes(slopes, run, step)
        for i in range(rank):
            row, value = i * (i + 1) // 2, load(step, i)
            for k in range(i):
                value -= load(lower, row + k) * load(step, k)
            value *= load(lower, row + i)
            store(step, i, value)
            gain += value * value
        for i in range(rank - 1, -1, -1):
            row = i * (i + 1) // 2
            store(step, i, load(step, i) * load(lower, row + i))
            for k in range(i):
                store(step, k, load(step, k) - load(lower, row + k) * load(step, i))
            for lane in range(min(WIDTH, count - run * WIDTH)):
                steps[run * WIDTH + lane, i] = step[i, lane]
    return steps, total(gain)


def inverses(matrices: Floats) -> Floats:
    """Invert (n, k, k) positive definite matrices. LAPACK takes several times as long on each."""
    i, j = np.tril_indices(size := matrices.shape[1])
    return _inverses(cholesky(matrices[:, i, j], size, 0.0), len(matrices), size)


@kernel
def _inverses(factorised: Floats, count: int, size: int) -> Floats:
    """Invert each triangle L in its place, and return inv(L)' inv(L)."""
    result, sums = np.empty((count, size, size)), aligned_strip(1)
    for run in range(len(factorised)):
        lower = factorised[run]
        for i in range(size):
            row = i * (i + 1) // 2
            for j in range(i):
                value = filled(0.0)
                for k in range(j, i):
                    value -= load(lower, row + k) * load(lower, k * (k + 1) // 2 + j)
                store(lower, row + j, value * load(lower, row + i))
        for i in range(size):
            for j in range(i + 1):
                value = filled(0.0)
                for k in range(i, size):
                    value += load(lower, k * (k + 1) // 2 + i) * load(lower, k * (k + 1) // 2 + j)
                store(sums, 0, value)
                for lane in range(min(WIDTH, count - run * WIDTH)):
                    at = run * WIDTH + lane
                    result[at, i, j] = result[at, j, i] = sums[0, lane]
    return result


@kernel
def _into_lanes(rows: Floats, run: int, strip: Floats) -> None:
    """Transpose a `run` of WIDTH `rows` into `strip`. Lanes past the last row are zero."""
    for lane in range(WIDTH):
        row = run * WIDTH + lane
        for column in range(len(strip)):
            strip[column, lane] = rows[row, column] if row < len(rows) else 0.0
