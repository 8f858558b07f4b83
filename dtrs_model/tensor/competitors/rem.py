"""The recommendation engine of multilayers of Bi, Qu and Shen (2018).

It minimises the squared error plus lambda times the sum of squares of all p and q, by the same
maximum block improvement as DTRS.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from propcache import cached_property

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.errors import ConvergenceWarning
from dtrs_model.common.warn import warn
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.modes import Mode
from dtrs_model.solver.fit import SolverSettings
from dtrs_model.solver.kernels import sum_by_subgroup
from dtrs_model.solver.mbi import Move, iterate
from dtrs_model.solver.ridge import ridge_steps
from dtrs_model.solver.terms import SUBGROUP, balancing_scales
from dtrs_model.tensor.base import Estimator
from dtrs_model.tensor.columns import Columns
from dtrs_model.tensor.competitors.cp import CPObjective, latest_period
from dtrs_model.tensor.request import Request
from dtrs_model.tensor.timeline import Timeline
from dtrs_model.tensor.training import Training


@dataclass(frozen=True)
class NestedFactors:
    """The two layers of one mode's factors.

    Attributes:
        p: (members, r) the individual factors.
        q: (subgroups, r) the subgroup factors.
        group_of: (members,) the subgroup of each member.
    """

    p: Floats
    q: Floats
    group_of: Ints

    @classmethod
    def of(cls, factors: Floats, group_of: Ints) -> "NestedFactors":
        """Split (members, r) `factors` into the p + q that has the least penalty.

        For a subgroup of n members, that is q = sum(factors) / (n + 1).
        """
        q = sum_by_subgroup(factors, group_of) / (np.bincount(group_of)[:, None] + 1)
        return cls(factors - q[group_of], q, group_of)

    @cached_property
    def factors(self) -> Floats:
        """(members, r) p + q."""
        return self.p + self.q[self.group_of]

    @property
    def parameters(self) -> Floats:
        """(members + subgroups, r) all that is penalised."""
        return np.vstack([self.p, self.q])

    def look_up(self, member: Ints, group: Ints) -> Floats:
        """Return (rows, r) p + q. A new member has p = 0, and a new subgroup the mode's mean."""
        q = np.vstack([self.q, self.factors.mean(axis=0)])[group]
        return np.where((member == UNSEEN)[:, None], q, self.factors[member])


