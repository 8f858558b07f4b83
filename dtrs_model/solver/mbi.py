"""Maximum block improvement (paper, section 3.3)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from dtrs_model.solver.objective import NormalEquations, Objective
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Terms, replaced

LEAP_EVERY = 3


Point = TypeVar("Point")


@dataclass(frozen=True)
class Move(Generic[Point]):
    """Where the best block's step leads, its `gain`, and the objective `before` and `after`."""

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
    """Accept the best individual block and then the best subgroup block, until none gains `tol`.

    `best_move` is given the point, which of the two to move, and the history so far. The subgroup
    candidates are computed after the individual step. Taking both steps from the same point could
    raise the objective.
    """
    history: list[float] = []
    for _ in range(max_iter):
        improvement = 0.0
        for which in (INDIVIDUAL, SUBGROUP):
            move = best_move(point, which, history)
            point, history = move.point, history or [move.before]
            # Equation (8). The floor ends a fit that is exact, where only rounding is left.
            improvement = max(improvement, move.gain / max(move.before, 1e-6))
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
    leaps: bool = False,
) -> Descent[Terms]:
    """Run MBI on the two terms of DTRS.

    Single blocks zigzag along a narrow valley. With `leaps`, which the paper does not have, every
    few iterations all blocks go on in their recent direction, if that lowers the objective.
    """
    anchor, stride = terms, 0.5

    def cost(point: Terms) -> float:
        return penalty * sum(term.squared_norm for term in point)

    def best_move(terms: Terms, which: int, history: list[float]) -> Move[Terms]:
        nonlocal anchor, stride
        ready: NormalEquations | None = None
        if leaps and which == INDIVIDUAL and history and (len(history) - 1) % LEAP_EVERY == 0:
            leap = (terms[0].beyond(anchor[0], stride), terms[1].beyond(anchor[1], stride))
            # The pass that judges a leap also serves the next step, so only a failure costs one.
            anchor, ready = terms, objective.normal_equations(leap, INDIVIDUAL)
            if ready.loss + cost(leap) < history[-1]:
                terms, stride = leap, min(1.3 * stride, 1)
            else:
                ready, stride = None, stride / 2
        equations = ready or objective.normal_equations(terms, which)
        value = equations.loss + cost(terms)
        best = max(equations.candidates(penalty), key=lambda candidate: candidate.gain)
        moved = replaced(terms, which, terms[which].moved(best.block, best.step))
        terms = replaced(terms, which, moved[which].balanced())
        return Move(terms, value, best.gain, value + (cost(terms) - cost(moved) - best.gain))

    return iterate(terms, best_move, max_iter, tol)
