"""The Dynamic Tensor Recommender System of Zhang, Bi, Tang and Qu (2021)."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal, Self

import polars as pl

from dtrs_model.common.errors import (
    CollapseWarning,
    ConvergenceWarning,
    InputError,
    refuse_unless_whole,
)
from dtrs_model.common.tables import DataFrameOrQuery, Table, is_pandas, to_polars, with_results
from dtrs_model.common.warn import warn
from dtrs_model.common.workers import thread_pool
from dtrs_model.solver.covariance import Correlation, WorkingCovariance
from dtrs_model.solver.fit import Solution, SolverSettings
from dtrs_model.solver.implicit import CONFIDENCE, ImplicitSettings
from dtrs_model.solver.splines import Spline
from dtrs_model.storage.archive import load_state, save_state
from dtrs_model.tensor.base import Estimator, split_times
from dtrs_model.tensor.columns import Columns
from dtrs_model.tensor.fitted import FittedDTRS
from dtrs_model.tensor.implicit import FittedImplicit, read_events, search_by_ndcg
from dtrs_model.tensor.timeline import TimeRange
from dtrs_model.tensor.training import Training

# Calibrated intervals go by the errors on this last share of the training times. More would give
# more errors, but from a fit that is less like the real one.
CALIBRATION_SHARE = 1 / 4


class DTRS(Estimator[Any]):
    """The Dynamic Tensor Recommender System of Zhang, Bi, Tang and Qu (2021), for any modes.

    A cell has one member from each of d modes, such as a store, a product and a promotion. Its
    value at time t follows the paper's equation (1):

        y(t) = sum_j h_j(t) p1_j ... pd_j  +  g(t) q1 ... qd  +  error

    Each member has r individual factors p, and each subgroup one factor q. The trends h_j are
    splines, and g is a spline for each time subgroup. A new member has p = 0, so it is forecast
    from its subgroup. The fit is by maximum block improvement (MBI).

    With `feedback="implicit"` the rows are events, such as purchases, and the model ranks: see
    `recommend`. Each event is a 1, and every cell at every time is a weak 0. A member's factors
    are then drawn toward its subgroup's, which a new member gets. Trends are flat past the data.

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
        feedback: `explicit` fits the target's values. `implicit` fits which cells have events. It
            needs no target, and leaves out rows whose target is not above zero. Its `penalty` is
            relative to the size of the table.
        confidence: With implicit feedback, the weight of an event against an absent pair's.
        half_life: With implicit feedback, the time in which an event loses half its weight: in
            days if times are dates. By default events do not fade.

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
        *,
        feedback: Literal["explicit", "implicit"] = "explicit",
        confidence: float = CONFIDENCE,
        half_life: float | None = None,
    ) -> None:
        if intervals not in ("paper", "calibrated"):
            raise InputError(f"intervals is {intervals!r}; use 'paper' or 'calibrated'.")
        if feedback not in ("explicit", "implicit"):
            raise InputError(f"feedback is {feedback!r}; use 'explicit' or 'implicit'.")
        shared = (rank, penalty, correlation, max_iter, tol, seed)
        if feedback == "implicit":
            if correlation != "independence" or intervals != "paper":
                raise InputError("Implicit feedback has no correlation or intervals. Drop them.")
            self.settings = ImplicitSettings(*shared, confidence, half_life)
        else:
            if confidence != CONFIDENCE or half_life is not None:
                raise InputError('confidence and half_life need feedback="implicit".')
            self.settings = SolverSettings(*shared)
        self.feedback = feedback
        self.confidence = confidence
        self.half_life = half_life
        self.spline = spline or Spline()
        self.intervals = intervals
        self.n_jobs = n_jobs

    def recommend(
        self, queries: Table, mode: str = "item", top: int = 10, exclude_seen: bool = True
    ) -> Table:
        """Rank the members of one mode for each query. It needs `feedback="implicit"`.

        Args:
            queries: A pandas or Polars table with the ids of the other modes. A new member gets
                its subgroup's answer if its label is given, and else that of a typical member. It
                may have the time, with any time subgroup. Without, it asks about the latest time.
            mode: The id column whose members are ranked.
            top: How many to list for each query.
            exclude_seen: Whether to leave out what has had an event with the query. Contexts do
                not count, so an item that a user bought on a weekday is also seen at the weekend.

        Returns:
            For each distinct query in turn: its ids, `rank`, the ranked member, and its `score`,
            followed by any time, and `cold_start` for a query with a new member. A score is near
            1 for a likely event and near 0 for an unlikely one, but it is no probability. Of
            equal scores, the id that sorts first as text ranks higher.

        Raises:
            InputError: If the model is not fitted to implicit feedback, it has no such mode, or a
                query lacks an id.

        Example:
            >>> import polars as pl
            >>> from dtrs_model import DTRS, Columns
            >>> baskets = {"ann": "gin lime", "bo": "gin lime tonic", "cy": "gin lime tonic"}
            >>> baskets |= {"di": "tea milk", "ed": "tea milk", "flo": "tea milk"}
            >>> events = pl.DataFrame(
            ...     {"user": user, "item": item, "day": 1}
            ...     for user, items in baskets.items()
            ...     for item in items.split()
            ... )
            >>> columns = Columns({"user": None, "item": None}, time="day")
            >>> model = DTRS(rank=2, feedback="implicit").fit(events, columns)
            >>> model.recommend(pl.DataFrame({"user": ["ann"]}), top=1)["item"].to_list()
            ['tonic']
        """
        if self.feedback != "implicit":
            raise InputError(
                'recommend needs DTRS(feedback="implicit"). To rank by the target, sort the '
                "forecasts of predict."
            )
        refuse_unless_whole("top", top, 1)
        columns = self.fitted.columns
        if mode not in columns.modes:
            raise InputError(f"mode is {mode!r}; use one of {list(columns.modes)}.")
        others = [name for name in columns.modes if name != mode]
        rows = to_polars(queries, others, [columns.time, *columns.labels])
        with thread_pool(self.n_jobs) as threads:
            lists = self.fitted.recommend(rows, mode, top, exclude_seen, threads)
        return lists.to_pandas() if is_pandas(queries) else lists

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
        if self.feedback == "implicit":
            raise InputError("A model of implicit feedback has no working covariance.")
        return self.fitted.solution.covariance

    def factors(self) -> pl.DataFrame:
        """Return each member's individual factors p, and its subgroup's factor q.

        Returns:
            A Polars table with `mode`, `member`, `subgroup`, `factor_1` to `factor_r`, and
            `subgroup_factor`. A mode with a single member has no factors, and is left out.
            With implicit feedback the subgroup's part is within the r factors, which stand alone.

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
            `rows` with `trend_1` to `trend_r` for the h_j, and `subgroup_trend` for g. With
            implicit feedback there is no g, and each h_j averages 1 over the training times.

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
        fitted: Any = load_state(path, "DTRS", (FittedDTRS, FittedImplicit))
        arguments = asdict(fitted.settings)
        if isinstance(fitted, FittedImplicit):
            arguments["feedback"] = "implicit"
        elif fitted.critical_values is not None:
            arguments["intervals"] = "calibrated"
        model = cls(**arguments, spline=fitted.timeline.spline)
        model._fitted = fitted
        return model

    def _solve(
        self, training: Training, settings: SolverSettings, threads: int, start: FittedDTRS | None
    ) -> FittedDTRS:
        return training.fit(settings, threads, start)

    def _fit(
        self, rows: pl.LazyFrame, columns: Columns, time_range: TimeRange | None, threads: int
    ) -> FittedDTRS | FittedImplicit:
        if self.feedback == "implicit":
            return FittedImplicit.fit(
                rows, columns, self.settings, self.spline, time_range, threads
            )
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

    def _search(
        self,
        earlier: pl.LazyFrame,
        later: pl.DataFrame,
        columns: Columns,
        ranks: list[int],
        penalties: list[float],
        time_range: TimeRange | None,
        threads: int,
    ) -> tuple[Any, pl.DataFrame]:
        if self.feedback == "explicit":
            return super()._search(earlier, later, columns, ranks, penalties, time_range, threads)
        fits = (
            FittedImplicit.fit(
                earlier,
                columns,
                replace(self.settings, rank=rank, penalty=penalty),
                self.spline,
                time_range,
                threads,
            )
            for rank in ranks
            for penalty in penalties or [self.settings.penalty]
        )
        return search_by_ndcg(fits, earlier, later, threads)

    def _read(self, train: DataFrameOrQuery, columns: Columns) -> pl.LazyFrame:
        if self.feedback == "implicit":
            return read_events(train, columns)
        return super()._read(train, columns)

    def _warn(self) -> None:
        if self.feedback == "explicit":
            warn_about(self.fitted.solution, self.settings)
        elif not self.converged:
            iterations = self.settings.max_iter
            message = f"The fit did not converge in {iterations} iterations. Raise max_iter or tol."
            warn(message, ConvergenceWarning)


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