@dataclass(frozen=True)
class FittedREM:
    """Everything that prediction needs, and the course of the fit.

    Attributes:
        times: (periods,) the training times.
        nested: The factors of each factored mode, and last those of `times`.
    """

    columns: Columns
    settings: SolverSettings
    modes: tuple[Mode, ...]
    timeline: Timeline
    times: Floats
    nested: list[NestedFactors]
    history: tuple[float, ...]
    converged: bool
    mean_squared_error: float

    @property
    def diagnostics(self) -> dict[str, bool]:
        return {"converged": self.converged}

    def predict(self, rows: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
        """Return the forecasts, with normal bounds at the training error."""
        request = Request.encode(rows, self.columns, self.modes, self.timeline)
        period = latest_period(self.times, request.times)
        period[self.times[period] != request.times] = UNSEEN
        members = [*request.members.T, period]
        groups = [*request.groups.T, request.time_group]
        forecast = np.zeros(len(rows))
        for chunk in request.chunks():
            modes = zip(self.nested, members, groups, strict=True)
            factors = [mode.look_up(member[chunk], group[chunk]) for mode, member, group in modes]
            forecast[chunk] = np.prod(factors, axis=0).sum(axis=1)
        return request.forecast_table(forecast, np.sqrt(self.mean_squared_error), levels)


class REM(Estimator[FittedREM]):
    """The recommendation engine of multilayers (Bi, Qu and Shen, 2018), a competitor of `DTRS`.

    It is a CP tensor in which every factor is a member's p plus its subgroup's q:

        y = sum_j (p1_j + q1_j) ... (pd_j + qd_j)  +  error

    Time is one more mode, so a future time is a new member of its time subgroup, with p = 0. REM
    has no intervals of its own. These are normal, with the training error as their variance.

    Args:
        rank: The number r of components.
        penalty: The ridge penalty lambda on all p and q.
        max_iter: The most iterations of maximum block improvement.
        tol: It stops when no block lowers the objective by this share.
        n_jobs: Threads, or -1 for every core. The result does not depend on it.
        seed: Seeds the starting factors.

    Raises:
        InputError: If a setting is out of its range.

    Example:
        >>> from dtrs_model import REM, Simulation, simulate
        >>> data = simulate(Simulation(users=20, items=20))
        >>> model = REM(rank=3).fit(data.train, data.columns)
        >>> model.predict(data.test, levels=[95]).columns[-5:]
        ['forecast', 'lower_95', 'upper_95', 'cold_start', 'unseen_group']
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
        """The squared error plus the penalty, at the start and after each iteration.

        Example:
            >>> from dtrs_model import REM, Simulation, simulate
            >>> data = simulate(Simulation(users=20, items=20))
            >>> history = REM().fit(data.train, data.columns).objective_history
            >>> history[-1] < history[0]
            True
        """
        return self.fitted.history

    def _solve(
        self, training: Training, settings: SolverSettings, threads: int, start: FittedREM | None
    ) -> FittedREM:
        objective = CPObjective(training, threads)
        if start is None:
            random = np.random.default_rng(settings.seed)
            factors = objective.start(settings.rank, settings.penalty, random)
            nested = _balanced(factors, objective.groups)
        else:
            nested = start.nested
        descent = iterate(
            nested,
            lambda point, which, _: _best_move(objective, point, which, settings.penalty),
            settings.max_iter,
            settings.tol,
        )
        loss = objective.equations([mode.factors for mode in descent.point]).loss
        return FittedREM(
            columns=training.columns,
            settings=settings,
            modes=training.modes,
            timeline=training.timeline,
            times=training.periods.times,
            nested=descent.point,
            history=descent.history,
            converged=descent.converged,
            mean_squared_error=loss / objective.rows,
        )

    def _warn(self) -> None:
        if not self.fitted.converged:
            message = (
                f"REM did not converge in {self.settings.max_iter} iterations. Raise max_iter."
            )
            warn(message, ConvergenceWarning)


def _best_move(
    objective: CPObjective, nested: list[NestedFactors], which: int, penalty: float
) -> Move[list[NestedFactors]]:
    """Solve for every mode's p, or its q if `which` is `SUBGROUP`, and accept the best."""

    def ridge_penalty(point: list[NestedFactors]) -> float:
        return penalty * sum(float(np.sum(mode.parameters**2)) for mode in point)

    factors = [mode.factors for mode in nested]
    equations = objective.equations(factors)
    gains, penalty_rises, member_steps = [], [], []
    for mode, grams, scores in zip(nested, equations.grams, equations.scores, strict=True):
        if which == SUBGROUP:
            block = mode.q
            grams = sum_by_subgroup(grams, mode.group_of)
            scores = sum_by_subgroup(scores, mode.group_of)
        else:
            block = mode.p
        step, gain = ridge_steps(grams, scores, block, penalty)
        gains.append(gain)
        penalty_rises.append(penalty * float(np.sum((block + step) ** 2 - block**2)))
        member_steps.append(step[mode.group_of] if which == SUBGROUP else step)

    best = int(np.argmax(gains))
    factors[best] = factors[best] + member_steps[best]
    moved = _balanced(factors, objective.groups)
    new_loss = equations.loss - gains[best] - penalty_rises[best]
    return Move(
        point=moved,
        before=equations.loss + ridge_penalty(nested),
        gain=gains[best],
        after=new_loss + ridge_penalty(moved),
    )


def _balanced(factors: list[Floats], groups: list[Ints]) -> list[NestedFactors]:
    """Return the p and q that fit the training rows as `factors` do, at the least penalty."""
    nested = list(map(NestedFactors.of, factors, groups))
    scales = balancing_scales([mode.parameters for mode in nested])
    return [
        NestedFactors(mode.p * scale, mode.q * scale, mode.group_of)
        for mode, scale in zip(nested, scales, strict=True)
    ]
