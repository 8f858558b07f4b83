"""The Dynamic Tensor Recommender System of Zhang, Bi, Tang and Qu (2021)."""

import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Literal, Self

import polars as pl

from dtrs_model.common.errors import CollapseWarning, ConvergenceWarning, InputError
from dtrs_model.common.tables import Table, to_polars, with_results
from dtrs_model.solver.covariance import Correlation, WorkingCovariance
from dtrs_model.solver.fit import Solution, SolverSettings
from dtrs_model.solver.splines import Spline
from dtrs_model.storage.archive import load_state, save_state
from dtrs_model.tensor.base import Estimator, TimeRange, split_times
from dtrs_model.tensor.columns import Columns
from dtrs_model.tensor.fitted import FittedDTRS
from dtrs_model.tensor.training import Training

# Calibrated intervals go by the errors on this last share of the training times.
CALIBRATION_SHARE = 1 / 4


class DTRS(Estimator[FittedDTRS]):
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
        intervals: `paper` is equations (10) and (11). `calibrated` adds the ridge's bias and the
            unknown individual term of new members. It takes its quantiles from the errors of a
            second fit on the last quarter of the training times.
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
        intervals: Literal["paper", "calibrated"] = "paper",
    ) -> None:
        if intervals not in ("paper", "calibrated"):
            raise InputError(f"intervals is {intervals!r}; use 'paper' or 'calibrated'.")
        self.settings = SolverSettings(rank, penalty, correlation, max_iter, tol, seed)
        self.spline, self.intervals, self.n_jobs = spline or Spline(), intervals, n_jobs

    @property
    def objective_history(self) -> tuple[float, ...]:
        """Equation (3) before the final run of MBI and after each of its iterations."""
        return self.fitted.solution.history

    @property
    def converged(self) -> bool:
        return self.fitted.solution.converged

    @property
    def working_covariance(self) -> WorkingCovariance:
        """The estimated marginal `variance` and correlation `rho`."""
        return self.fitted.solution.covariance

    def factors(self) -> pl.DataFrame:
        """Return each member's individual factors p, and its subgroup's q, as a Polars table."""
        return self.fitted.factors()

    def trends(self, rows: Table) -> Table:
        """Return `rows`, which have a time and its subgroup, with the trends h_j and g."""
        columns = self.fitted.columns
        times = to_polars(rows, [columns.time, *filter(None, [columns.time_group])])
        return with_results(rows, self.fitted.trends(times))

    def save(self, path: str | Path) -> None:
        save_state(path, "DTRS", self.fitted)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        fitted = load_state(path, "DTRS", FittedDTRS)
        model = cls(**asdict(fitted.settings), spline=fitted.timeline.spline)
        model.intervals, model._fitted = "paper" if fitted.reaches is None else "calibrated", fitted
        return model

    def _solve(
        self, training: Training, settings: SolverSettings, threads: int, start: FittedDTRS | None
    ) -> FittedDTRS:
        return training.fit(settings, threads, start)

    def _fit(
        self, rows: pl.LazyFrame, columns: Columns, span: TimeRange, threads: int
    ) -> FittedDTRS:
        calibrated = self.intervals == "calibrated"

        def solve(part: pl.LazyFrame) -> tuple[FittedDTRS, int]:
            training = Training.encode(part, columns, self.spline, span)
            fitted = training.fit(self.settings, threads)
            return training.with_sandwich(fitted, threads, calibrated), len(training.periods.times)

        fitted, times = solve(rows)
        if not calibrated:
            return fitted
        earlier, later = split_times(rows, columns, max(int(CALIBRATION_SHARE * times), 1))
        return replace(fitted, reaches=solve(earlier)[0].reaches_on(later))

    def _warn(self) -> None:
        warn_about(self.fitted.solution, self.settings)


def warn_about(solution: Solution, settings: SolverSettings) -> None:
    if not solution.converged:
        message = f"MBI did not converge in {settings.max_iter} iterations. Raise max_iter or tol."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    if solution.collapsed:
        message = (
            f"All individual factors collapsed to zero at penalty {settings.penalty:g}, so "
            "members of a subgroup share one forecast. Lower the penalty."
        )
        warnings.warn(message, CollapseWarning, stacklevel=4)
