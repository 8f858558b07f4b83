"""The compiled loops of one pass over a shard's cells.

The mathematics
---------------
In the notation of section 4, a cell's prediction is F u, for (rows, r + 1) trends F and loadings u.
Let z be the elementwise product of the factors of all modes but k, so that u = p^k * z. A member of
mode k then has the normal equations

    score = sum over its cells of  z * (F' W e)
    Gram  = sum over its cells of  (z z') * (F' W F)

with * elementwise, and W the rows' weights. The two sums in F are the same for every mode, so a
cell's rows are read only once. The spline coefficients need the sums of (W e) u and W u u' by slot.

The layout
----------
Both terms are handled together: a member's vector is (p, q), and a slot's is (h, g). Each is
expanded into *monomials*: first entries x_i, for the score, then products x_i x_j, for the Gram
triangle. The monomials of an elementwise product are the elementwise product of the monomials, so
one multiply-add serves both. Kernels take one *strip* of WIDTH monomials at a time, whose running
sums fit in registers and whose tables fit in the nearest caches.

The arguments that recur
------------------------
    starts        (cells + 1,) cell c has the rows starts[c]:starts[c + 1]
    slot          (rows,) each row's place in `trends`
    index         for each mode, (cells,) each cell's place in `factors`. It is a tuple, so that
                  the number of modes is known when the kernel is compiled.
    factors       (members, r + 1) the vectors (p, q) of all modes, stacked
    trends        (slots, r + 1) the whitened vectors (h, g)
    left, right   (monomials,) monomial m is x[left[m]] * x[right[m]], or x[left[m]] alone where
                  right[m] is `LINEAR`

Indices are cast to np.uint64, which spares Numba's test for a negative index.
"""

import numpy as np

from dtrs_model.common.arrays import Floats, Ints, spans
from dtrs_model.common.compiling import kernel
from dtrs_model.common.simd import WIDTH, aligned_strip, filled, load, store, total

# In place of the number of a block.
EVERY_BLOCK = -1
# In `right`, marks a monomial of degree one.
LINEAR = -1


@kernel
def strip_of(vectors: Floats, left: Ints, right: Ints) -> Floats:
    """Return up to WIDTH monomials of (n, k) `vectors`, as (n, WIDTH) padded with zeros."""
    strip = aligned_strip(len(vectors))
    for n in range(len(vectors)):
        store(strip, n, filled(0.0))
        for column in range(len(left)):
            other = vectors[n, np.uint64(right[column])] if right[column] >= 0 else 1.0
            strip[n, column] = vectors[n, np.uint64(left[column])] * other
    return strip


def strips_of(vectors: Floats) -> list[Floats]:
    """Cut the columns of (n, k) `vectors` into (n, WIDTH) strips."""
    runs = (np.arange(run.start, run.stop) for run in spans(vectors.shape[1], WIDTH))
    return [strip_of(vectors, columns, np.full(len(columns), LINEAR)) for columns in runs]


@kernel
def innovations(slot: Ints, target: Floats, scale: Floats, phi: Floats) -> Floats:
    """Whiten the (rows,) `target`: scale * (y - phi * the y before), with both (slots,).

    In a cell's first row phi is 0, so nothing carries over from the cell before.
    """
    result = np.empty(len(target))
    previous = 0.0
    for row in range(len(target)):
        at = np.uint64(slot[row])
        result[row] = scale[at] * (target[row] - phi[at] * previous)
        previous = target[row]
    return result


@kernel
def subtract_fit(
    starts: Ints,
    slot: Ints,
    index: tuple[Ints, ...],
    factors: Floats,
    trends: Floats,
    values: Floats,
) -> None:
    """Subtract F u from the (rows,) `values`, for one strip of `factors` and of `trends`."""
    for cell in range(len(starts) - 1):
        loading = load(factors, index[0][cell])
        for mode in range(1, len(index)):
            loading *= load(factors, index[mode][cell])
        for row in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
            values[row] -= total(loading * load(trends, slot[row]))


