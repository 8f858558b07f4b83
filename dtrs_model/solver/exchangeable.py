"""What exchangeable errors add to a pass over the data.

With a cell's row weights w, and W = diag(w), its covariance is variance * ((1 - rho) inv(W) +
rho 1 1'). By the Sherman-Morrison formula,

    inv(Sigma) = precision * (W - c w w'),   where c = rho / (1 - rho + rho sum(w)).

The kernels of kernels.py sum the part with W. This module supplies the part with c. Write
b = sqrt(c) B' w for the cell's (rows, size) basis B. Then each cell takes

    the Kronecker product of b b' and u u'    off the Gram matrix of the coefficients alpha,
    (z z') * (v v'), with v = alpha' b        off the Gram matrix of each of its members,

where u is its loadings, and z the product of the other modes' factors. The same holds for beta.
Arguments are named as in kernels.py, and `c` is (cells,).
"""

from dataclasses import replace

import numpy as np

from dtrs_model.common.arrays import Floats, Ints, spans
from dtrs_model.common.compiling import kernel
from dtrs_model.common.simd import WIDTH, aligned_strip, aligned_zeros, filled, load, store
from dtrs_model.solver.covariance import Whitening
from dtrs_model.solver.kernels import LINEAR, strip_of
from dtrs_model.solver.ridge import triangle_positions
from dtrs_model.solver.shards import Shard

# Cells that are summed together. Their loadings take 8 kB, and so stay in the nearest cache.
TILE = 64
# For rank 1, sums go by pairs of periods if there are at most this many periods to a basis
# function. That is so for the subgroups' basis, and a cell has few of those pairs.
MAX_PERIODS_PER_FUNCTION = 2


def cell_constants(shard: Shard, whitening: Whitening) -> Floats:
    """Return the (cells,) c, or an empty array if the errors are not exchangeable."""
    if not whitening.exchangeable_rho:
        return np.empty(0)
    return _cell_constants(shard.starts, shard.weight, whitening.exchangeable_rho)


def weigh_residuals(shard: Shard, residuals: Floats, c: Floats) -> tuple[Floats, float]:
    """Return the (rows,) (W - c w w') e, and the loss e' (W - c w w') e.

    `c` may be empty. The (rows,) `residuals` e may be overwritten.
    """
    if len(c):
        loss = _weigh_in_place(shard.starts, shard.weight, c, residuals)
        return residuals, loss
    weighted = shard.weight * residuals
    return weighted, float(weighted @ residuals)


def fold_single_rows(shard: Shard, c: Floats) -> tuple[Shard, Floats]:
    """Give each cell of one row the weight w - c w^2 and c = 0, so that it needs no correction."""
    weight = shard.weight.astype(float)
    c = c.copy()
    _fold_single_rows(shard.starts, weight, c)
    return replace(shard, weight=weight), c


