"""A plain CP tensor with time as its last mode, on the solver's sums.

    yhat = sum_j u1_j ... ud_j w_j(t)

That is the individual term of DTRS with the identity as its basis, so that w has a free value for
each period, and with no subgroup term. `factors` has a (members, r) array for each mode, time last.
"""

from dataclasses import dataclass, replace

import numpy as np

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.solver.covariance import WorkingCovariance
from dtrs_model.solver.objective import Objective
from dtrs_model.solver.ridge import ridge_steps
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Term, from_blocks, random_factors
from dtrs_model.tensor.training import Training

# The best of this many random starts is kept. One alone may fit a handful of rows and stay there,
# and each costs a sweep for every step of `PENALTY_PATH`.
STARTS = 3
# The share of the penalty in each sweep of a start. It grows slowly, lest the factors collapse.
PENALTY_PATH = (0.01, 0.03, 0.1, 0.3, 1.0)


@dataclass(frozen=True)
class CPEquations:
    """The normal equations of every mode, at one point.

    Attributes:
        loss: The sum of squared residuals.
        grams: For each mode, (members, r (r + 1) / 2) triangles of X'X.
        scores: For each mode, (members, r) X'e.
    """

    loss: float
    grams: list[Floats]
    scores: list[Floats]


class CPObjective:
    """The squared error on the training rows, with their targets divided by `scale`.

    Attributes:
        rows: The number of those rows.
        groups: For each mode, time last, (members,) the subgroup of each member.
    """

    def __init__(self, training: Training, threads: int, scale: float = 1.0) -> None:
        cells = training.problem.cells.whole()
        if scale != 1:
            cells = replace(cells, target=cells.target / scale)
        periods = len(training.periods.times)
        bases = (np.eye(periods), np.zeros((periods, 1)))
        problem = replace(training.problem, cells=cells, bases=bases)
        self.rows = cells.rows
        self.groups = [*problem.groups, training.periods.group_of]
        self._objective = Objective(problem, WorkingCovariance(), threads)
        zeros = tuple(np.zeros((size, 1)) for size in problem.sizes[SUBGROUP])
        self._no_subgroup_term = Term(zeros, np.zeros((1, 1)))

    def equations(self, factors: list[Floats]) -> CPEquations:
        """Build the normal equations, in one pass over the rows."""
        rank = factors[0].shape[1]
        terms = (from_blocks(factors), self._no_subgroup_term)
        loss, by_mode, by_period, _ = self._objective.sums(terms, INDIVIDUAL)
        all_sums = [*by_mode, by_period]
        grams = [sums[:, rank:] for sums in all_sums]
        scores = [sums[:, :rank] for sums in all_sums]
        return CPEquations(loss, grams, scores)

    def start(self, rank: int, penalty: float, random: np.random.Generator) -> list[Floats]:
        """Return the factors of the best of a few random starts."""
        starts = (self._one_start(rank, penalty, random) for _ in range(STARTS))
        return min(starts, key=lambda factors: self.equations(factors).loss)

    def _one_start(self, rank: int, penalty: float, random: np.random.Generator) -> list[Floats]:
        """Run alternating least squares from random factors, under a growing penalty."""
        factors = [random_factors(len(group), rank, random) for group in self.groups]
        for share in PENALTY_PATH:
            for mode in reversed(range(len(factors))):
                equations = self.equations(factors)
                step, _ = ridge_steps(
                    equations.grams[mode], equations.scores[mode], factors[mode], share * penalty
                )
                factors[mode] = factors[mode] + step
                factors = list(from_blocks(factors).balanced().blocks)
        return factors


def latest_period(training_times: Floats, times: Floats) -> Ints:
    """Return the period of the last training time up to each of `times`, or else the first."""
    return np.maximum(np.searchsorted(training_times, times, side="right") - 1, 0)