@kernel
def block_sums(
    starts: Ints,
    slot: Ints,
    index: tuple[Ints, ...],
    factors: Floats,
    trends: Floats,
    left: Ints,
    right: Ints,
    weight: Floats,
    weighted_residual: Floats,
    block: int,
    member_sums: Floats,
    slot_sums: Floats,
) -> None:
    """Add up the scores and Gram triangles, by member and by slot.

    A row's multiplier is its weighted residual in the lanes of the score, and its weight in the
    lanes of the Gram triangle.

    Args:
        weight: (rows,) the diagonal of W.
        weighted_residual: (rows,) inv(Sigma) e.
        block: The mode whose sums are needed, d for the spline coefficients, or `EVERY_BLOCK`.
        member_sums: (strips, members, WIDTH), added to.
        slot_sums: (strips, slots, WIDTH), added to.
    """
    for_coefficients = block in (EVERY_BLOCK, len(index))
    for strip in range(len(member_sums)):
        i = left[strip * WIDTH :][:WIDTH]
        j = right[strip * WIDTH :][:WIDTH]
        factor_strip = strip_of(factors, i, j)
        trend_strip = strip_of(trends, i, j)
        by_member = member_sums[strip]
        by_slot = slot_sums[strip]
        has_score = j[0] < 0
        only_score = j[-1] < 0
        gram_lanes = load(_gram_mask(j), 0)
        score_lanes = filled(1.0) - gram_lanes

        for cell in range(len(starts) - 1):
            loading = load(factor_strip, index[0][cell])
            cell_sums = filled(0.0)
            if for_coefficients:
                for mode in range(1, len(index)):
                    loading *= load(factor_strip, index[mode][cell])

            # Over the rows: F' W e and F' W F into `cell_sums`, and the sums by slot. The first
            # three branches are special cases of the last, whose vectors overflow the registers.
            rows = range(np.uint64(starts[cell]), np.uint64(starts[cell + 1]))
            if only_score:
                for row in rows:
                    at = slot[row]
                    multiplier = filled(weighted_residual[row])
                    cell_sums += multiplier * load(trend_strip, at)
                    store(by_slot, at, load(by_slot, at) + multiplier * loading)
            elif block == len(index) and not has_score:
                for row in rows:
                    at = slot[row]
                    store(by_slot, at, load(by_slot, at) + filled(weight[row]) * loading)
            elif not (for_coefficients or has_score):
                for row in rows:
                    cell_sums += filled(weight[row]) * load(trend_strip, slot[row])
            else:
                for row in rows:
                    at = slot[row]
                    multiplier = filled(weight[row])
                    if has_score:
                        multiplier = (
                            multiplier * gram_lanes + filled(weighted_residual[row]) * score_lanes
                        )
                    cell_sums += multiplier * load(trend_strip, at)
                    store(by_slot, at, load(by_slot, at) + multiplier * loading)

            # Over the modes: each member gets `cell_sums` times the other modes' factors, z.
            for mode in range(len(index)):
                if block != EVERY_BLOCK and block != mode:
                    continue
                contribution = cell_sums
                member = index[mode][cell]
                for other in range(len(index)):
                    if other != mode:
                        contribution *= load(factor_strip, index[other][cell])
                store(by_member, member, load(by_member, member) + contribution)


@kernel
def _gram_mask(right: Ints) -> Floats:
    """Return (1, WIDTH): 1 in the lanes whose monomial is a product, and else 0."""
    mask = aligned_strip(1)
    for column in range(WIDTH):
        mask[0, column] = column < len(right) and right[column] >= 0
    return mask


@kernel
def scatter_add(by_member: Floats, members: Ints, shard_sums: Floats) -> None:
    """Add (strips, n, WIDTH) `shard_sums` to the n `members` of (all members, strips, WIDTH)."""
    for n in range(len(members)):
        sums = by_member[members[n]]
        for strip in range(len(shard_sums)):
            store(sums, strip, load(sums, strip) + load(shard_sums, strip * len(members) + n))


@kernel
def sum_by_subgroup(by_member: Floats, group: Ints) -> Floats:
    """Sum (members, k) rows by their (members,) `group`, giving (subgroups, k)."""
    sums = np.zeros((group.max() + 1, by_member.shape[1]))
    for member in range(len(group)):
        group_sums = sums[group[member]]
        values = by_member[member]
        for k in range(len(values)):
            group_sums[k] += values[k]
    return sums


@kernel
def design_sums(
    starts: Ints, slot: Ints, values: Floats, basis: Floats, loadings: Floats
) -> Floats:
    """Return X' v for each cell, as (cells, size * r).

    X is the cell's design matrix for one term's spline coefficients: its row at time t is the
    Kronecker product of B(t) and u. v is `values`, (rows,). `basis` is (slots, size), and
    `loadings` is (cells, r).
    """
    size = basis.shape[1]
    rank = loadings.shape[1]
    result = np.empty((len(loadings), size * rank))
    basis_sums = np.empty(size)
    for cell in range(len(loadings)):
        basis_sums[:] = 0.0
        for row in range(starts[cell], starts[cell + 1]):
            value = values[row]
            functions = basis[slot[row]]
            for k in range(size):
                basis_sums[k] += value * functions[k]
        cell_result = result[cell]
        for j in range(rank):
            for k in range(size):
                cell_result[k * rank + j] = basis_sums[k] * loadings[cell, j]
    return result
