"""The way out of a poor local minimum: add components, refit, and prune back to the rank.

Two components may have converged on one pattern, or one may only cancel the subgroup term. No step
of a single block mends that. So new components are taken from the residuals, and then the least
useful are dropped by backward elimination. The paper has no such step.

Throughout, `objective` has independent errors of unit variance.
"""

import math
from collections.abc import Iterator

import numpy as np

from dtrs_model.common.arrays import Floats
from dtrs_model.solver.objective import Objective
from dtrs_model.solver.quasi_newton import lbfgs
from dtrs_model.solver.ridge import with_ridge
from dtrs_model.solver.spectral import spectral_term
from dtrs_model.solver.start import PENALTY_PATH, sweep
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Term, Terms, from_blocks

# A round adds this share of the rank, rounded up. More would mend more at once, in dearer passes.
ADDED_SHARE = 0.1
# A round must take this share off the loss. Extra components always fit a little of the noise.
MIN_GAIN = 0.02
# If the added components take this share off, the fit is far from right, and worth more tries.
LARGE_GAIN = 0.2
# Times its mean diagonal, a ridge that keeps the Gram matrix invertible when components coincide.
ELIMINATION_RIDGE = 1e-9


def escape_local_minima(objective: Objective, terms: Terms, penalty: float, seed: int) -> Terms:
    """Run L-BFGS, and then exchange components for as long as that clearly lowers the loss."""
    random = np.random.default_rng(seed)
    rank = terms[INDIVIDUAL].rank
    terms, loss = lbfgs(objective, terms, penalty)
    # The spectral method needs two modes.
    if len(objective.problem.groups) == 1:
        return terms

    for _ in range(rank):
        added = spectral_term(objective, terms, math.ceil(ADDED_SHARE * rank), random)
        block_pairs = zip(terms[INDIVIDUAL].blocks, added.blocks, strict=True)
        wide = (from_blocks([np.hstack(pair) for pair in block_pairs]), terms[SUBGROUP])
        wide = sweep(objective, wide, INDIVIDUAL, PENALTY_PATH[-1] * penalty)
        wide, wide_loss = lbfgs(objective, wide, penalty)
        to_beat = (1 - MIN_GAIN) * loss
        if wide_loss > to_beat:
            break

        try_harder = wide_loss < (1 - LARGE_GAIN) * loss
        fits = _pruned_fits(objective, wide, rank, penalty, try_harder)
        better = next(((fit, fit_loss) for fit, fit_loss in fits if fit_loss < to_beat), None)
        if better is None:
            break
        terms, loss = better
    return terms


def _pruned_fits(
    objective: Objective, wide: Terms, rank: int, penalty: float, try_harder: bool
) -> Iterator[tuple[Terms, float]]:
    """Yield `wide` pruned to `rank` and refitted, with its loss: the most promising way first.

    It is pruned both as it is and with beta = 0, which shows up a component that only cancels the
    subgroup term. With `try_harder`, each of the two is also refitted before it is pruned.
    """
    subgroup = wide[SUBGROUP]
    without_subgroups = (wide[INDIVIDUAL], Term(subgroup.factors, 0 * subgroup.coefficients))
    # Alpha's Gram matrix does not depend on the subgroup term, so both share the costly pass.
    gram = _alpha_gram(objective, wide)
    prunings = [_prune(objective, terms, gram, rank) for terms in (wide, without_subgroups)]
    best, _ = min(prunings, key=lambda pruning: pruning[1])
    yield lbfgs(objective, best, penalty)

    if try_harder:
        for terms in (without_subgroups, wide):
            refitted, _ = lbfgs(objective, terms, penalty)
            pruned, _ = _prune(objective, refitted, _alpha_gram(objective, refitted), rank)
            yield lbfgs(objective, pruned, penalty)


def _alpha_gram(objective: Objective, terms: Terms) -> Floats:
    alpha_block = len(terms[INDIVIDUAL].factors)
    return objective.normal_equations(terms, INDIVIDUAL, alpha_block).grams[alpha_block]


def _prune(objective: Objective, terms: Terms, gram: Floats, rank: int) -> tuple[Terms, float]:
    """Drop components by backward elimination until `rank` are left. Return the loss too.

    With the factors fixed, alpha is a linear regression with the Gram matrix G = `gram`. Dropping
    component j and refitting the others raises the loss by alpha_j' inv(V_jj) alpha_j, where V_jj
    is its diagonal block of inv(G). The component with the least rise goes first.
    """
    individual = terms[INDIVIDUAL]
    size = len(individual.coefficients)
    old_alpha = individual.coefficients.ravel()
    loss, scores = objective.scores(terms)
    # X'y, where y is the targets less the subgroup term.
    xty = scores[len(individual.factors)].ravel() + gram @ old_alpha
    invertible = with_ridge(gram, ELIMINATION_RIDGE * gram.diagonal().mean())

    kept = np.ones(individual.rank, bool)
    while True:
        count = kept.sum()
        columns = np.tile(kept, size)
        inverse = np.linalg.inv(invertible[np.ix_(columns, columns)])
        alpha = (inverse @ xty[columns]).reshape(size, count)
        if count == rank:
            break
        rises = [
            alpha_j @ np.linalg.solve(inverse[j::count, j::count], alpha_j)
            for j, alpha_j in enumerate(alpha.T)
        ]
        kept[np.flatnonzero(kept)[np.argmin(rises)]] = False

    # Any alpha explains alpha' (2 X'y - G alpha) of y'y, and the least-squares one alpha' X'y.
    loss += old_alpha @ (2 * xty - gram @ old_alpha) - alpha.ravel() @ xty[columns]
    factors = tuple(np.ascontiguousarray(block[:, kept]) for block in individual.factors)
    return (Term(factors, alpha), terms[SUBGROUP]), float(loss)
