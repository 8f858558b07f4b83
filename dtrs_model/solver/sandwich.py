"""The sandwich covariance of the spline coefficients (section 4, after Theorem 2).

gamma is alpha and beta, flattened and joined. With the factors fixed, a cell's prediction is
W gamma, for its design matrix W. Then

    Cov(gamma) = inv(Psi + lambda I) Phi inv(Psi + lambda I)
    Psi = sum over cells of W' inv(Sigma) W
    Phi = sum over cells of s s', with the cell's score s = W' inv(Sigma) e
"""

from functools import partial

import numpy as np

from dtrs_model.common.arrays import Floats
from dtrs_model.solver import exchangeable
from dtrs_model.solver.covariance import Whitening
from dtrs_model.solver.objective import Objective, weighted_grams
from dtrs_model.solver.ridge import with_ridge
from dtrs_model.solver.shards import Shard
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Terms


def sandwich_covariance(
    objective: Objective, terms: Terms, penalty: float, with_bias: bool = False
) -> Floats:
    """Return Cov(gamma), a square matrix as wide as gamma.

    The ridge holds at zero whatever the data leave open, such as a trend past its last time, and
    the sandwich takes that for certainty. The bias is -S gamma, for S = lambda inv(Psi + lambda I).
    `with_bias` adds S D S for it, which the paper does not. D is diagonal, and gives each
    coefficient the mean square of its term's fitted ones.
    """
    phi, psi = phi_and_psi(objective, terms)
    # The precision cancels, except against the penalty.
    bread = with_ridge(psi, penalty / objective.precision)
    covariance = np.linalg.solve(bread, np.linalg.solve(bread, phi).T)
    if with_bias:
        shrinkage = np.linalg.inv(bread) * penalty / objective.precision
        mean_squares = [np.full(t.coefficients.size, np.mean(t.coefficients**2)) for t in terms]
        covariance += shrinkage * np.concatenate(mean_squares) @ shrinkage
    return (covariance + covariance.T) / 2


def phi_and_psi(objective: Objective, terms: Terms) -> tuple[Floats, Floats]:
    """Return Phi and Psi, with inv(Sigma) divided by the objective's precision."""
    by_shard = iter(objective.over_shards(partial(_shard_sums, objective.bases), terms))
    phi, by_slot, correction = next(by_shard)
    for shard_phi, shard_by_slot, shard_correction in by_shard:
        phi = phi + shard_phi
        by_slot = by_slot + shard_by_slot
        correction = correction + shard_correction

    # The diagonal blocks of Psi are the Gram matrices of equations (6) and (7).
    alpha_gram = objective.normal_equations(terms, INDIVIDUAL).grams[-1]
    beta_gram = objective.normal_equations(terms, SUBGROUP).grams[-1]
    cross = weighted_grams(objective.bases[INDIVIDUAL], by_slot, objective.bases[SUBGROUP])
    cross = cross.transpose(1, 0, 2).reshape(correction.shape) - correction
    return phi, np.block([[alpha_gram, cross], [cross.T, beta_gram]])


def _shard_sums(
    bases: list[Floats], whitening: Whitening, trends: Floats, shard: Shard, factors: Floats
) -> tuple[Floats, Floats, Floats]:
    """Pass over one shard.

    Returns:
        Its part of Phi, and two things for the alpha-beta block of Psi: the (slots, r) weighted
        sums of u_j times the subgroup loading, and what exchangeable errors take off that block.
    """
    rank = trends.shape[1] - 1
    alpha_size = bases[INDIVIDUAL].shape[1] * rank
    beta_size = bases[SUBGROUP].shape[1]
    c = exchangeable.cell_constants(shard, whitening)
    residuals = shard.residuals(whitening, factors, trends)
    weighted_residuals, _ = exchangeable.weigh_residuals(shard, residuals, c)

    def design_sums(values: Floats, loadings: Floats, chunk: slice) -> tuple[Floats, Floats]:
        """Return W' values for each cell of `chunk`: the columns of alpha, and those of beta."""
        return (
            shard.design_sums(values, bases[INDIVIDUAL], loadings[:, :rank], chunk),
            shard.design_sums(values, bases[SUBGROUP], loadings[:, rank:], chunk),
        )

    phi = np.zeros((alpha_size + beta_size, alpha_size + beta_size))
    correction = np.zeros((alpha_size, beta_size))
    for chunk in shard.chunks():
        loadings = shard.loadings(factors, chunk)
        scores = np.hstack(design_sums(weighted_residuals, loadings, chunk))
        phi += scores.T @ scores
        if whitening.exchangeable_rho:
            alpha_sums, beta_sums = design_sums(shard.weight, loadings, chunk)
            correction += alpha_sums.T @ (c[chunk, None] * beta_sums)

    p_entries = np.arange(rank)
    q_entry = np.full(rank, rank)
    _, by_slot = shard.sums(factors, trends, p_entries, q_entry, weighted_residuals)
    return phi, np.hstack(list(by_slot))[:, :rank], correction
