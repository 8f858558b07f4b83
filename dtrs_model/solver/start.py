"""A starting point taken from the data.

All-zero factors are a local minimum under the ridge, and small random factors slide into it. So
the start makes cyclic sweeps under a penalty that begins tiny and grows to its full size.
"""

import numpy as np

from dtrs_model.common.arrays import Floats
from dtrs_model.solver.objective import Objective, Problem
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Term, Terms, replaced

PENALTY_SHARES = (0.01, 0.03, 0.1, 0.3, 1.0)


def start_terms(
    problem: Problem, objective: Objective, rank: int, penalty: float, seed: int
) -> Terms:
    """Return a start for `objective`, which has independent errors of unit variance."""
    random = np.random.default_rng(seed)

    def draw(which: int, components: int) -> Term:
        factors = tuple(random_factors(size, components, random) for size in problem.sizes[which])
        return Term(factors, np.zeros((problem.bases[which].shape[1], components)))

    terms = (draw(INDIVIDUAL, rank), draw(SUBGROUP, 1))
    # Subgroups go first, and keep what they can explain: new members have nothing else.
    for which in (SUBGROUP, INDIVIDUAL):
        for share in PENALTY_SHARES:
            terms = sweep(objective, terms, which, share * penalty)
    return terms


def random_factors(members: int, rank: int, random: np.random.Generator) -> Floats:
    factors = random.normal(size=(members, rank))
    # Sales share a sign, so the leading component starts near a common level.
    factors[:, 0] = 1 + 0.3 * factors[:, 0]
    return factors


def sweep(objective: Objective, terms: Terms, which: int, penalty: float) -> Terms:
    """Solve the coefficients of the term `which`, and then its factors, mode by mode."""
    modes = len(terms[which].factors)
    for block in (modes, *range(modes)):
        equations = objective.normal_equations(terms, which)
        variance = equations.loss / len(objective.problem.cells.target)
        step = equations.solve(block, penalty * variance).step
        terms = replaced(terms, which, terms[which].moved(block, step).balanced())
    return terms
