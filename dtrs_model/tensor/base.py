"""What DTRS and its competitors share: tables in and out, and tuning on the last times."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any, Generic, Self

import polars as pl

from dtrs_model.common.errors import InputError
from dtrs_model.common.parameters import Parameters
from dtrs_model.common.tables import (
    Table,
    is_pandas,
    refuse_non_numbers,
    streamed,
    to_lazy,
    to_polars,
    with_results,
)
from dtrs_model.common.workers import own_threads
from dtrs_model.solver.splines import Spline
from dtrs_model.tensor.columns import Columns
from dtrs_model.tensor.contest import Contest, Fit
from dtrs_model.tensor.training import Training
from dtrs_model.uncertainty.levels import check_levels

TimeRange = tuple[Any, Any] | None


class Estimator(Parameters, ABC, Generic[Fit]):
    """A tensor model for any number of modes. `settings` is a dataclass with at least a `rank`."""

    settings: Any
    n_jobs: int
    spline = Spline()
    _fitted: Fit | None = None

    def fit(self, train: Any, columns: Columns, time_range: TimeRange = None) -> Self:
        """Fit afresh to a pandas or Polars table with one row per cell and time.

        A Polars `LazyFrame` is read in batches, and only its codes are held. Past some millions of
        rows, those too stay on disk.

        `time_range` is the first and last time that [0, 1] stands for in the splines of `DTRS`.
        The paper's spans history and horizon. The default is the training times, past which the
        trends continue.
        """
        with own_threads(self.n_jobs) as threads:
            self._fitted = self._fit(_read(train, columns), columns, time_range, threads)
        self._warn()
        return self

    def tune(
        self,
        train: Any,
        columns: Columns,
        held_out: int,
        ranks: Iterable[int] = (),
        penalties: Iterable[float] = (),
        time_range: TimeRange = None,
    ) -> Any:
        """Take the rank and penalty with the least RMSE on the last `held_out` training times.

        Without candidates, a setting stays as it is. `fit` then uses the choice.

        Returns:
            The trials, as a table.
        """
        earlier, later = split_times(_read(train, columns), columns, held_out)
        refuse_non_numbers(later, columns.target)
        with own_threads(self.n_jobs) as threads:
            training = Training.encode(earlier, columns, self.spline, time_range)
            contest = Contest(
                lambda settings, start: self._solve(training, settings, threads, start), later
            )
            grid = list(penalties)
            for rank in list(ranks) or [self.settings.rank]:
                contest.walk(replace(self.settings, rank=rank), grid)
        self.settings = contest.winner.settings
        table = contest.table()
        return table.to_pandas() if is_pandas(train) else table

    def predict(self, rows: Table, levels: Iterable[float] = ()) -> Table:
        """Return `rows` with `forecast`, and `lower_<level>` and `upper_<level>` for each level.

        Two flags come too. `cold_start`: some member is new, so only its subgroup can speak.
        `unseen_group`: some subgroup is new as well, and the mean of its mode stands in.
        """
        columns = self.fitted.columns
        required = [*columns.keys, *filter(None, [columns.time_group])]
        with own_threads(self.n_jobs):
            table = to_polars(rows, required, columns.labels)
            return with_results(rows, self.fitted.predict(table, check_levels(levels)))

    @abstractmethod
    def _solve(self, training: Training, settings: Any, threads: int, start: Fit | None) -> Fit:
        """Fit for forecasts alone, from a `start` on the same rows if there is one."""

    def _fit(self, rows: pl.LazyFrame, columns: Columns, span: TimeRange, threads: int) -> Fit:
        training = Training.encode(rows, columns, self.spline, span)
        return self._solve(training, self.settings, threads, None)

    def _warn(self) -> None:
        """Warn of anything amiss in the fit."""

    @property
    def fitted(self) -> Fit:
        """The insides of the fit, which may change between releases."""
        if self._fitted is None:
            raise InputError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._fitted


def split_times(
    rows: pl.LazyFrame, columns: Columns, held_out: int
) -> tuple[pl.LazyFrame, pl.DataFrame]:
    """Return the rows before the last `held_out` times, and the rows of those times."""
    times = streamed(rows.select(columns.time).drop_nulls().unique()).to_series().sort()
    if not (isinstance(held_out, Integral) and 0 < held_out < len(times)):
        raise InputError(
            f"{held_out} of {len(times)} training time(s) cannot be held out. At least one must "
            "lie on each side."
        )
    later = (pl.col(columns.time) >= times[-held_out]).fill_null(False)
    return rows.filter(~later), streamed(rows.filter(later))


def _read(train: Any, columns: Columns) -> pl.LazyFrame:
    return to_lazy(train, [*columns.keys, *columns.labels, columns.target])
