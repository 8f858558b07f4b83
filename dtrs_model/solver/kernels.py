"""Compiled loops over one shard's cells.

Both terms travel together: a member's vector is (p, q) and a slot's is (h, g), each of length
r + 1. A term's *moments* are its entries of such a vector, and then their products in pairs. The
moments of an elementwise product are the elementwise product of the moments, so gradients and
Gram matrices come from the same multiply-add. Kernels take one *strip* of WIDTH columns at a time:
its running sums fit in registers, and its tables in the nearest caches.

`index` has an array per mode, of each cell's row in `factors`. As a tuple, its length is known
when the kernel is compiled.
"""

import numpy as np

from dtrs_model.common.arrays import Floats, Ints, spans
from dtrs_model.common.compiling import kernel
from dtrs_model.common.simd import WIDTH, aligned_strip, filled, load, store, total

EVERY_BLOCK = -1


@kernel
def strip_of(vectors: Floats, left: Ints, right: Ints) -> Floats:
    """Return (n, WIDTH) columns `left` of `vectors`, times columns `right` where not negative."""
    strip = aligned_strip(len(vectors))
    for n in range(len(vectors)):
        store(strip, n, filled(0.0))
        for column in range(len(left)):
            other = vectors[n, np.uint64(right[column])] if right[column] >= 0 else 1.0
            strip[n, column] = vectors[n, np.uint64(left[column])] * other
    return strip


def strips_of(vectors: Floats) -> list[Floats]:
    """Cut the columns of `vectors` into strips."""
    runs = (np.arange(run.start, run.stop) for run in spans(vectors.shape[1], WIDTH))
    return [strip_of(vectors, columns, -1 - columns) for columns in runs]


@kernel
def innovations(slot: Ints, target: Floats, scale: Floats, carry: Floats) -> Floats:
    """Return scale * (target - carry * the row before). A cell's first row carries nothing."""
    result, before = np.empty(len(target)), 0.0
    for row in range(len(target)):
        at = np.uint64(slot[row])
        result[row] = scale[at] * (target[row] - carry[at] * before)
        before = target[row]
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
    """Take one strip's share of the prediction off the (rows,) `values`."""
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
    pulls: Floats,
    block: int,
    all_members: Floats,
    all_slots: Floats,
) -> None:
    """Sum the normal equations of `EVERY_BLOCK` or of one, for the moments `left` times `right`.

    A cell's rows are first reduced to F' inv(Sigma) e and F' inv(Sigma) F, for trends F. Every
    mode then needs only those, times the other modes' factors. Lanes of the gradient count a row
    by its pull, and columns of the Gram matrix by its weight.

    The sums are added to the (strips, members, WIDTH) and (strips, slots, WIDTH) last arguments.
    """
    for_coefficients = block in (EVERY_BLOCK, len(index))
    for strip in range(len(all_members)):
        i, j = left[strip * WIDTH :][:WIDTH], right[strip * WIDTH :][:WIDTH]
        own, timed = strip_of(factors, i, j), strip_of(trends, i, j)
        by_member, by_slot, has_gradient = all_members[strip], all_slots[strip], j[0] < 0
        only_gradient = j[-1] < 0
        of_weight = load(_in_gram(j), 0)
        of_pull = filled(1.0) - of_weight
        for cell in range(len(starts) - 1):
            loading, sums = load(own, index[0][cell]), filled(0.0)
            if for_coefficients:
                for mode in range(1, len(index)):
                    loading *= load(own, index[mode][cell])
            # The first three are cases of the last, whose vectors do not all fit in the registers.
            rows = range(np.uint64(starts[cell]), np.uint64(starts[cell + 1]))
            if only_gradient:
                for row in rows:
                    at, counts = slot[row], filled(pulls[row])
                    sums += counts * load(timed, at)
                    store(by_slot, at, load(by_slot, at) + counts * loading)
            elif block == len(index) and not has_gradient:
                for row in rows:
                    at = slot[row]
                    store(by_slot, at, load(by_slot, at) + filled(weight[row]) * loading)
            elif not (for_coefficients or has_gradient):
                for row in rows:
                    sums += filled(weight[row]) * load(timed, slot[row])
            else:
                for row in rows:
                    at, counts = slot[row], filled(weight[row])
                    if has_gradient:
                        counts = counts * of_weight + filled(pulls[row]) * of_pull
                    sums += counts * load(timed, at)
                    store(by_slot, at, load(by_slot, at) + counts * loading)
            for mode in range(len(index)):
                if block != EVERY_BLOCK and block != mode:
                    continue
                share, member = sums, index[mode][cell]
                for other in range(len(index)):
                    if other != mode:
                        share *= load(own, index[other][cell])
                store(by_member, member, load(by_member, member) + share)


@kernel
def _in_gram(right: Ints) -> Floats:
    """Return a strip of one row: 1 in the columns that hold a product, and else 0."""
    mask = aligned_strip(1)
    for column in range(WIDTH):
        mask[0, column] = column < len(right) and right[column] >= 0
    return mask


@kernel
def add_rows(by_member: Floats, used: Ints, sums: Floats) -> None:
    """Add a shard's (strips, used, WIDTH) sums into (members, strips, WIDTH)."""
    for n in range(len(used)):
        into = by_member[used[n]]
        for strip in range(len(sums)):
            store(into, strip, load(into, strip) + load(sums, strip * len(used) + n))


@kernel
def by_subgroup(by_member: Floats, group: Ints) -> Floats:
    """Add up the (members, k) rows of each `group`."""
    sums = np.zeros((group.max() + 1, by_member.shape[1]))
    for member in range(len(group)):
        into, own = sums[group[member]], by_member[member]
        for k in range(len(own)):
            into[k] += own[k]
    return sums


@kernel
def cell_designs(
    starts: Ints, slot: Ints, values: Floats, basis: Floats, loadings: Floats
) -> Floats:
    """Sum each cell's `values` times its rows of the coefficients' design: (cells, size * r)."""
    size, rank = basis.shape[1], loadings.shape[1]
    designs, sums = np.empty((len(loadings), size * rank)), np.empty(size)
    for cell in range(len(loadings)):
        sums[:] = 0.0
        for row in range(starts[cell], starts[cell + 1]):
            value, functions = values[row], basis[slot[row]]
            for k in range(size):
                sums[k] += value * functions[k]
        design = designs[cell]
        for j in range(rank):
            for k in range(size):
                design[k * rank + j] = sums[k] * loadings[cell, j]
    return designs
