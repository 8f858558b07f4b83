"""The sandwich covariance of the spline coefficients (paper, section 4)."""

from functools import partial

import numpy as np

from dtrs_model.common.arrays import Floats
from dtrs_model.solver.covariance import Slots
from dtrs_model.solver.objective import Objective, weighted_grams
from dtrs_model.solver.pooling import pooling_of, pulls_of
from dtrs_model.solver.ridge import with_ridge
from dtrs_model.solver.shards import Shard
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Terms


def sandwich_covariance(
    objective: Objective, terms: Terms, penalty: float, with_bias: bool = False
) -> Floats:
    """Return inv(Psi + penalty I) Phi inv(Psi + penalty I) for gamma, the flattened (alpha, beta).

    Psi sums W' inv(Sigma) W over cells, and Phi the outer products of W' inv(Sigma) e.

    The ridge holds at zero whatever the data leave open, such as a trend past its last time, and
    the sandwich takes that for certainty. `with_bias` adds the error of this shrinkage, for
    coefficients as large as the fitted ones.
    """
    phi, psi = phi_and_psi(objective, terms)
    # The precision cancels, except against the penalty.
    bread = with_ridge(psi, penalty / objective.precision)
    covariance = np.linalg.solve(bread, np.linalg.solve(bread, phi).T)
    if with_bias:
        shrinkage = np.linalg.inv(bread) * penalty / objective.precision
        sizes = [np.full(t.coefficients.size, np.mean(t.coefficients**2)) for t in terms]
        covariance += shrinkage * np.concatenate(sizes) @ shrinkage
    return (covariance + covariance.T) / 2


def phi_and_psi(objective: Objective, terms: Terms) -> tuple[Floats, Floats]:
    """Return Phi and Psi, with inv(Sigma) divided by the objective's precision."""
    shards = iter(objective.over_shards(partial(_shard_sums, objective.bases), terms))
    phi, by_slot, pooled = next(shards)
    for sums in shards:
        phi, by_slot, pooled = phi + sums[0], by_slot + sums[1], pooled + sums[2]

    alpha, beta = (objective.normal_equations(terms, t).grams[-1] for t in (INDIVIDUAL, SUBGROUP))
    cross = weighted_grams(objective.bases[INDIVIDUAL], by_slot, objective.bases[SUBGROUP])
    cross = cross.transpose(1, 0, 2).reshape(pooled.shape) - pooled
    return phi, np.block([[alpha, cross], [cross.T, beta]])


def _shard_sums(
    bases: list[Floats], slots: Slots, trends: Floats, shard: Shard, factors: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return Phi, and for Psi's alpha-beta block its sums by slot and its pooled part."""
    rank = trends.shape[1] - 1
    alpha_size, beta_size = bases[INDIVIDUAL].shape[1] * rank, bases[SUBGROUP].shape[1]
    phi, pooled = np.zeros((alpha_size + beta_size,) * 2), np.zeros((alpha_size, beta_size))
    pooling = pooling_of(shard, slots)
    pulls, _ = pulls_of(shard, shard.residuals(slots, factors, trends), pooling)
    for chunk in shard.chunks():
        parts = list(zip(bases, np.hsplit(shard.loadings(factors, chunk), [rank]), strict=True))
        scores = np.hstack([shard.designs(pulls, *part, chunk) for part in parts])
        phi += scores.T @ scores
        if slots.shared:
            left, right = (shard.designs(shard.weight, *part, chunk) for part in parts)
            pooled += left.T @ (pooling[chunk, None] * right)
    _, by_slot = shard.sums(factors, trends, np.arange(rank), np.full(rank, rank), pulls)
    return phi, np.hstack(list(by_slot))[:, :rank], pooled
