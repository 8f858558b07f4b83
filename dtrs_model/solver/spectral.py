"""Components for what a fit leaves, from the level, slope and bend of each cell's residuals."""

from functools import partial

import numpy as np

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.compiling import kernel
from dtrs_model.solver.covariance import Slots
from dtrs_model.solver.objective import Objective
from dtrs_model.solver.shards import Shard
from dtrs_model.solver.terms import INDIVIDUAL, Term, Terms, random_factors
from dtrs_model.solver.unfoldings import leading_factors

# Past this many rows, the spectrum is taken from some members of the largest mode.
SPECTRUM_ROWS = 6_000_000
# Beside each unit of the spectrum's factors, so that none starts at zero.
JITTER = 0.05


def from_spectrum(
    objective: Objective, terms: Terms, rank: int, random: np.random.Generator
) -> Term:
    """Return components for what `terms` leave. Their signs and sizes are still to be fitted."""
    problem, time = objective.problem, np.linspace(-1, 1, len(objective.problem.ticks))
    sizes, basis = problem.sizes[INDIVIDUAL], problem.bases[INDIVIDUAL]
    shapes = np.array([time**0, np.sqrt(3) * time, np.sqrt(5) * (1.5 * time**2 - 0.5)])
    members, values = _cell_trends(objective, terms, shapes, random)
    found = leading_factors(members, values, sizes, rank, random, objective.threads)
    blocks = [random_factors(size, rank, random) for size in (*sizes, len(shapes))]
    for block, own in zip(blocks, found, strict=True):
        block[:, : own.shape[1]] *= JITTER
        block[:, : own.shape[1]] += own / (np.sqrt(np.mean(own**2, axis=0)) + 1e-150)
    trends = shapes.T @ blocks.pop() * np.sqrt(np.mean(values**2) / rank)
    coefficients = np.linalg.lstsq(basis, trends, rcond=1e-3)[0]
    return Term(tuple(blocks), np.ascontiguousarray(coefficients)).balanced()


def _cell_trends(
    objective: Objective, terms: Terms, shapes: Floats, random: np.random.Generator
) -> tuple[Ints, Floats]:
    """Return (modes, cells) members, and the (cells, 3) level, slope and bend of the residuals."""
    problem = objective.problem
    largest = int(np.argmax(sizes := problem.sizes[INDIVIDUAL]))
    kept = random.random(sizes[largest]) * problem.cells.rows <= SPECTRUM_ROWS
    task = partial(_shard_trends, *shapes[1:])
    members: list[Ints] = []
    sums = []
    shards = zip(objective.shards.used, objective.over_shards(task, terms), strict=True)
    for used, (index, found) in shards:
        own = used.astype(np.int32).take(index) - problem.offsets[:-1, None]
        kept[own[largest, 0]] |= not members
        members.append(own.compress(chosen := kept.take(own[largest]), axis=1))
        sums.append(found.compress(chosen, axis=0))
    values, weight = np.hsplit(np.vstack(sums), [3])
    # A cell with little weight says little, and counts as nearer to nothing.
    return np.hstack(members), values / (weight + weight.mean() / 4)


def _shard_trends(
    slope: Floats, bend: Floats, slots: Slots, trends: Floats, shard: Shard, factors: Floats
) -> tuple[Ints, Floats]:
    left = shard.residuals(slots, factors, trends)
    return shard.index, _trend_sums(shard.starts, shard.slot, shard.weight, left, slope, bend)


@kernel
def _trend_sums(
    starts: Ints, period: Ints, weight: Floats, left: Floats, slope: Floats, bend: Floats
) -> Floats:
    """Return each cell's three weighted sums, the last two about its mean, and its weight."""
    sums = np.empty((len(starts) - 1, 4))
    for cell in range(len(sums)):
        total = level = rise = curve = slopes = bends = 0.0
        for row in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
            at, counts = np.uint64(period[row]), weight[row]
            total, level = total + counts, level + counts * left[row]
            slopes, rise = slopes + counts * slope[at], rise + counts * slope[at] * left[row]
            bends, curve = bends + counts * bend[at], curve + counts * bend[at] * left[row]
        mean = level / max(total, 1e-300)
        sums[cell, 0], sums[cell, 3] = level, total
        sums[cell, 1], sums[cell, 2] = rise - mean * slopes, curve - mean * bends
    return sums
