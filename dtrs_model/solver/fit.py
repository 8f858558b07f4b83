"""A whole fit: a start, a pilot run that yields the working covariance, and the final run."""

from dataclasses import dataclass

import numpy as np

from dtrs_model.common.errors import MOST_RANK, InputError
from dtrs_model.solver.covariance import (
    CORRELATIONS,
    Correlation,
    WorkingCovariance,
    estimate_covariance,
)
from dtrs_model.solver.mbi import descend
from dtrs_model.solver.objective import Objective, Problem
from dtrs_model.solver.quasi_newton import settled
from dtrs_model.solver.repair import repaired
from dtrs_model.solver.start import start_terms
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Terms
from dtrs_model.storage.schema import stored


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
                isinstance(self.rank, whole) and 1 <= self.rank <= MOST_RANK,
                f"a whole number from 1 to {MOST_RANK}",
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
    """Fitted parameters. `history` and `converged` describe the final run of MBI."""

    terms: Terms
    covariance: WorkingCovariance
    history: tuple[float, ...]
    converged: bool
    collapsed: bool
    mean_squared_error: float


def solve(
    problem: Problem,
    settings: SolverSettings,
    n_jobs: int = 1,
    start: Terms | None = None,
    repair: bool = True,
) -> Solution:
    """Minimise equation (3), from the terms of a like fit or else from the data.

    A new working covariance is a new objective, so it is estimated between runs of MBI and never
    inside one: first from the start's residuals, as independence, then from the pilot's. The final
    run takes the paper's steps alone. `repair` brings the start near a minimum, and out of a
    poor one. That is worth its time where the fit is to converge.
    """
    plain = Objective(problem, WorkingCovariance(), n_jobs)
    terms = start or start_terms(plain, settings.rank, settings.penalty, settings.seed)
    if repair and start is None:
        terms = repaired(plain, terms, settings.penalty, settings.seed)
    elif repair:
        terms = settled(plain, terms, settings.penalty)[0]
    rule = (settings.penalty, settings.max_iter, settings.tol)
    pilot = Objective(problem, _covariance(plain, terms, "independence"), n_jobs)
    terms = descend(pilot, terms, *rule, leaps=True).point
    covariance = _covariance(plain, terms, settings.correlation)
    descent = descend(Objective(problem, covariance, n_jobs), terms, *rule)

    terms = (descent.point[INDIVIDUAL].ordered(), descent.point[SUBGROUP])
    error = plain.error_sums(terms).squares / problem.cells.rows
    trends = problem.bases[INDIVIDUAL] @ terms[INDIVIDUAL].coefficients
    reach = np.prod([np.abs(b).max(axis=0) for b in (trends, *terms[INDIVIDUAL].factors)], axis=0)
    collapsed = bool(reach.max() <= 1e-3 * np.sqrt(error))
    return Solution(terms, covariance, descent.history, descent.converged, collapsed, error)


def _covariance(plain: Objective, terms: Terms, correlation: Correlation) -> WorkingCovariance:
    return estimate_covariance(plain.error_sums(terms), correlation, plain.problem.least_variance)
