"""Maximum block improvement, or MBI: the algorithm of section 3.3.

An iteration solves for every block of the individual term (P^1, ..., P^d, alpha), and accepts only
the one that lowers the objective most. It then does the same for the subgroup term.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from dtrs_model.solver.objective import NormalEquations, Objective
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Terms, with_term

# The floor of the denominator in equation (8). It ends an exact fit, where only rounding is left.
MIN_OBJECTIVE = 1e-6
# Iterations between extrapolations. An iteration moves only two blocks, so it takes a few to show
# a direction.
EXTRAPOLATE_EVERY = 3
# An extrapolation goes on by a share of the way that was made since the last. The share grows
# slowly after a success and falls fast after a failure, since a failure wastes a pass.
FIRST_STEP_SIZE = 0.5
MAX_STEP_SIZE = 1.0
STEP_GROWTH = 1.3
STEP_DECAY = 0.5

# All the parameters of a model: `Terms` for DTRS, and its own kind for REM.
Point = TypeVar("Point")


@dataclass(frozen=True)
class Move(Generic[Point]):
    """The update of the best block.

    Attributes:
        point: The parameters after it.
        before: The objective before it.
        gain: The fall in the objective from the block's step alone.
        after: The objective at `point`. Rescaling may have taken off more than `gain`.
    """

    point: Point
    before: float
    gain: float
    after: float


@dataclass(frozen=True)
class Descent(Generic[Point]):
    """One run of MBI. `history` is the objective at the start and after each iteration."""

    point: Point
    history: tuple[float, ...]
    converged: bool


def iterate(
    point: Point,
    best_move: Callable[[Point, int, list[float]], Move[Point]],
    max_iter: int,
    tol: float,
) -> Descent[Point]:
    """Repeat steps 2 and 3 of the algorithm, until the stopping rule of step 4 holds.

    The rule is that no block has an improvement of `tol`, where

        J = 1 - L(after the block's step) / L(before)                                  (8)

    `best_move` is given the point, `INDIVIDUAL` or `SUBGROUP`, and the history so far. The subgroup
    candidates are computed after the individual step, since taking both steps from the same point
    could raise the objective.
    """
    history: list[float] = []
    for _ in range(max_iter):
        improvement = 0.0
        for which in (INDIVIDUAL, SUBGROUP):
            move = best_move(point, which, history)
            point = move.point
            if not history:
                history.append(move.before)
            improvement = max(improvement, move.gain / max(move.before, MIN_OBJECTIVE))
        history.append(move.after)
        if improvement < tol:
            return Descent(point, tuple(history), converged=True)
    return Descent(point, tuple(history), converged=False)


def descend(
    objective: Objective,
    terms: Terms,
    penalty: float,
    max_iter: int,
    tol: float,
    extrapolate: bool = False,
) -> Descent[Terms]:
    """Run MBI on equation (3), from `terms`.

    Steps of single blocks zigzag along a narrow valley. With `extrapolate`, which the paper does
    not have, every few iterations all blocks go on in their recent direction, if that lowers the
    objective.
    """
    anchor = terms
    step_size = FIRST_STEP_SIZE

    def ridge_penalty(terms: Terms) -> float:
        return penalty * sum(term.squared_norm for term in terms)

    def try_extrapolation(terms: Terms, to_beat: float) -> tuple[Terms, NormalEquations]:
        """Return the better of `terms` and their extrapolation, with its individual equations."""
        nonlocal anchor, step_size
        further = (
            terms[INDIVIDUAL].extrapolated(anchor[INDIVIDUAL], step_size),
            terms[SUBGROUP].extrapolated(anchor[SUBGROUP], step_size),
        )
        anchor = terms
        # The pass that judges it also serves the next step, so only a failure costs a pass.
        equations = objective.normal_equations(further, INDIVIDUAL)
        if equations.loss + ridge_penalty(further) < to_beat:
            step_size = min(STEP_GROWTH * step_size, MAX_STEP_SIZE)
            return further, equations
        step_size *= STEP_DECAY
        return terms, objective.normal_equations(terms, INDIVIDUAL)

    def best_move(terms: Terms, which: int, history: list[float]) -> Move[Terms]:
        iterations = len(history) - 1
        if extrapolate and which == INDIVIDUAL and history and iterations % EXTRAPOLATE_EVERY == 0:
            terms, equations = try_extrapolation(terms, history[-1])
        else:
            equations = objective.normal_equations(terms, which)
        before = equations.loss + ridge_penalty(terms)
        best = max(equations.candidates(penalty), key=lambda candidate: candidate.gain)
        stepped = with_term(terms, which, terms[which].moved(best.block, best.step))
        balanced = with_term(terms, which, stepped[which].balanced())
        change = ridge_penalty(balanced) - ridge_penalty(stepped) - best.gain
        return Move(balanced, before, best.gain, before + change)

    return iterate(terms, best_move, max_iter, tol)
