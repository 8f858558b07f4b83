"""What exchangeable errors take off the gradients and Gram matrices: a term for each cell.

With b the cell's weighted sum of the basis, times the root of its pooling, and u its loadings, the
coefficients' matrix loses (b b') x (u u'). A member's loses t t' for t = alpha' b, times the other
modes' factors.
"""

from dataclasses import replace

import numpy as np

from dtrs_model.common.arrays import Floats, Ints, spans
from dtrs_model.common.compiling import kernel
from dtrs_model.common.simd import WIDTH, aligned_strip, aligned_zeros, filled, load, store
from dtrs_model.solver.covariance import Slots
from dtrs_model.solver.kernels import strip_of
from dtrs_model.solver.shards import Shard

# Cells whose loadings stay in the nearest cache, while their sums stay in registers.
TILE = 64


def pooling_of(shard: Shard, slots: Slots) -> Floats:
    """Return the (cells,) exchangeable terms, or none if errors are not exchangeable."""
    return _pooling(shard.starts, shard.weight, slots.shared) if slots.shared else np.empty(0)


def pulls_of(shard: Shard, residuals: Floats, pooling: Floats) -> tuple[Floats, float]:
    """Return inv(Sigma) e and the loss e' inv(Sigma) e. The `residuals` e are used up."""
    if len(pooling):
        return residuals, _pooled_pulls(shard.starts, shard.weight, pooling, residuals)
    return (pulls := shard.weight * residuals), float(pulls @ residuals)


def with_lone_rows(shard: Shard, pooling: Floats) -> tuple[Shard, Floats]:
    """Move the term of each cell of one row into that row's weight, where it costs nothing."""
    weight, pooling = shard.weight.astype(float), pooling.copy()
    _move_lone(shard.starts, weight, pooling)
    return replace(shard, weight=weight), pooling


def pooled_grams(
    shard: Shard, pooling: Floats, basis: Floats, coefficients: Floats, factors: Floats
) -> tuple[Floats, Floats]:
    """Return the members' lower triangles, and the coefficients' matrix."""
    size, rank = coefficients.shape
    cells = (shard.starts, shard.slot, shard.weight, pooling)
    if rank == 1 and len(basis) <= 2 * size:
        # The subgroups' basis is about as wide as there are periods, and a cell has few of those.
        triangles, half = _by_periods(
            *cells, tuple(shard.index), factors, basis @ coefficients[:, 0]
        )
        return triangles, basis.T @ (half + half.T) @ basis
    left, right = np.tril_indices(rank)
    strips = len(spans(len(left), WIDTH))
    by_member, by_pair = (aligned_zeros(strips, n) for n in (len(factors), size * (size + 1) // 2))
    nonzero = basis != 0
    reach = np.column_stack([nonzero.argmax(axis=1), size - nonzero[:, ::-1].argmax(axis=1)])
    sums, windows = _basis_sums(*cells, np.ascontiguousarray(basis), reach)
    # A tile costs as much as the splines that any of its cells reach, so like cells go together.
    cell, window = np.flatnonzero(pooling), (windows[:, 0] * size + windows[:, 1]).astype(np.uint16)
    order = cell[np.argsort(window[cell], kind="stable")]
    ordered = (tuple(shard.index.take(order, 1)), sums.take(order, 0), windows.take(order, 0))
    _pooled_sums(*ordered, factors, coefficients, left, right, by_member, by_pair)
    pairs = np.hstack(list(by_pair))[_places(size)[:, None, :, None], _places(rank)[:, None]]
    return np.hstack(list(by_member))[:, : len(left)], pairs.reshape(size * rank, -1)


def _places(size: int) -> Ints:
    """Return where each entry of a symmetric matrix stands in its lower triangle."""
    low, high = np.sort(np.indices((size, size)), axis=0)
    return high * (high + 1) // 2 + low


@kernel
def _pooling(starts: Ints, weight: Floats, shared: float) -> Floats:
    pooling = np.empty(len(starts) - 1)
    for cell in range(len(pooling)):
        weights = 0.0
        for row in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
            weights += weight[row]
        pooling[cell] = shared / (1 - shared + shared * weights)
    return pooling


@kernel
def _pooled_pulls(starts: Ints, weight: Floats, pooling: Floats, residuals: Floats) -> float:
    """Turn exchangeable residuals e into inv(Sigma) e in place, and return e' inv(Sigma) e."""
    loss = 0.0
    for cell in range(len(pooling)):
        rows, shared = range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])), 0.0
        for row in rows:
            shared += weight[row] * residuals[row]
        for row in rows:
            pull = weight[row] * (residuals[row] - pooling[cell] * shared)
            loss += pull * residuals[row]
            residuals[row] = pull
    return loss


@kernel
def _move_lone(starts: Ints, weight: Floats, pooling: Floats) -> None:
    for cell in range(len(pooling)):
        lone, row = starts[cell + 1] - starts[cell] == 1, np.uint64(starts[cell])
        weight[row] -= lone * pooling[cell] * weight[row] ** 2
        pooling[cell] *= not lone


