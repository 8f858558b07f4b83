"""Compiled loops over one shard's cells. They release the GIL, so threads run them side by side.

Here both terms travel together: a member's vector is (p, q) and a slot's is (h, g), each of
length r + 1. The *moments* of a vector are the vector itself and then chosen products of its
entries, each part padded to whole lanes. The moments of an elementwise product are the
elementwise product of the moments. So gradients and Gram matrices share one flat layout, and
every hot loop is a plain multiply-add along it.
"""

import numpy as np
from numba import njit

from dtrs_model.arrays import Floats, Ints
from dtrs_model.solver.lanes import (
    LANES,
    add_product,
    add_scaled,
    aligned_zeros,
    dot,
    set_product,
    set_scaled,
)

# Multiplies and adds may fuse, but NaN and infinity keep their meaning.
kernel = njit(nogil=True, cache=True, fastmath={"contract"}, error_model="numpy")

# Added to a diagonal in proportion to it, so that a zero penalty still gives a solvable system.
JITTER = 1e-12


@kernel
def moments(vectors: Floats, pairs: Ints, linear: int, width: int) -> Floats:
    """Return the flat (n, width) moments of `vectors`. Products of `pairs` start at `linear`."""
    result = aligned_zeros(len(vectors) * width)
    for n in range(len(vectors)):
        for i in range(vectors.shape[1]):
            result[n * width + i] = vectors[n, i]
        for at in range(len(pairs)):
            result[n * width + linear + at] = vectors[n, pairs[at, 0]] * vectors[n, pairs[at, 1]]
    return result


@kernel
def residuals(
    starts: Ints, slot: Ints, target: Floats, index: Ints, factors: Floats, trends: Floats
) -> Floats:
    """Return target less prediction, for (cells, modes) `index` into `factors`."""
    result, loading = target.copy(), np.empty(factors.shape[1])
    for cell in range(len(index)):
        for j in range(len(loading)):
            product = 1.0
            for mode in range(index.shape[1]):
                product *= factors[index[cell, mode], j]
            loading[j] = product
        for row in range(starts[cell], starts[cell + 1]):
            fitted = 0.0
            for j in range(len(loading)):
                fitted += loading[j] * trends[slot[row], j]
            result[row] -= fitted
    return result


@kernel
def block_sums(
    starts: Ints,
    slot: Ints,
    target: Floats,
    weight: Floats,
    pooling: Floats,
    index: Ints,
    factors: Floats,
    trends: Floats,
    pairs: Ints,
    linear: int,
    width: int,
) -> tuple[float, Floats, Floats]:
    """Sum the normal equations of many blocks in one pass. `factors` and `trends` are moments.

    A cell's rows are first reduced to F' inv(Sigma) e and F' inv(Sigma) F, for trends F and
    residuals e. Every mode then needs only those, times the other modes' factor moments.

    Returns:
        The loss; per member, the gradient and Gram matrix of its factor; and per slot, the
        weighted sums of e u and u u' over loadings u. The last two are laid out as moments.
    """
    modes = index.shape[1]
    by_member, by_slot = aligned_zeros(len(factors)), aligned_zeros(len(trends))
    # Part k is the product over the modes before k, so the last part belongs to the loading.
    leading, loading = aligned_zeros((modes + 1) * width), modes * width
    leading[:width] = 1.0
    sums = aligned_zeros(width)
    loss = 0.0

    for cell in range(len(index)):
        first, end = starts[cell], starts[cell + 1]
        for mode in range(modes):
            member, part = index[cell, mode] * width, mode * width
            for j in range(0, width, LANES):
                set_product(leading, part + width + j, leading, part + j, factors, member + j)
        for j in range(0, width, LANES):
            set_scaled(sums, j, 0.0, leading, j)

        shared = 0.0
        if pooling[cell] != 0:
            for row in range(first, end):
                shared += weight[row] * target[row]
                for j in range(0, linear, LANES):
                    add_scaled(sums, j, weight[row], trends, slot[row] * width + j)
            for at in range(len(pairs)):
                sums[linear + at] = -pooling[cell] * sums[pairs[at, 0]] * sums[pairs[at, 1]]
            for j in range(0, linear, LANES):
                shared -= dot(sums, j, leading, loading + j)
                set_scaled(sums, j, 0.0, leading, j)
            shared *= pooling[cell]

        for row in range(first, end):
            at, precision, residual = slot[row] * width, np.float64(weight[row]), target[row]
            for j in range(0, linear, LANES):
                residual -= dot(trends, at + j, leading, loading + j)
            pull = precision * (residual - shared)
            loss += pull * residual
            for j in range(0, linear, LANES):
                add_scaled(sums, j, pull, trends, at + j)
                add_scaled(by_slot, at + j, pull, leading, loading + j)
            for j in range(linear, width, LANES):
                add_scaled(sums, j, precision, trends, at + j)
                add_scaled(by_slot, at + j, precision, leading, loading + j)

        for mode in range(modes - 1, -1, -1):
            member, part = index[cell, mode] * width, mode * width
            for j in range(0, width, LANES):
                add_product(by_member, member + j, leading, part + j, sums, j)
                set_product(sums, j, sums, j, factors, member + j)
    return loss, by_member.reshape(-1, width), by_slot.reshape(-1, width)


@kernel
def ridge_steps(
    grams: Floats, gradients: Floats, factors: Floats, ridge: float
) -> tuple[Floats, float]:
    """Solve each member's ridge regression, equation (4), by Cholesky factorisation.

    `grams` holds lower triangles, row by row.

    Returns:
        The (members, r) steps from `factors` to the solutions, and the fall in the objective.
    """
    count, rank = factors.shape
    steps, lower, gain = np.empty((count, rank)), np.empty((rank, rank)), 0.0
    for n in range(count):
        entry = 0
        for i in range(rank):
            for j in range(i + 1):
                value = grams[n, entry]
                for k in range(j):
                    value -= lower[i, k] * lower[j, k]
                if j < i:
                    lower[i, j] = value / lower[j, j]
                else:
                    least = max(JITTER * grams[n, entry], 1e-150)
                    lower[i, i] = np.sqrt(max(value + ridge, 0.0) + least)
                entry += 1
            value = gradients[n, i] - ridge * factors[n, i]
            for k in range(i):
                value -= lower[i, k] * steps[n, k]
            steps[n, i] = value / lower[i, i]
            gain += steps[n, i] ** 2
        for i in range(rank - 1, -1, -1):
            value = steps[n, i]
            for k in range(i + 1, rank):
                value -= lower[k, i] * steps[n, k]
            steps[n, i] = value / lower[i, i]
    return steps, gain
