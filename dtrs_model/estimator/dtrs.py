"""The Dynamic Tensor Recommender System of Zhang, Bi, Tang and Qu (2021)."""

import warnings
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from dtrs_model.errors import CollapseWarning, ConvergenceWarning, InputError
from dtrs_model.estimator.columns import Columns
from dtrs_model.estimator.fitted import FittedDTRS
from dtrs_model.estimator.training import Training
from dtrs_model.levels import check_levels
from dtrs_model.solver.covariance import Correlation, WorkingCovariance
from dtrs_model.solver.fit import Solution, SolverSettings
from dtrs_model.solver.splines import Spline
from dtrs_model.storage import load_state, save_state
from dtrs_model.tables import Table, to_lazy, to_polars, with_results
from dtrs_model.workers import own_threads


class DTRS:
    """The published estimator, for any number of modes.

        y(t) = sum_j h_j(t) p1_j ... pd_j  +  g(t) q1 ... qd  +  error          (equation 1)

    Args:
        rank: The number r of individual components.
        penalty: The ridge penalty lambda on all factors and spline coefficients.
        correlation: The working correlation of a cell's errors over time.
        max_iter: The most iterations in one run of MBI.
        tol: MBI stops when no block lowers the objective by this share.
        n_jobs: Threads, or -1 for every core. The result does not depend on it.
        seed: Seeds the starting factors.
        spline: The spline space of the trends. The default is the paper's.
    """

    def __init__(
        self,
        rank: int = 3,
        penalty: float = 10.0,
        correlation: Correlation = "independence",
        max_iter: int = 500,
        tol: float = 1e-4,
        n_jobs: int = -1,
        seed: int = 0,
        spline: Spline | None = None,
    ) -> None:
        self.settings = SolverSettings(rank, penalty, correlation, max_iter, tol, seed)
        self.spline = spline or Spline()
        self.n_jobs = n_jobs
        self._fitted: FittedDTRS | None = None

    def fit(self, train: Any, columns: Columns, time_range: tuple[Any, Any] | None = None) -> Self:
        """Fit afresh to a pandas or Polars table with one row per cell and time.

        A Polars `LazyFrame` is read in batches, and only its codes are held.

        `time_range` is the first and last time that [0, 1] stands for. The paper's spans history
        and horizon. The default is the training times, past which the trends continue.
        """
        rows = to_lazy(train, [*columns.keys, *columns.labels, columns.target])
        with own_threads(self.n_jobs) as threads:
            training = Training.encode(rows, columns, self.spline, time_range)
            self._fitted = training.with_sandwich(training.fit(self.settings, threads), threads)
        warn_about(self._fitted.solution, self.settings)
        return self

    def predict(self, rows: Table, levels: Iterable[float] = ()) -> Table:
        """Return `rows` with `forecast`, and `lower_<level>` and `upper_<level>` for each level.

        Two flags come too. `cold_start`: some member is new, so only the subgroup term speaks.
        `unseen_group`: some subgroup is new as well, and the mean of its mode stands in.
        """
        columns = self._model.columns
        required = [*columns.keys, *filter(None, [columns.time_group])]
        with own_threads(self.n_jobs):
            table = to_polars(rows, required, columns.labels)
            return with_results(rows, self._model.predict(table, check_levels(levels)))

    @property
    def objective_history(self) -> tuple[float, ...]:
        """Equation (3) before the final run of MBI and after each of its iterations."""
        return self._model.solution.history

    @property
    def converged(self) -> bool:
        return self._model.solution.converged

    @property
    def working_covariance(self) -> WorkingCovariance:
        """The estimated marginal `variance` and correlation `rho`."""
        return self._model.solution.covariance

    def save(self, path: str | Path) -> None:
        save_state(path, "DTRS", self._model)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        fitted = load_state(path, "DTRS", FittedDTRS)
        model = cls(**asdict(fitted.settings), spline=fitted.timeline.spline)
        model._fitted = fitted
        return model

    @property
    def _model(self) -> FittedDTRS:
        if self._fitted is None:
            raise InputError("This DTRS is not fitted yet. Call fit first.")
        return self._fitted


def warn_about(solution: Solution, settings: SolverSettings) -> None:
    if not solution.converged:
        message = f"MBI did not converge in {settings.max_iter} iterations. Raise max_iter or tol."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if solution.collapsed:
        message = (
            f"All individual factors collapsed to zero at penalty {settings.penalty:g}, so "
            "members of a subgroup share one forecast. Lower the penalty."
        )
        warnings.warn(message, CollapseWarning, stacklevel=3)
