"""A spectral estimate of the components that a fit leaves in its residuals.

Each cell's residuals are summarised by their projections on the first three Legendre polynomials
of time: a level, a slope and a curvature. That gives a sparse tensor, with the d modes and a last
axis of length 3. unfoldings.py decomposes it.
"""

from functools import partial

import numpy as np

from dtrs_model.common.arrays import SMALLEST, TINY, Floats, Ints
from dtrs_model.common.compiling import kernel
from dtrs_model.solver.covariance import Whitening
from dtrs_model.solver.objective import Objective
from dtrs_model.solver.shards import Shard
from dtrs_model.solver.terms import INDIVIDUAL, Term, Terms, random_factors
from dtrs_model.solver.unfoldings import spectral_cp

# Past this many rows, only a random sample of the largest mode's members is used. That bounds the
# time and memory, and the sweeps that follow fit the other members.
MAX_ROWS = 6_000_000
# Random factors of this size are added to spectral ones of size 1, so that none starts at zero.
NOISE = 0.05
# A cell's projections are shrunk toward zero by a prior worth this share of the mean cell's weight,
# since those of a short cell are mostly noise.
PRIOR_WEIGHT_SHARE = 0.25
# The trends are fitted without the basis's singular values below this share of the largest. Those
# would need huge coefficients.
BASIS_RCOND = 1e-3


def spectral_term(
    objective: Objective, terms: Terms, rank: int, random: np.random.Generator
) -> Term:
    """Return `rank` components for the residuals of `terms`, under independent errors.

    Their signs and sizes are rough, and are left to a sweep.
    """
    problem = objective.problem
    sizes = problem.sizes[INDIVIDUAL]
    t = np.linspace(-1, 1, len(problem.ticks))
    # (3, periods), each with a mean square of about 1.
    legendre = np.array([t**0, np.sqrt(3) * t, np.sqrt(5) * (1.5 * t**2 - 0.5)])
    members, projections = _cell_projections(objective, terms, legendre, random)
    estimates = spectral_cp(members, projections, sizes, rank, random, objective.threads)

    # There may be fewer estimates than `rank`. The other components stay random.
    blocks = [random_factors(size, rank, random) for size in (*sizes, len(legendre))]
    for block, estimate in zip(blocks, estimates, strict=True):
        count = estimate.shape[1]
        block[:, :count] *= NOISE
        block[:, :count] += estimate / (np.sqrt(np.mean(estimate**2, axis=0)) + TINY)

    *factors, legendre_weights = blocks
    trends = legendre.T @ legendre_weights * np.sqrt(np.mean(projections**2) / rank)
    coefficients = np.linalg.lstsq(problem.bases[INDIVIDUAL], trends, rcond=BASIS_RCOND)[0]
    return Term(tuple(factors), np.ascontiguousarray(coefficients)).balanced()


def _cell_projections(
    objective: Objective, terms: Terms, legendre: Floats, random: np.random.Generator
) -> tuple[Ints, Floats]:
    """Return the (modes, cells) members and the (cells, 3) projections of the sampled cells."""
    problem = objective.problem
    sizes = problem.sizes[INDIVIDUAL]
    largest = int(np.argmax(sizes))
    is_sampled = random.random(sizes[largest]) * problem.cells.rows <= MAX_ROWS
    results = objective.over_shards(partial(_shard_projections, legendre[1], legendre[2]), terms)

    all_members: list[Ints] = []
    all_sums = []
    for shard_members, (index, sums) in zip(objective.shards.members, results, strict=True):
        members = shard_members.astype(np.int32).take(index) - problem.offsets[:-1, None]
        if not all_members:
            # So that the sample is never empty.
            is_sampled[members[largest, 0]] = True
        kept = is_sampled.take(members[largest])
        all_members.append(members.compress(kept, axis=1))
        all_sums.append(sums.compress(kept, axis=0))
    sums, weight = np.hsplit(np.vstack(all_sums), [len(legendre)])
    return np.hstack(all_members), sums / (weight + PRIOR_WEIGHT_SHARE * weight.mean())


def _shard_projections(
    linear: Floats,
    quadratic: Floats,
    whitening: Whitening,
    trends: Floats,
    shard: Shard,
    factors: Floats,
) -> tuple[Ints, Floats]:
    residuals = shard.residuals(whitening, factors, trends)
    sums = _projection_sums(shard.starts, shard.slot, shard.weight, residuals, linear, quadratic)
    return shard.index, sums


@kernel
def _projection_sums(
    starts: Ints, period: Ints, weight: Floats, residuals: Floats, linear: Floats, quadratic: Floats
) -> Floats:
    """Return each cell's sums of w e, w (e - m) L1, w (e - m) L2 and w, as (cells, 4).

    The weights w and residuals e are (rows,), and m is the cell's weighted mean of e. L1 and L2 are
    the (periods,) polynomials `linear` and `quadratic`.
    """
    sums = np.empty((len(starts) - 1, 4))
    for cell in range(len(sums)):
        sum_w = sum_we = sum_wl1 = sum_wl1e = sum_wl2 = sum_wl2e = 0.0
        for row in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
            t = np.uint64(period[row])
            w = weight[row]
            sum_w += w
            sum_we += w * residuals[row]
            sum_wl1 += w * linear[t]
            sum_wl1e += w * linear[t] * residuals[row]
            sum_wl2 += w * quadratic[t]
            sum_wl2e += w * quadratic[t] * residuals[row]
        mean = sum_we / max(sum_w, SMALLEST)
        sums[cell, 0] = sum_we
        sums[cell, 1] = sum_wl1e - mean * sum_wl1
        sums[cell, 2] = sum_wl2e - mean * sum_wl2
        sums[cell, 3] = sum_w
    return sums
