"""The compiled loops of the implicit model, whose objective is in `implicit.py`.

For one mode, let z be the elementwise product of an event's factors in all other modes and of its
trends, so that the prediction is z'p. A member's z are gathered into the rows of a matrix Z. The
matrix Z'CZ is never formed: conjugate gradients need only its product with a vector, which is two
calls of BLAS, and costs O(r) for each event and not O(r^2).

All arrays of reals are in single precision, which halves their memory and is ample for a ranking.

The arguments that recur
------------------------
    starts    (members + 1,) member m has the events starts[m]:starts[m + 1]
    index     for each other mode and the time, (events,) each event's row in its table
    tables    for each of those, its (rows, r) factors
    weight    (events,) the confidence c
"""

import numpy as np

# Loaded here, so that `thread_pool` finds the BLAS that these loops call, and holds it to a thread.
import scipy.linalg.blas  # noqa: F401

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.compiling import kernel

# A squared gradient below this is rounding error, and a step along it could divide by zero.
NEGLIGIBLE = 1e-20
# `add_event_sums` gathers this many events at a time, which stay in the processor's cache.
BLOCK_EVENTS = 128


@kernel
def improve_members(
    members: tuple[int, int],
    starts: Ints,
    index: tuple[Ints, ...],
    tables: tuple[Floats, ...],
    weight: Floats,
    gram_root: Floats,
    ridge: Floats,
    centres: Floats,
    group: Ints,
    steps: int,
    factors: Floats,
) -> float:
    """Move each member's p toward its minimiser, by some `steps` of conjugate gradients.

        (R'R + Z'CZ + lambda I) p = Z'c + lambda q

    Args:
        members: The first member to move, and the one after the last.
        gram_root: (r, r) the root R of the Gram matrix of all cells, which every member shares. Its
            rows stand above Z, as further events with a weight of 1 and a target of 0.
        ridge: (members,) lambda.
        centres: (subgroups, r) the factors q of the subgroups.
        group: (members,) each one's subgroup.
        factors: (members, r) the factors p, which are changed in place.

    Returns:
        The fall in the objective.
    """
    rank = len(gram_root)
    most_events = np.diff(starts[members[0] : members[1] + 1]).max()
    all_rows = np.empty((rank + most_events, rank), np.float32)
    all_rows[:rank] = gram_root
    all_values = np.empty(len(all_rows), np.float32)
    gradient = np.empty(rank, np.float32)
    direction = np.empty(rank, np.float32)
    curvature = np.empty(rank, np.float32)
    gain = 0.0
    for m in range(members[0], members[1]):
        confidence = weight[starts[m] : starts[m + 1]]
        rows = all_rows[: rank + len(confidence)]
        values = all_values[: len(rows)]
        _gather(starts[m], index, tables, rows[rank:])
        p = factors[m]
        _weighted_product(rows, confidence, 1.0, p, values, gradient)
        q = centres[group[m]]
        for j in range(rank):
            gradient[j] += ridge[m] * (p[j] - q[j])
            direction[j] = gradient[j]
        squared_norm = np.dot(gradient, gradient)

        for _ in range(steps):
            if squared_norm < NEGLIGIBLE:
                break
            _weighted_product(rows, confidence, 0.0, direction, values, curvature)
            for j in range(rank):
                curvature[j] += ridge[m] * direction[j]
            bend = np.dot(direction, curvature)
            if not bend > 0:
                break
            step_size = squared_norm / bend
            gain += step_size * squared_norm
            for j in range(rank):
                p[j] -= step_size * direction[j]
                gradient[j] -= step_size * curvature[j]
            earlier_norm = squared_norm
            squared_norm = np.dot(gradient, gradient)
            for j in range(rank):
                direction[j] = gradient[j] + squared_norm / earlier_norm * direction[j]
    return gain


@kernel
def add_event_sums(
    members: tuple[int, int],
    starts: Ints,
    index: tuple[Ints, ...],
    tables: tuple[Floats, ...],
    weight: Floats,
    target: float,
    vectors: Floats,
    sums: Floats,
) -> None:
    """Add Z'C (Z v - target) to the (members, r) `sums`, for some members and their `vectors` v.

    With a `target` of 1 that is half the gradient of the events' loss at v. With 0 it is their Gram
    matrix times v.
    """
    rank = vectors.shape[1]
    rows = np.empty((BLOCK_EVENTS, rank), np.float32)
    values = np.empty(BLOCK_EVENTS, np.float32)
    product = np.empty(rank, np.float32)
    for m in range(members[0], members[1]):
        for first in range(starts[m], starts[m + 1], BLOCK_EVENTS):
            count = min(BLOCK_EVENTS, starts[m + 1] - first)
            _gather(first, index, tables, rows[:count])
            confidence = weight[first : first + count]
            _weighted_product(rows[:count], confidence, target, vectors[m], values[:count], product)
            for j in range(rank):
                sums[m, j] += product[j]


@kernel
def _gather(first: int, index: tuple[Ints, ...], tables: tuple[Floats, ...], rows: Floats) -> None:
    """Fill `rows` with the z of the events from `first` on."""
    count, rank = rows.shape
    left = tables[0]
    right = tables[1]
    for event in range(count):
        i = np.uint64(index[0][first + event])
        k = np.uint64(index[1][first + event])
        for j in range(rank):
            rows[event, j] = left[i, j] * right[k, j]
    for mode in range(2, len(index)):
        table = tables[mode]
        for event in range(count):
            i = np.uint64(index[mode][first + event])
            for j in range(rank):
                rows[event, j] *= table[i, j]


@kernel
def _weighted_product(
    rows: Floats, confidence: Floats, target: float, vector: Floats, values: Floats, result: Floats
) -> None:
    """Set `result` to Z'C (Z v - target). Rows before those with a `confidence` count as Z'Z v."""
    np.dot(rows, vector, values)
    of_events = values[len(rows) - len(confidence) :]
    for event in range(len(confidence)):
        of_events[event] = confidence[event] * (of_events[event] - np.float32(target))
    np.dot(values, rows, result)


@kernel
def counting_order(member: Ints, starts: Ints) -> Ints:
    """Return the stable order that sorts events by `member`, whose runs begin at `starts`."""
    place = starts[:-1].copy()
    order = np.empty(len(member), np.int64)
    for event in range(len(member)):
        order[place[member[event]]] = event
        place[member[event]] += 1
    return order