@kernel
def _by_periods(
    starts: Ints,
    slot: Ints,
    weight: Floats,
    pooling: Floats,
    index: tuple[Ints, ...],
    factors: Floats,
    trend: Floats,
) -> tuple[Floats, Floats]:
    """For one component, sum by member, and half of the matrix by pairs of periods."""
    by_member, half = np.zeros(factors.shape), np.zeros((len(trend), len(trend)))
    for cell in range(len(pooling)):
        first, scale, level = np.uint64(starts[cell]), pooling[cell], 0.0
        if scale == 0:
            continue
        for mode in range(len(index)):
            scale *= factors[index[mode][cell], 0] ** 2
        for row in range(first, np.uint64(starts[cell + 1])):
            at, counts = np.uint64(slot[row]), scale * weight[row]
            level += weight[row] * trend[at]
            half[at, at] += counts * weight[row] / 2
            for earlier in range(first, row):
                half[at, np.uint64(slot[earlier])] += counts * weight[earlier]
        for mode in range(len(index)):
            share = pooling[cell] * level**2
            for other in range(len(index)):
                if other != mode:
                    share *= factors[index[other][cell], 0] ** 2
            by_member[index[mode][cell], 0] += share
    return by_member, half


@kernel
def _basis_sums(
    starts: Ints,
    slot: Ints,
    weight: Floats,
    pooling: Floats,
    basis: Floats,
    reach: Ints,
) -> tuple[Floats, Ints]:
    """Return the (cells, size) b, and the (cells, 2) start and end of its part that is not zero."""
    size, alone = basis.shape[1], np.full(WIDTH, -1)
    sums, windows = np.empty((len(pooling), size)), np.empty((len(pooling), 2), np.int32)
    lanes = np.empty((1, WIDTH))
    for first in range(0, size, WIDTH):
        columns = np.arange(first, min(first + WIDTH, size))
        functions = strip_of(basis, columns, alone)
        for cell in range(len(pooling)):
            total, low, high = filled(0.0), size, 0
            for row in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
                at = np.uint64(slot[row])
                total += filled(weight[row]) * load(functions, at)
                low, high = min(low, reach[at, 0]), max(high, reach[at, 1])
            store(lanes, 0, total * filled(np.sqrt(pooling[cell])))
            for lane in range(len(columns)):
                sums[cell, np.uint64(first + lane)] = lanes[0, lane]
            windows[cell, 0], windows[cell, 1] = low, high
    return sums, windows


@kernel
def _pooled_sums(
    index: tuple[Ints, ...],
    sums: Floats,
    windows: Ints,
    factors: Floats,
    coefficients: Floats,
    left: Ints,
    right: Ints,
    all_members: Floats,
    all_pairs: Floats,
) -> None:
    """Sum by member and by pair of splines. A short cell reaches only a few of those."""
    alone, loadings = np.full(WIDTH, -1), aligned_strip(TILE)
    for strip in range(len(all_members)):
        i, j = left[strip * WIDTH :][:WIDTH], right[strip * WIDTH :][:WIDTH]
        own, by_member = strip_of(factors, i, j), all_members[strip]
        firsts, seconds = strip_of(coefficients, i, alone), strip_of(coefficients, j, alone)
        for start in range(0, len(sums), TILE):
            end, low, high = min(start + TILE, len(sums)), sums.shape[1], 0
            for cell in range(np.uint64(start), np.uint64(end)):
                first, second = filled(0.0), filled(0.0)
                for k in range(np.uint64(windows[cell, 0]), np.uint64(windows[cell, 1])):
                    first += filled(sums[cell, k]) * load(firsts, k)
                    second += filled(sums[cell, k]) * load(seconds, k)
                first *= second
                loading = filled(1.0)
                for mode in range(len(index)):
                    share, member = first, index[mode][cell]
                    for other in range(len(index)):
                        if other != mode:
                            share *= load(own, index[other][cell])
                    store(by_member, member, load(by_member, member) + share)
                    loading *= load(own, member)
                store(loadings, np.intp(cell) - start, loading)
                low, high = min(low, windows[cell, 0]), max(high, windows[cell, 1])
            _add_tile(sums[start:end], loadings, low, high, all_pairs[strip])


@kernel
def _add_tile(sums: Floats, loadings: Floats, low: int, high: int, by_pair: Floats) -> None:
    """Take two pairs at once, since one would wait on itself."""
    for k in range(low, high):
        for n in range(low, k + 1, 2):
            at, a, b = (k * (k + 1) >> 1) + n, np.uint64(n), np.uint64(min(n + 1, k))
            first, second = filled(0.0), filled(0.0)
            for cell in range(len(sums)):
                loading, own = load(loadings, cell), sums[cell, np.uint64(k)]
                first += filled(own * sums[cell, a]) * loading
                second += filled(own * sums[cell, b]) * loading
            store(by_pair, at, load(by_pair, at) + first)
            if n < k:
                store(by_pair, at + 1, load(by_pair, at + 1) + second)
