"""The Dynamic Tensor Recommender System of Zhang, Bi, Tang and Qu (2021)."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Literal, Self

import polars as pl

from dtrs_model.common.errors import CollapseWarning, ConvergenceWarning, InputError
from dtrs_model.common.tables import Table, to_polars, with_results
from dtrs_model.common.warn import warn
from dtrs_model.solver.covariance import Correlation, WorkingCovariance
from dtrs_model.solver.fit import Solution, SolverSettings
from dtrs_model.solver.splines import Spline
from dtrs_model.storage.archive import load_state, save_state
from dtrs_model.tensor.base import Estimator, split_times
from dtrs_model.tensor.columns import Columns
from dtrs_model.tensor.fitted import FittedDTRS
from dtrs_model.tensor.timeline import TimeRange
from dtrs_model.tensor.training import Training

# Calibrated intervals go by the errors on this last share of the training times. More would give
# more errors, but from a fit that is less like the real one.
CALIBRATION_SHARE = 1 / 4


class DTRS(Estimator[FittedDTRS]):
    """The Dynamic Tensor Recommender System of Zhang, Bi, Tang and Qu (2021), for any modes.

    A cell has one member from each of d modes, such as a store, a product and a promotion. Its
    value at time t follows the paper's equation (1):

        y(t) = sum_j h_j(t) p1_j ... pd_j  +  g(t) q1 ... qd  +  error

    Each member has r individual factors p, and each subgroup one factor q. The trends h_j are
    splines, and g is a spline for each time subgroup. A new member has p = 0, so it is forecast
    from its subgroup. The fit is by maximum block improvement (MBI).

    Args:
        rank: The number r of individual components.
        penalty: The ridge penalty lambda on all factors and spline coefficients.
        correlation: The working correlation of a cell's errors over time: `independence`,
            `exchangeable` or `ar1`.
        max_iter: The most iterations in one run of MBI.
        tol: MBI stops when no block lowers the objective by this share. The default is the paper's.
        n_jobs: Threads, or -1 for every core. The result does not depend on it.
        seed: Seeds the starting factors.
        spline: The spline space of the trends. The default is the paper's.
        intervals: `paper` is equations (10) and (11). `calibrated` adds the ridge's bias and the
            unknown individual term of new members. It takes its quantiles from the errors of a
            second fit on the last quarter of the training times.

    Raises:
        InputError: If a setting is out of its range.

    Example:
        Two stores whose sales grow in step, forecast two months on:

        >>> import polars as pl
        >>> from dtrs_model import DTRS, Columns
        >>> sales = pl.DataFrame(
        ...     {"store": store, "month": month, "units": size * (10 + month)}
        ...     for store, size in [("north", 1), ("south", 3)]
        ...     for month in range(1, 13)
        ... )
        >>> model = DTRS(rank=1, penalty=0.1).fit(sales, Columns({"store": None}, time="month"))
        >>> future = pl.DataFrame({"store": ["north", "south"], "month": 14})
        >>> model.predict(future)["forecast"].round().to_list()
        [24.0, 72.0]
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
        self.spline = spline or Spline()
        self.intervals = intervals
        self.n_jobs = n_jobs

    @property
    def objective_history(self) -> tuple[float, ...]:
        """Equation (3) before the final run of MBI, and after each of its iterations.

        Example:
            >>> from dtrs_model import DTRS, Simulation, simulate
            >>> data = simulate(Simulation(users=20, items=20))
            >>> history = DTRS(penalty=1.0).fit(data.train, data.columns).objective_history
            >>> history[-1] <= history[0]
            True
        """
        return self.fitted.solution.history

    @property
    def converged(self) -> bool:
        """Whether the final run of MBI met its stopping rule within `max_iter` iterations.

        Example:
            >>> from dtrs_model import DTRS, Simulation, simulate
            >>> data = simulate(Simulation(users=20, items=20))
            >>> DTRS(penalty=1.0).fit(data.train, data.columns).converged
            True
        """
        return self.fitted.solution.converged

    @property
    def working_covariance(self) -> WorkingCovariance:
        """The errors' estimated marginal `variance`, and their correlation `rho` within a cell.

        Example:
            These synthetic errors have a variance of 1 and a rho of 0.85.

            >>> from dtrs_model import DTRS, Simulation, simulate
            >>> data = simulate(Simulation(errors="ar1", users=40, items=40))
            >>> model = DTRS(penalty=1.0, correlation="ar1").fit(data.train, data.columns)
            >>> round(model.working_covariance.variance, 1), round(model.working_covariance.rho, 1)
            (1.0, 0.8)
        """
        return self.fitted.solution.covariance

    def factors(self) -> pl.DataFrame:
        """Return each member's individual factors p, and its subgroup's factor q.

        Returns:
            A Polars table with `mode`, `member`, `subgroup`, `factor_1` to `factor_r`, and
            `subgroup_factor`. A mode with a single member has no factors, and is left out.

        Example:
            >>> from dtrs_model import DTRS, Simulation, simulate
            >>> data = simulate(Simulation(users=20, items=20))
            >>> factors = DTRS(rank=2, penalty=1.0).fit(data.train, data.columns).factors()
            >>> factors.columns
            ['mode', 'member', 'subgroup', 'factor_1', 'factor_2', 'subgroup_factor']
            >>> len(factors.filter(mode="user"))
            20
        """
        return self.fitted.factors()

    def trends(self, rows: Table) -> Table:
        """Evaluate the trends h_j and g.

        Args:
            rows: A pandas or Polars table with the time and, if the model has one, its subgroup.

        Returns:
            `rows` with `trend_1` to `trend_r` for the h_j, and `subgroup_trend` for g.

        Example:
            >>> import polars as pl
            >>> from dtrs_model import DTRS, Simulation, simulate
            >>> data = simulate(Simulation(users=20, items=20))
            >>> model = DTRS(rank=2, penalty=1.0).fit(data.train, data.columns)
            >>> model.trends(pl.DataFrame({"t": [0.25, 0.5], "time_group": 0})).columns
            ['t', 'time_group', 'trend_1', 'trend_2', 'subgroup_trend']
        """
        columns = self.fitted.columns
        times = to_polars(rows, [columns.time, *filter(None, [columns.time_group])])
        return with_results(rows, self.fitted.trends(times))

    def save(self, path: str | Path) -> None:
        """Write the fitted model to a file: a zip of JSON and NumPy arrays, with no pickle.

        Args:
            path: The file. One that exists is replaced in a single step.

        Raises:
            InputError: If the model is not fitted.

        Example:
            >>> from pathlib import Path
            >>> from dtrs_model import DTRS, Simulation, simulate
            >>> data = simulate(Simulation(users=20, items=20))
            >>> DTRS(penalty=1.0).fit(data.train, data.columns).save("model.dtrs")
            >>> Path("model.dtrs").exists()
            True
        """
        save_state(path, "DTRS", self.fitted)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a model that `save` wrote, in this release or an earlier one.

        Args:
            path: The file. Loading runs no code from it.

        Returns:
            The fitted model.

        Raises:
            InputError: If the file is missing or damaged, holds no `DTRS`, or has a newer format.

        Example:
            >>> from dtrs_model import DTRS, Simulation, simulate
            >>> data = simulate(Simulation(users=20, items=20))
            >>> DTRS(rank=2, penalty=1.0).fit(data.train, data.columns).save("model.dtrs")
            >>> DTRS.load("model.dtrs")
            DTRS(rank=2, penalty=1.0)
        """
        fitted = load_state(path, "DTRS", FittedDTRS)
        model = cls(
            **asdict(fitted.settings),
            spline=fitted.timeline.spline,
            intervals="paper" if fitted.critical_values is None else "calibrated",
        )
        model._fitted = fitted
        return model

    def _solve(
        self, training: Training, settings: SolverSettings, threads: int, start: FittedDTRS | None
    ) -> FittedDTRS:
        return training.fit(settings, threads, start)

    def _fit(
        self, rows: pl.LazyFrame, columns: Columns, time_range: TimeRange | None, threads: int
    ) -> FittedDTRS:
        calibrated = self.intervals == "calibrated"

        def fit_to(rows: pl.LazyFrame) -> tuple[FittedDTRS, int]:
            """Return the fit with its sandwich, and the number of distinct times."""
            training = Training.encode(rows, columns, self.spline, time_range)
            fitted = training.fit(self.settings, threads)
            fitted = training.with_sandwich(fitted, threads, with_bias=calibrated)
            return fitted, len(training.periods.times)

        fitted, time_count = fit_to(rows)
        if not calibrated:
            return fitted
        earlier, later = split_times(rows, columns, max(int(CALIBRATION_SHARE * time_count), 1))
        earlier_fit, _ = fit_to(earlier)
        return replace(fitted, critical_values=earlier_fit.calibrate(later))

    def _warn(self) -> None:
        warn_about(self.fitted.solution, self.settings)


def warn_about(solution: Solution, settings: SolverSettings) -> None:
    """Warn if MBI did not converge, or the individual term collapsed."""
    if not solution.converged:
        message = f"MBI did not converge in {settings.max_iter} iterations. Raise max_iter or tol."
        warn(message, ConvergenceWarning)
    if solution.collapsed:
        message = (
            f"All individual factors collapsed to zero at penalty {settings.penalty:g}, so "
            "members of a subgroup share one forecast. Lower the penalty."
        )
        warn(message, CollapseWarning)
