"""Preconditioned L-BFGS on all blocks at once, to bring a start near its minimum.

A pass for the gradient costs r for each row, where one for the normal equations costs r^2 / 2. So
those are built only once for each run of steps. They give its preconditioner H0: the inverse of
every block's own ridge system, as in block Jacobi. SciPy's L-BFGS takes no preconditioner.

The notation is that of Nocedal and Wright, Numerical Optimization, section 7.2.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from dtrs_model.common.arrays import Floats
from dtrs_model.solver.objective import NormalEquations, Objective
from dtrs_model.solver.ridge import cholesky, cholesky_solve, with_ridge
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Terms, from_blocks

# Steps under one preconditioner. More would spread its cost further, but it grows stale.
STEPS_PER_RUN = 12
# A bound on the time spent here. MBI does whatever is left.
MAX_RUNS = 8
# A step that fails to lower the objective is divided by this and tried again, a pass each time.
BACKTRACKING_FACTOR = 3
MAX_STEP_TRIES = 5
# It ends once the last few steps together take less than this share off the objective. That is
# about the paper's tolerance, 1e-4, for each step.
STOPPING_STEPS = 2
STOPPING_GAIN = 3e-4


@dataclass(frozen=True)
class _Iterate:
    """One point of a run. Its arrays are (parameters,): all blocks of both terms, end to end.

    Attributes:
        x: The parameters.
        loss: The sum of squared residuals.
        value: The objective: loss + ridge |x|^2.
        score: Minus half the gradient of `value`.
        preconditioned: H0 times `score`, which is each block's step if the others stood still.
    """

    x: Floats
    loss: float
    value: float
    score: Floats
    preconditioned: Floats


def lbfgs(objective: Objective, terms: Terms, penalty: float) -> tuple[Terms, float]:
    """Lower equation (3) from `terms`, and return the new terms with their loss.

    `objective` has independent errors of unit variance. Each run takes the variance to be the mean
    squared residual at its start, by scaling the penalty.
    """
    for _ in range(MAX_RUNS):
        terms, loss, converged = _run(objective, terms, penalty)
        if converged:
            break
    return terms, loss


def _run(objective: Objective, terms: Terms, penalty: float) -> tuple[Terms, float, bool]:
    """Take steps under one preconditioner. Return the terms, their loss, and whether to stop."""
    equations = [objective.normal_equations(terms, which) for which in (INDIVIDUAL, SUBGROUP)]
    first_loss = equations[INDIVIDUAL].loss
    ridge = penalty * first_loss / objective.problem.cells.rows
    solvers = [solver for systems in equations for solver in _block_solvers(systems, ridge)]
    blocks = [block for term in terms for block in term.blocks]
    blocks_per_term = len(terms[INDIVIDUAL].blocks)
    cuts = np.cumsum([block.size for block in blocks])[:-1]

    def unflatten(x: Floats) -> list[Floats]:
        return [a.reshape(block.shape) for a, block in zip(np.split(x, cuts), blocks, strict=True)]

    def terms_at(x: Floats) -> Terms:
        both = unflatten(x)
        return from_blocks(both[:blocks_per_term]), from_blocks(both[blocks_per_term:])

    def iterate_at(x: Floats, loss: float, scores: list[Floats]) -> _Iterate:
        score = _flatten(scores) - ridge * x
        steps = [solve(part) for solve, part in zip(solvers, unflatten(score), strict=True)]
        return _Iterate(x, loss, loss + ridge * float(x @ x), score, _flatten(steps))

    def line_search(current: _Iterate, direction: Floats) -> _Iterate | None:
        for tries in range(MAX_STEP_TRIES):
            x = current.x + direction / BACKTRACKING_FACTOR**tries
            candidate = iterate_at(x, *objective.scores(terms_at(x)))
            if candidate.value < current.value:
                return candidate
        return None

    first_scores = [score for systems in equations for score in systems.scores]
    path = [iterate_at(_flatten(blocks), first_loss, first_scores)]
    converged = False
    while not converged and len(path) <= STEPS_PER_RUN:
        # Each block's step alone would fit the same residuals, so at first they share one step.
        better = line_search(path[-1], _direction(path, first_scale=1 / blocks_per_term))
        if better is None:
            converged = True
            break
        path.append(better)
        if len(path) > STOPPING_STEPS:
            converged = better.value > (1 - STOPPING_GAIN) * path[-1 - STOPPING_STEPS].value
    individual, subgroup = terms_at(path[-1].x)
    return (individual.balanced(), subgroup.balanced()), path[-1].loss, converged


def _direction(path: list[_Iterate], first_scale: float) -> Floats:
    """Return the (parameters,) L-BFGS direction by the two-loop recursion (algorithm 7.4).

    For successive iterates, s is the change in x and y the change in the gradient. The initial
    matrix is gamma H0, where gamma = s'y / y'H0 y for the newest pair, or else `first_scale`.
    H0 is linear, so H0 q is updated beside q, and no system is solved here.
    """
    q = path[-1].score.copy()
    h0_q = path[-1].preconditioned.copy()
    gamma = first_scale
    pairs: list[tuple[Floats, Floats, Floats]] = []
    for later, earlier in zip(path[:0:-1], path[-2::-1], strict=True):
        s = later.x - earlier.x
        y = earlier.score - later.score
        curvature = s @ y
        # Any other pair would leave the matrix not positive definite.
        if curvature > 0:
            h0_y = earlier.preconditioned - later.preconditioned
            alpha = s @ q / curvature
            q -= alpha * y
            h0_q -= alpha * h0_y
            if not pairs:
                gamma = float(curvature / (y @ h0_y))
            pairs.append((s, y / curvature, alpha))

    direction = gamma * h0_q
    for s_i, rho_y_i, alpha_i in reversed(pairs):
        direction += (alpha_i - rho_y_i @ direction) * s_i
    return direction


def _block_solvers(equations: NormalEquations, ridge: float) -> list[Callable[[Floats], Floats]]:
    """Factorise each block's system, and return the functions score -> inv(Gram + ridge) score."""
    *factor_grams, coefficient_gram = equations.grams
    lu = lu_factor(with_ridge(coefficient_gram, ridge))

    def for_factors(lower: Floats, score: Floats) -> Floats:
        return cholesky_solve(lower, score)[0]

    def for_coefficients(score: Floats) -> Floats:
        return lu_solve(lu, score.ravel())

    lowers = [cholesky(grams, equations.term.rank, ridge) for grams in factor_grams]
    return [*(partial(for_factors, lower) for lower in lowers), for_coefficients]


def _flatten(blocks: list[Floats]) -> Floats:
    return np.concatenate([block.ravel() for block in blocks])
