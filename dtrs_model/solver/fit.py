"""A whole fit: a start, a pilot run that yields the working covariance, and the final run."""

from dataclasses import dataclass

import numpy as np

from dtrs_model.common.errors import MAX_RANK, InputError
from dtrs_model.solver.covariance import (
    CORRELATIONS,
    Correlation,
    WorkingCovariance,
    estimate_covariance,
)
from dtrs_model.solver.local_minima import escape_local_minima
from dtrs_model.solver.mbi import descend
from dtrs_model.solver.objective import Objective, Problem
from dtrs_model.solver.quasi_newton import lbfgs
from dtrs_model.solver.start import start_terms
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Term, Terms
from dtrs_model.storage.schema import stored

# The individual term has collapsed if no component can reach this share of the residuals' standard
# deviation. MBI stops before a shrinking component is exactly zero.
COLLAPSE_SHARE = 1e-3


@stored("solver_settings", "rank", "penalty", "correlation", "max_iter", "tol", "seed")
@dataclass(frozen=True)
class SolverSettings:
    """The settings that decide a fit. `DTRS` describes each."""

    rank: int = 3
    penalty: float = 10.0
    correlation: Correlation = "independence"
    max_iter: int = 500
    tol: float = 1e-4
    seed: int = 0

    def __post_init__(self) -> None:
        whole = (int, np.integer)
        rules = {
            "rank": (
                isinstance(self.rank, whole) and 1 <= self.rank <= MAX_RANK,
                f"a whole number from 1 to {MAX_RANK}",
            ),
            "penalty": (0 <= self.penalty < np.inf, "a finite number from 0"),
            "correlation": (self.correlation in CORRELATIONS, f"one of {CORRELATIONS}"),
            "max_iter": (self.max_iter >= 1, "1 or more"),
            "tol": (self.tol >= 0, "0 or more"),
            "seed": (isinstance(self.seed, whole) and self.seed >= 0, "a whole number from 0"),
        }
        for name, (holds, wanted) in rules.items():
            if not holds:
                raise InputError(f"{name} is {getattr(self, name)!r}; use {wanted}.")


@stored(
    "solution", "terms", "covariance", "history", "converged", "collapsed", "mean_squared_error"
)
@dataclass(frozen=True)
class Solution:
    """The result of a fit.

    Attributes:
        terms: The parameters: (P, alpha) and (q, beta).
        covariance: The working covariance of the final run of MBI.
        history: Equation (3) before that run and after each of its iterations.
        converged: Whether that run ended on its stopping rule.
        collapsed: Whether the penalty shrank the whole individual term to zero.
        mean_squared_error: On the training rows: the last term of equation (11).
    """

    terms: Terms
    covariance: WorkingCovariance
    history: tuple[float, ...]
    converged: bool
    collapsed: bool
    mean_squared_error: float


def solve(
    problem: Problem,
    settings: SolverSettings,
    threads: int = 1,
    start: Terms | None = None,
    refine_start: bool = True,
) -> Solution:
    """Minimise equation (3).

    A new working covariance is a new objective, so it is estimated between runs of MBI and never
    inside one: first from the start's residuals, and then from the pilot run's. The final run takes
    the paper's steps alone.

    Args:
        problem: The data and the spline bases.
        settings: The rank, the penalty and the rest.
        threads: How many to use. The result does not depend on it.
        start: The terms of a similar fit. By default the start is taken from the data.
        refine_start: Whether to bring the start near a minimum by L-BFGS and, unless it was given,
            out of a poor local one. That is worth its time where the fit is to converge.
    """
    penalty = settings.penalty
    least_squares = Objective(problem, WorkingCovariance(), threads)

    def objective_at(terms: Terms, correlation: Correlation) -> Objective:
        sums = least_squares.residual_sums(terms)
        covariance = estimate_covariance(sums, correlation, problem.min_variance)
        return Objective(problem, covariance, threads)

    terms = start or start_terms(least_squares, settings.rank, penalty, settings.seed)
    if refine_start and start is None:
        terms = escape_local_minima(least_squares, terms, penalty, settings.seed)
    elif refine_start:
        terms, _ = lbfgs(least_squares, terms, penalty)

    pilot = objective_at(terms, "independence")
    terms = descend(pilot, terms, penalty, settings.max_iter, settings.tol, extrapolate=True).point

    final = objective_at(terms, settings.correlation)
    descent = descend(final, terms, penalty, settings.max_iter, settings.tol)

    terms = (descent.point[INDIVIDUAL].ordered(), descent.point[SUBGROUP])
    mean_squared_error = least_squares.residual_sums(terms).squares / problem.cells.rows
    largest = _largest_component(terms[INDIVIDUAL], problem)
    return Solution(
        terms=terms,
        covariance=final.covariance,
        history=descent.history,
        converged=descent.converged,
        collapsed=bool(largest <= COLLAPSE_SHARE * np.sqrt(mean_squared_error)),
        mean_squared_error=mean_squared_error,
    )


def _largest_component(individual: Term, problem: Problem) -> float:
    """Return the largest |h_j(t) p1_j ... pd_j| over components, times and possible cells."""
    trends = problem.bases[INDIVIDUAL] @ individual.coefficients
    peaks = [np.abs(block).max(axis=0) for block in (trends, *individual.factors)]
    return float(np.prod(peaks, axis=0).max())