def gram_corrections(
    shard: Shard, c: Floats, basis: Floats, coefficients: Floats, factors: Floats
) -> tuple[Floats, Floats]:
    """Return what to subtract from one term's Gram matrices.

    Args:
        shard: The cells.
        c: (cells,) their constants.
        basis: (slots, size) the term's basis.
        coefficients: (size, r) its spline coefficients.
        factors: (members, r) its factors.

    Returns:
        The members' (members, r (r + 1) / 2) triangles, and the coefficients' (size * r, size * r)
        matrix.
    """
    size, rank = coefficients.shape
    cells = (shard.starts, shard.slot, shard.weight, c)
    if rank == 1 and len(basis) <= MAX_PERIODS_PER_FUNCTION * size:
        trend = basis @ coefficients[:, 0]
        triangles, half = _sums_by_period_pairs(*cells, tuple(shard.index), factors, trend)
        return triangles, basis.T @ (half + half.T) @ basis

    nonzero = basis != 0
    support = np.column_stack([nonzero.argmax(axis=1), size - nonzero[:, ::-1].argmax(axis=1)])
    b, cell_support = _basis_sums(*cells, np.ascontiguousarray(basis), support)

    # A tile costs as much as the union of its cells' supports, so like cells go together.
    corrected = np.flatnonzero(c)
    support_key = (cell_support[:, 0] * size + cell_support[:, 1]).astype(np.uint16)
    order = corrected[np.argsort(support_key[corrected], kind="stable")]
    sorted_cells = (
        tuple(shard.index.take(order, 1)),
        b.take(order, 0),
        cell_support.take(order, 0),
    )

    left, right = np.tril_indices(rank)
    strips = len(spans(len(left), WIDTH))
    by_member = aligned_zeros(strips, len(factors))
    by_pair = aligned_zeros(strips, size * (size + 1) // 2)
    _sums_by_function_pairs(*sorted_cells, factors, coefficients, left, right, by_member, by_pair)

    # Unpack both triangles, of pairs of functions and of components, into (size, r, size, r).
    function_pair = triangle_positions(size)[:, None, :, None]
    component_pair = triangle_positions(rank)[:, None]
    gram = np.hstack(list(by_pair))[function_pair, component_pair]
    return np.hstack(list(by_member))[:, : len(left)], gram.reshape(size * rank, -1)


@kernel
def _cell_constants(starts: Ints, weight: Floats, rho: float) -> Floats:
    c = np.empty(len(starts) - 1)
    for cell in range(len(c)):
        total_weight = 0.0
        for row in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
            total_weight += weight[row]
        c[cell] = rho / (1 - rho + rho * total_weight)
    return c


@kernel
def _weigh_in_place(starts: Ints, weight: Floats, c: Floats, residuals: Floats) -> float:
    """Turn the (rows,) residuals e into w * (e - c w' e), and return the dot product of the two."""
    loss = 0.0
    for cell in range(len(c)):
        rows = range(np.uint64(starts[cell]), np.uint64(starts[cell + 1]))
        cell_sum = 0.0
        for row in rows:
            cell_sum += weight[row] * residuals[row]
        for row in rows:
            weighted = weight[row] * (residuals[row] - c[cell] * cell_sum)
            loss += weighted * residuals[row]
            residuals[row] = weighted
    return loss


@kernel
def _fold_single_rows(starts: Ints, weight: Floats, c: Floats) -> None:
    # Multiplying by the condition spares a branch.
    for cell in range(len(c)):
        is_single = starts[cell + 1] - starts[cell] == 1
        row = np.uint64(starts[cell])
        weight[row] -= is_single * c[cell] * weight[row] ** 2
        c[cell] *= not is_single


@kernel
def _sums_by_period_pairs(
    starts: Ints,
    slot: Ints,
    weight: Floats,
    c: Floats,
    index: tuple[Ints, ...],
    factors: Floats,
    trend: Floats,
) -> tuple[Floats, Floats]:
    """Sum the corrections of a term of rank 1, with (members, 1) `factors` and a (slots,) `trend`.

    Returns:
        The (members, 1) sums of z^2 v^2, and a (slots, slots) matrix H such that H + H' is the sum
        of c u^2 w w'.
    """
    by_member = np.zeros(factors.shape)
    half = np.zeros((len(trend), len(trend)))
    for cell in range(len(c)):
        first = np.uint64(starts[cell])
        scale = c[cell]
        if scale == 0:
            continue
        for mode in range(len(index)):
            scale *= factors[index[mode][cell], 0] ** 2
        trend_sum = 0.0
        for row in range(first, np.uint64(starts[cell + 1])):
            at = np.uint64(slot[row])
            multiplier = scale * weight[row]
            trend_sum += weight[row] * trend[at]
            half[at, at] += multiplier * weight[row] / 2
            for earlier in range(first, row):
                half[at, np.uint64(slot[earlier])] += multiplier * weight[earlier]
        for mode in range(len(index)):
            contribution = c[cell] * trend_sum**2
            for other in range(len(index)):
                if other != mode:
                    contribution *= factors[index[other][cell], 0] ** 2
            by_member[index[mode][cell], 0] += contribution
    return by_member, half


@kernel
def _basis_sums(
    starts: Ints,
    slot: Ints,
    weight: Floats,
    c: Floats,
    basis: Floats,
    support: Ints,
) -> tuple[Floats, Ints]:
    """Return the (cells, size) b = sqrt(c) B' w, and its (cells, 2) support.

    A support is the start and end of the entries that are not zero. `support` has it for each row
    of the (slots, size) `basis`.
    """
    size = basis.shape[1]
    linear = np.full(WIDTH, LINEAR)
    b = np.empty((len(c), size))
    cell_support = np.empty((len(c), 2), np.int32)
    lanes = np.empty((1, WIDTH))
    for first in range(0, size, WIDTH):
        columns = np.arange(first, min(first + WIDTH, size))
        functions = strip_of(basis, columns, linear)
        for cell in range(len(c)):
            sums = filled(0.0)
            low, high = size, 0
            for row in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
                at = np.uint64(slot[row])
                sums += filled(weight[row]) * load(functions, at)
                low, high = min(low, support[at, 0]), max(high, support[at, 1])
            store(lanes, 0, sums * filled(np.sqrt(c[cell])))
            for lane in range(len(columns)):
                b[cell, np.uint64(first + lane)] = lanes[0, lane]
            cell_support[cell, 0], cell_support[cell, 1] = low, high
    return b, cell_support


@kernel
def _sums_by_function_pairs(
    index: tuple[Ints, ...],
    b: Floats,
    support: Ints,
    factors: Floats,
    coefficients: Floats,
    left: Ints,
    right: Ints,
    member_sums: Floats,
    pair_sums: Floats,
) -> None:
    """Sum the corrections of a term of any rank. A lane is a pair of components (i, j).

    Args:
        b: (cells, size), from `_basis_sums`.
        support: (cells, 2), likewise. A short cell has only a few functions in it.
        member_sums: (strips, members, WIDTH). It gains z_i z_j v_i v_j.
        pair_sums: (strips, pairs of functions, WIDTH). The pair (k, n) gains b_k b_n u_i u_j.
    """
    linear = np.full(WIDTH, LINEAR)
    loadings = aligned_strip(TILE)
    for strip in range(len(member_sums)):
        i = left[strip * WIDTH :][:WIDTH]
        j = right[strip * WIDTH :][:WIDTH]
        factor_strip = strip_of(factors, i, j)
        by_member = member_sums[strip]
        alpha_i = strip_of(coefficients, i, linear)
        alpha_j = strip_of(coefficients, j, linear)
        for start in range(0, len(b), TILE):
            end = min(start + TILE, len(b))
            low, high = b.shape[1], 0
            for cell in range(np.uint64(start), np.uint64(end)):
                v_i, v_j = filled(0.0), filled(0.0)
                for k in range(np.uint64(support[cell, 0]), np.uint64(support[cell, 1])):
                    v_i += filled(b[cell, k]) * load(alpha_i, k)
                    v_j += filled(b[cell, k]) * load(alpha_j, k)
                product = v_i * v_j
                loading = filled(1.0)
                for mode in range(len(index)):
                    contribution = product
                    member = index[mode][cell]
                    for other in range(len(index)):
                        if other != mode:
                            contribution *= load(factor_strip, index[other][cell])
                    store(by_member, member, load(by_member, member) + contribution)
                    loading *= load(factor_strip, member)
                store(loadings, np.intp(cell) - start, loading)
                low, high = min(low, support[cell, 0]), max(high, support[cell, 1])
            _add_tile(b[start:end], loadings, low, high, pair_sums[strip])


@kernel
def _add_tile(b: Floats, loadings: Floats, low: int, high: int, by_pair: Floats) -> None:
    """Add the sum over a tile of b_k b_n `loadings` to the pair (k, n), for low <= n <= k < high.

    Shapes: `b` is (cells, size), `loadings` (TILE, WIDTH), and `by_pair` (pairs, WIDTH). Two pairs
    are summed at once, since a single sum would wait on its own last addition.
    """
    for k in range(low, high):
        for n in range(low, k + 1, 2):
            pair = (k * (k + 1) >> 1) + n
            first_n, second_n = np.uint64(n), np.uint64(min(n + 1, k))
            first, second = filled(0.0), filled(0.0)
            for cell in range(len(b)):
                loading = load(loadings, cell)
                b_k = b[cell, np.uint64(k)]
                first += filled(b_k * b[cell, first_n]) * loading
                second += filled(b_k * b[cell, second_n]) * loading
            store(by_pair, pair, load(by_pair, pair) + first)
            if n < k:
                store(by_pair, pair + 1, load(by_pair, pair + 1) + second)
