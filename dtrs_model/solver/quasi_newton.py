"""L-BFGS on all blocks at once, to bring a start near its minimum.

A gradient costs r for each row, where normal equations cost r**2 / 2. So those are built only once
for each run of steps, as its first guess at the curvature. SciPy's L-BFGS takes no such guess.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from dtrs_model.common.arrays import Floats
from dtrs_model.solver.objective import NormalEquations, Objective
from dtrs_model.solver.ridge import cholesky, solved, with_ridge
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Terms, from_blocks

MOST_RUNS, STEPS, RETRIES = 8, 12, 5
# It ends once so many steps together take less than this share off the objective.
LAST_STEPS, LEAST_GAIN = 2, 3e-4


@dataclass(frozen=True)
class _Point:
    """All parameters in a row. `slope` is half the downward gradient; `steps` are the blocks'."""

    at: Floats
    loss: float
    value: float
    slope: Floats
    steps: Floats


def settled(objective: Objective, terms: Terms, penalty: float) -> tuple[Terms, float]:
    """Return better terms and their loss. Errors are independent, with the residuals' variance."""
    for _ in range(MOST_RUNS):
        terms, loss, done = _run(objective, terms, penalty)
        if done:
            break
    return terms, loss


def _run(objective: Objective, terms: Terms, penalty: float) -> tuple[Terms, float, bool]:
    equations = [objective.normal_equations(terms, which) for which in (INDIVIDUAL, SUBGROUP)]
    ridge = penalty * equations[0].loss / objective.problem.cells.rows
    blocks = [block for term in terms for block in term.blocks]
    solvers = [solver for each in equations for solver in _solvers(each, ridge)]
    cuts = np.cumsum([block.size for block in blocks])[:-1]

    def shaped(at: Floats) -> list[Floats]:
        return [a.reshape(block.shape) for a, block in zip(np.split(at, cuts), blocks, strict=True)]

    def terms_at(at: Floats) -> Terms:
        both = shaped(at)
        return from_blocks(both[: len(both) // 2]), from_blocks(both[len(both) // 2 :])

    def point(at: Floats, loss: float, gradients: list[Floats]) -> _Point:
        slope = _flat(gradients) - ridge * at
        steps = [solve(each) for solve, each in zip(solvers, shaped(slope), strict=True)]
        return _Point(at, loss, loss + ridge * float(at @ at), slope, _flat(steps))

    path = [point(_flat(blocks), equations[0].loss, [g for e in equations for g in e.gradients])]
    done = False
    while not done and len(path) <= STEPS:
        # Each block's step alone would take up the same residuals.
        step = _direction(path, 1 / len(terms[INDIVIDUAL].blocks))
        tried = (path[-1].at + step / 3**n for n in range(RETRIES))
        found = (point(at, *objective.gradients(terms_at(at))) for at in tried)
        if better := next((each for each in found if each.value < path[-1].value), None):
            path.append(better)
        earlier = path[-1 - LAST_STEPS].value if len(path) > LAST_STEPS else np.inf
        done = not better or path[-1].value > (1 - LEAST_GAIN) * earlier
    own, shared = terms_at(path[-1].at)
    return (own.balanced(), shared.balanced()), path[-1].loss, done


def _direction(path: list[_Point], scale: float) -> Floats:
    """The two-loop recursion (Nocedal and Wright, algorithm 7.4), around the blocks' own steps."""
    slope, step = path[-1].slope.copy(), path[-1].steps.copy()
    memory: list[tuple[Floats, Floats, Floats]] = []
    for later, earlier in zip(path[:0:-1], path[-2::-1], strict=True):
        moved, bent = later.at - earlier.at, earlier.slope - later.slope
        if (curvature := moved @ bent) > 0:
            share, undone = moved @ slope / curvature, earlier.steps - later.steps
            slope -= share * bent
            step -= share * undone
            scale = scale if memory else float(curvature / (bent @ undone))
            memory.append((moved, bent / curvature, share))
    step *= scale
    for way, turn, part in reversed(memory):
        step += (part - turn @ step) * way
    return step


def _solvers(equations: NormalEquations, ridge: float) -> list[Callable[[Floats], Floats]]:
    """Return what turns each block's slope into its step."""
    *by_mode, last = equations.grams
    factored = lu_factor(with_ridge(last, ridge))
    lowers = [cholesky(grams, equations.term.rank, ridge) for grams in by_mode]
    return [
        *(lambda slope, own=own: solved(own, slope)[0] for own in lowers),
        lambda slope: lu_solve(factored, slope.ravel()),
    ]


def _flat(blocks: list[Floats]) -> Floats:
    return np.concatenate([block.ravel() for block in blocks])
