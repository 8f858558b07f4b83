"""A plain CP tensor with time as its last mode, on the solver's sums.

It is DTRS's individual term with a free trend value for each period, and no subgroup term.
"""

from dataclasses import dataclass, replace

import numpy as np

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.solver.covariance import WorkingCovariance
from dtrs_model.solver.objective import Objective
from dtrs_model.solver.ridge import ridge_steps
from dtrs_model.solver.terms import INDIVIDUAL, Term, from_blocks, random_factors
from dtrs_model.tensor.training import Training

STARTS = 3

# From random factors, the penalty must grow slowly, or they collapse.
PENALTY_SHARES = (0.01, 0.03, 0.1, 0.3, 1.0)


@dataclass(frozen=True)
class Squares:
    """The squared `error`, and per mode each member's Gram triangle and half its negative slope."""

    error: float
    grams: list[Floats]
    gradients: list[Floats]


class Tensor:
    """The training rows, with their targets divided by `scale`."""

    def __init__(self, training: Training, threads: int, scale: float = 1.0) -> None:
        cells, periods = training.problem.cells.whole(), len(training.periods.times)
        if scale != 1:
            cells = replace(cells, target=cells.target / scale)
        bases = (np.eye(periods), np.zeros((periods, 1)))
        problem = replace(training.problem, cells=cells, bases=bases)
        self.rows, self.groups = len(cells.target), [*problem.groups, training.periods.group_of]
        self._objective = Objective(problem, WorkingCovariance(), threads)
        self._nothing = Term(tuple(np.zeros((n, 1)) for n in problem.sizes[1]), np.zeros((1, 1)))

    def squares(self, factors: list[Floats]) -> Squares:
        """Pass over the rows once. `factors` is (members, rank) for each mode, time last."""
        rank, terms = factors[0].shape[1], (from_blocks(factors), self._nothing)
        error, by_mode, by_period, _ = self._objective.sums(terms, INDIVIDUAL)
        sums = [*by_mode, by_period]
        return Squares(error, [each[:, rank:] for each in sums], [each[:, :rank] for each in sums])

    def start(self, rank: int, penalty: float, random: np.random.Generator) -> list[Floats]:
        """Return the best of a few starts. One alone may fit a handful of rows, and stay there."""
        starts = (self._one_start(rank, penalty, random) for _ in range(STARTS))
        return min(starts, key=lambda factors: self.squares(factors).error)

    def _one_start(self, rank: int, penalty: float, random: np.random.Generator) -> list[Floats]:
        """Make cyclic sweeps from random factors, under a growing penalty."""
        factors = [random_factors(len(group), rank, random) for group in self.groups]
        for share in PENALTY_SHARES:
            for mode in reversed(range(len(factors))):
                sums = self.squares(factors)
                system = (sums.grams[mode], sums.gradients[mode], factors[mode])
                factors[mode] = factors[mode] + ridge_steps(*system, share * penalty)[0]
                factors = list(from_blocks(factors).balanced().blocks)
        return factors


def latest_period(known: Floats, times: Floats) -> Ints:
    """Return the last of the `known` times up to each of `times`, or else the first."""
    return np.maximum(np.searchsorted(known, times, side="right") - 1, 0)
