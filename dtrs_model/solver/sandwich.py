"""The sandwich covariance of the spline coefficients (paper, section 4)."""

from functools import partial

import numpy as np

from dtrs_model.arrays import Floats
from dtrs_model.solver.objective import Objective, weighted_grams, with_ridge
from dtrs_model.solver.shards import Shard, design_rows
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Terms


def sandwich_covariance(objective: Objective, terms: Terms, penalty: float) -> Floats:
    """Return inv(Psi + penalty I) Phi inv(Psi + penalty I) for gamma, the flattened (alpha, beta).

    Psi sums W' inv(Sigma) W over cells, and Phi the outer products of W' inv(Sigma) e.
    """
    task = partial(_shard_sums, objective.bases, *objective.unpack(terms))
    shards = objective.over_shards(task)
    phi, by_slot, pooled = next(shards)
    for sums in shards:
        phi, by_slot, pooled = phi + sums[0], by_slot + sums[1], pooled + sums[2]

    alpha, beta = (objective.normal_equations(terms, t).grams[-1] for t in (INDIVIDUAL, SUBGROUP))
    cross = weighted_grams(objective.bases[INDIVIDUAL], by_slot, objective.bases[SUBGROUP])
    cross = cross.transpose(1, 0, 2).reshape(pooled.shape) - pooled
    # The precision cancels, except against the penalty.
    bread = with_ridge(np.block([[alpha, cross], [cross.T, beta]]), penalty / objective.precision)
    covariance = np.linalg.solve(bread, np.linalg.solve(bread, phi).T)
    return (covariance + covariance.T) / 2


def _shard_sums(
    bases: list[Floats], factors: Floats, trends: Floats, shard: Shard
) -> tuple[Floats, Floats, Floats]:
    """Return Phi, and for Psi's alpha-beta block its sums by slot and its pooled part."""
    slots, rank = len(trends), trends.shape[1] - 1
    alpha_size, beta_size = bases[INDIVIDUAL].shape[1] * rank, bases[SUBGROUP].shape[1]
    phi = np.zeros((alpha_size + beta_size,) * 2)
    by_slot, pooled = np.zeros((slots, rank)), np.zeros((alpha_size, beta_size))

    residuals = shard.residuals(factors, trends)
    shared = shard.pooling * np.add.reduceat(shard.weight * residuals, shard.starts[:-1])
    pulls = shard.weight * (residuals - np.repeat(shared, np.diff(shard.starts)))
    for chunk in shard.chunks():
        loadings = np.hsplit(shard.loadings(factors, chunk), [rank])
        parts = list(zip(bases, loadings, strict=True))
        pull, weight = (shard.by_slot(values, chunk, slots) for values in (pulls, shard.weight))
        scores = np.hstack([design_rows(pull @ basis, loading) for basis, loading in parts])
        phi += scores.T @ scores
        by_slot += weight.T @ (loadings[INDIVIDUAL] * loadings[SUBGROUP])
        if shard.pooling[chunk].any():
            left, right = (design_rows(weight @ basis, loading) for basis, loading in parts)
            pooled += left.T @ (shard.pooling[chunk, None] * right)
    return phi, by_slot, pooled
