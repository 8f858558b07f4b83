"""Maximum block improvement (paper, section 3.3)."""

from dataclasses import dataclass

from dtrs_model.solver.objective import NormalEquations, Objective
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Terms, replaced

LEAP_EVERY = 3


@dataclass(frozen=True)
class Descent:
    """One run of MBI. `history` is the objective at the start and after each iteration."""

    terms: Terms
    history: tuple[float, ...]
    converged: bool


def descend(
    objective: Objective,
    terms: Terms,
    penalty: float,
    max_iter: int,
    tol: float,
    leaps: bool = False,
) -> Descent:
    """Accept the best block of each term in turn, until no block improves by a share `tol`.

    The subgroup candidates are computed after the individual step. Taking both steps from the
    same point could raise the objective.

    Single blocks zigzag along a narrow valley. With `leaps`, which the paper does not have, every
    few iterations all blocks go on in their recent direction, if that lowers the objective.
    """

    def cost(point: Terms) -> float:
        return penalty * sum(term.squared_norm for term in point)

    history: list[float] = []
    anchor, stride = terms, 0.5
    for iteration in range(max_iter):
        improvement = 0.0
        ready: NormalEquations | None = None
        if leaps and iteration and iteration % LEAP_EVERY == 0:
            leap = (terms[0].beyond(anchor[0], stride), terms[1].beyond(anchor[1], stride))
            # The pass that judges a leap also serves the next step, so only a failure costs one.
            anchor, ready = terms, objective.normal_equations(leap, INDIVIDUAL)
            if ready.loss + cost(leap) < history[-1]:
                terms, stride = leap, min(1.3 * stride, 1)
            else:
                ready, stride = None, stride / 2
        for which in (INDIVIDUAL, SUBGROUP):
            equations, ready = ready or objective.normal_equations(terms, which), None
            value = equations.loss + cost(terms)
            history = history or [value]
            best = max(equations.candidates(penalty), key=lambda candidate: candidate.gain)
            # Equation (8). The floor ends a fit that is exact, where only rounding is left.
            improvement = max(improvement, best.gain / max(value, 1e-6))
            moved = replaced(terms, which, terms[which].moved(best.block, best.step))
            terms = replaced(terms, which, moved[which].balanced())
            value += cost(terms) - cost(moved) - best.gain
        history.append(value)
        if improvement < tol:
            return Descent(terms, tuple(history), converged=True)
    return Descent(terms, tuple(history), converged=False)
