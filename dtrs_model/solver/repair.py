"""The way out of a local minimum: exchanging components for ones from the residuals.

Two components may have settled on one pattern, or one on undoing the subgroups' term.
"""

import math
from collections.abc import Iterator

import numpy as np

from dtrs_model.common.arrays import Floats
from dtrs_model.solver.objective import Objective
from dtrs_model.solver.quasi_newton import settled
from dtrs_model.solver.ridge import with_ridge
from dtrs_model.solver.spectral import from_spectrum
from dtrs_model.solver.start import PENALTY_SHARES, sweep
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Term, Terms, from_blocks

# An exchange is of this share of the components, and must take this share off the loss.
EXCHANGED, CLEAR_GAIN = 0.1, 0.02
# If the added components take this share off, the fit is far from right, and worth more tries.
LARGE_GAIN = 0.2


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
        tries = _narrowings(objective, wide, rank, penalty, least < (1 - LARGE_GAIN) * loss)
        if not (found := next((t for t in tries if t[1] < (1 - CLEAR_GAIN) * loss), None)):
            break
        terms, loss = found
    return terms


def _narrowings(
    objective: Objective, wide: Terms, rank: int, penalty: float, persist: bool
) -> Iterator[tuple[Terms, float]]:
    """Yield `wide` cut to `rank` and settled, with its loss: the most promising way first."""
    silent = (wide[INDIVIDUAL], Term(wide[SUBGROUP].factors, 0 * wide[SUBGROUP].coefficients))
    # The subgroups' term changes only the gradient, so both ways share the costly pass.
    gram = _trends_gram(objective, wide)
    ways = [_narrowed(objective, terms, gram, rank) for terms in (wide, silent)]
    yield settled(objective, min(ways, key=lambda way: way[1])[0], penalty)
    if persist:
        # A component may be undoing the subgroups, or sharing its pattern with several others.
        for terms in (silent, wide):
            terms = settled(objective, terms, penalty)[0]
            terms = _narrowed(objective, terms, _trends_gram(objective, terms), rank)[0]
            yield settled(objective, terms, penalty)


def _trends_gram(objective: Objective, terms: Terms) -> Floats:
    return objective.normal_equations(terms, INDIVIDUAL, len(terms[INDIVIDUAL].factors)).grams[-1]


def _narrowed(objective: Objective, terms: Terms, gram: Floats, rank: int) -> tuple[Terms, float]:
    """Drop the components that the others' trends best make up for. Return the loss too."""
    own, size = terms[INDIVIDUAL], len(terms[INDIVIDUAL].coefficients)
    (loss, gradients), before = objective.gradients(terms), own.coefficients.ravel()
    pull, kept = gradients[len(own.factors)].ravel() + gram @ before, np.ones(own.rank, bool)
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
    loss += before @ (2 * pull - gram @ before) - coefficients.ravel() @ pull[places]
    factors = tuple(np.ascontiguousarray(block[:, kept]) for block in own.factors)
    return (Term(factors, coefficients), terms[SUBGROUP]), float(loss)
