"""The recommendation engine of multilayers of Bi, Qu and Shen (2018)."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.errors import ConvergenceWarning
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.modes import Mode
from dtrs_model.solver.fit import SolverSettings
from dtrs_model.solver.kernels import by_subgroup
from dtrs_model.solver.mbi import Move, iterate
from dtrs_model.solver.ridge import ridge_steps
from dtrs_model.solver.terms import SUBGROUP, balancing_scales
from dtrs_model.tensor.base import Estimator
from dtrs_model.tensor.columns import Columns
from dtrs_model.tensor.competitors.cp import Tensor, latest_period
from dtrs_model.tensor.request import Request
from dtrs_model.tensor.timeline import Timeline
from dtrs_model.tensor.training import Training


@dataclass(frozen=True)
class Nested:
    """One mode's (members, r) `own` factors p, and its (subgroups, r) `shared` factors q."""

    own: Floats
    shared: Floats
    group_of: Ints

    @classmethod
    def of(cls, factors: Floats, group_of: Ints) -> "Nested":
        """Divide `factors` into the p and q that add up to them at the least penalty."""
        shared = by_subgroup(factors, group_of) / (np.bincount(group_of)[:, None] + 1)
        return cls(factors - shared[group_of], shared, group_of)

    @cached_property
    def factors(self) -> Floats:
        return self.own + self.shared[self.group_of]

    @property
    def stacked(self) -> Floats:
        return np.vstack([self.own, self.shared])

    def pick(self, member: Ints, group: Ints) -> Floats:
        """Return p + q. A new member has p = 0, and a new subgroup the mode's mean factor."""
        shared = np.vstack([self.shared, self.factors.mean(axis=0)])[group]
        return np.where((member == UNSEEN)[:, None], shared, self.factors[member])


@dataclass(frozen=True)
class FittedREM:
    """`nested` has an entry for each factored mode, and a last for the training `times`."""

    columns: Columns
    settings: SolverSettings
    modes: tuple[Mode, ...]
    timeline: Timeline
    times: Floats
    nested: list[Nested]
    history: tuple[float, ...]
    converged: bool
    mean_squared_error: float

    @property
    def outcome(self) -> dict[str, bool]:
        return {"converged": self.converged}

    def predict(self, rows: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
        request = Request.encode(rows, self.columns, self.modes, self.timeline)
        period = latest_period(self.times, request.times)
        period[self.times[period] != request.times] = UNSEEN
        members, groups = [*request.members.T, period], [*request.groups.T, request.time_group]
        forecast = np.zeros(len(rows))
        for chunk in request.chunks():
            modes = zip(self.nested, members, groups, strict=True)
            factors = [one.pick(member[chunk], group[chunk]) for one, member, group in modes]
            forecast[chunk] = np.prod(factors, axis=0).sum(axis=1)
        return request.answer(forecast, np.sqrt(self.mean_squared_error), levels)


class REM(Estimator[FittedREM]):
    """A CP tensor in which every factor is a member's own plus its subgroup's.

        y = sum_j (p1_j + q1_j) ... (pd_j + qd_j)  +  error

    Time is one more mode, so a future time is a new member of its time subgroup. REM has no
    intervals of its own: bounds are normal, with the training error as their variance. The
    arguments mean what those of `DTRS` do.
    """

    def __init__(
        self,
        rank: int = 3,
        penalty: float = 10.0,
        max_iter: int = 500,
        tol: float = 1e-4,
        n_jobs: int = -1,
        seed: int = 0,
    ) -> None:
        self.settings = SolverSettings(rank, penalty, max_iter=max_iter, tol=tol, seed=seed)
        self.n_jobs = n_jobs

    @property
    def objective_history(self) -> tuple[float, ...]:
        """The squared error plus the penalty, at the start and after each iteration."""
        return self.fitted.history

    def _solve(
        self, training: Training, settings: SolverSettings, threads: int, start: FittedREM | None
    ) -> FittedREM:
        tensor, penalty = Tensor(training, threads), settings.penalty
        if start is None:
            factors = tensor.start(settings.rank, penalty, np.random.default_rng(settings.seed))
            nested = _balanced(factors, tensor.groups)
        else:
            nested = start.nested
        descent = iterate(
            nested,
            lambda point, which, _: _best_move(tensor, point, which == SUBGROUP, penalty),
            settings.max_iter,
            settings.tol,
        )
        nested, course = descent.point, (descent.history, descent.converged)
        error = tensor.squares([one.factors for one in nested]).error / tensor.rows
        known = (training.columns, settings, training.modes, training.timeline)
        return FittedREM(*known, training.periods.times, nested, *course, error)

    def _warn(self) -> None:
        if not self.fitted.converged:
            message = (
                f"REM did not converge in {self.settings.max_iter} iterations. Raise max_iter."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _best_move(
    tensor: Tensor, nested: list[Nested], shared: bool, penalty: float
) -> Move[list[Nested]]:
    """Update the one mode whose p, or q if `shared`, gains most."""

    def cost(point: list[Nested]) -> float:
        return penalty * sum(float(np.sum(one.stacked**2)) for one in point)

    factors = [one.factors for one in nested]
    sums, candidates = tensor.squares(factors), []
    for one, gram, gradient in zip(nested, sums.grams, sums.gradients, strict=True):
        if shared:
            gram, gradient = (by_subgroup(each, one.group_of) for each in (gram, gradient))
        block = one.shared if shared else one.own
        step, gain = ridge_steps(gram, gradient, block, penalty)
        dearer = penalty * float(np.sum((block + step) ** 2 - block**2))
        candidates.append((gain, dearer, step[one.group_of] if shared else step))
    mode = int(np.argmax([gain for gain, *_ in candidates]))
    gain, dearer, step = candidates[mode]
    factors[mode] = factors[mode] + step
    moved = _balanced(factors, tensor.groups)
    return Move(moved, sums.error + cost(nested), gain, sums.error - gain - dearer + cost(moved))


def _balanced(factors: list[Floats], groups: list[Ints]) -> list[Nested]:
    """Return the p and q that fit the training rows as `factors` do, at the least penalty."""
    nested = list(map(Nested.of, factors, groups))
    scales = balancing_scales([one.stacked for one in nested])
    return [
        Nested(one.own * scale, one.shared * scale, one.group_of)
        for one, scale in zip(nested, scales, strict=True)
    ]
