"""The way out of a local minimum: exchanging components for ones from the residuals.

Two components may have settled on one pattern, or one on undoing the subgroups' term.
"""

import math

import numpy as np

from dtrs_model.solver.objective import Objective, with_ridge
from dtrs_model.solver.quasi_newton import settled
from dtrs_model.solver.spectral import from_spectrum
from dtrs_model.solver.start import PENALTY_SHARES, sweep
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Term, Terms, from_blocks

# An exchange is of this share of the components, and must take this share off the loss.
EXCHANGED, CLEAR_GAIN = 0.1, 0.02


def repaired(objective: Objective, terms: Terms, penalty: float, seed: int) -> Terms:
    """Settle `terms`, and exchange components for as long as that clearly lowers the loss."""
    random, rank = np.random.default_rng(seed), terms[INDIVIDUAL].rank
    terms, loss = settled(objective, terms, penalty)
    for _ in range(rank if len(objective.problem.groups) > 1 else 0):
        new = from_spectrum(objective, terms, math.ceil(EXCHANGED * rank), random)
        pairs = zip(terms[INDIVIDUAL].blocks, new.blocks, strict=True)
        wide = (from_blocks(list(map(np.hstack, pairs))), terms[SUBGROUP])
        wide = sweep(objective, wide, INDIVIDUAL, PENALTY_SHARES[1] * penalty)
        wide, least = settled(objective, wide, penalty)
        if least > (1 - CLEAR_GAIN) * loss:
            break
        silent = Term(wide[SUBGROUP].factors, 0 * wide[SUBGROUP].coefficients)
        choices = (_narrowed(objective, (wide[0], each), rank) for each in (wide[1], silent))
        narrow, least = settled(objective, min(choices, key=lambda each: each[1])[0], penalty)
        if least > (1 - CLEAR_GAIN) * loss:
            break
        terms, loss = narrow, least
    return terms


def _narrowed(objective: Objective, terms: Terms, rank: int) -> tuple[Terms, float]:
    """Drop the components that the others' trends best make up for. Return the loss too."""
    own, size = terms[INDIVIDUAL], len(terms[INDIVIDUAL].coefficients)
    equations = objective.normal_equations(terms, INDIVIDUAL, len(own.factors))
    gram, before = equations.grams[-1], own.coefficients.ravel()
    pull, kept = equations.gradients[-1] + gram @ before, np.ones(own.rank, bool)
    steady = with_ridge(gram, 1e-9 * gram.diagonal().mean())
    while True:
        places, count = np.tile(kept, size), kept.sum()
        inverse = np.linalg.inv(steady[np.ix_(places, places)])
        coefficients = (inverse @ pull[places]).reshape(size, count)
        if count == rank:
            break
        costs = [
            trend @ np.linalg.solve(inverse[n::count, n::count], trend)
            for n, trend in enumerate(coefficients.T)
        ]
        kept[np.flatnonzero(kept)[np.argmin(costs)]] = False
    loss = (
        equations.loss + before @ (2 * pull - gram @ before) - coefficients.ravel() @ pull[places]
    )
    factors = tuple(np.ascontiguousarray(block[:, kept]) for block in own.factors)
    return (Term(factors, coefficients), terms[SUBGROUP]), float(loss)
