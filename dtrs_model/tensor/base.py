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
    DataFrame,
    DataFrameOrQuery,
    Table,
    is_pandas,
    refuse_non_numbers,
    streamed,
    to_lazy,
    to_polars,
    with_results,
)
from dtrs_model.common.workers import thread_pool
from dtrs_model.solver.splines import Spline
from dtrs_model.tensor.columns import Columns
from dtrs_model.tensor.grid_search import Fit, GridSearch
from dtrs_model.tensor.timeline import TimeRange
from dtrs_model.tensor.training import Training
from dtrs_model.uncertainty.levels import check_levels


class Estimator(Parameters, ABC, Generic[Fit]):
    """A tensor model for any number of modes. `settings` is a dataclass with at least a `rank`."""

    settings: Any
    n_jobs: int
    spline = Spline()
    _fitted: Fit | None = None

    def fit(
        self, train: DataFrameOrQuery, columns: Columns, time_range: TimeRange | None = None
    ) -> Self:
        """Fit the model afresh.

        Args:
            train: A pandas or Polars table, with at most one row for each cell and time. A Polars
                `LazyFrame` is read in batches, and only its codes are held. Past some millions of
                rows, those too stay on disk. With implicit feedback each row is an event, rows
                may repeat, and all codes are held.
            columns: The roles of its columns.
            time_range: The first and last time that [0, 1] stands for in the splines of `DTRS`.
                The paper's spans history and horizon. The default is the training times, past
                which the trends continue.

        Returns:
            The model itself.

        Raises:
            InputError: If a column is missing or has blanks, two rows share a cell and a time, a
                member has two subgroups, or `time_range` leaves out a training time.

        Warns:
            ConvergenceWarning: If the solver reached `max_iter`.
            CollapseWarning: If the penalty shrank all individual factors of `DTRS` to zero.

        Example:
            >>> from dtrs_model import DTRS, Simulation, simulate
            >>> data = simulate(Simulation(users=20, items=20))
            >>> DTRS(penalty=1.0).fit(data.train, data.columns, time_range=(0, 1))
            DTRS(penalty=1.0)
        """
        with thread_pool(self.n_jobs) as threads:
            self._fitted = self._fit(self._read(train, columns), columns, time_range, threads)
        self._warn()
        return self

    def tune(
        self,
        train: DataFrameOrQuery,
        columns: Columns,
        held_out: int,
        ranks: Iterable[int] = (),
        penalties: Iterable[float] = (),
        time_range: TimeRange | None = None,
    ) -> DataFrame:
        """Choose the rank and penalty with the least RMSE on the last training times.

        The choice becomes the model's settings. Call `fit` afterwards to use it. With implicit
        feedback, it is that with the highest `ndcg` on first purchases, which replaces `rmse`.

        Args:
            train: The table, as in `fit`.
            columns: The roles of its columns.
            held_out: How many of the last distinct times to validate on.
            ranks: The ranks to try. With none, the rank stays as it is.
            penalties: The penalties to try, likewise. `BPTF` has none, and ignores them.
            time_range: As in `fit`.

        Returns:
            A row for each candidate, with its settings, its validation `rmse`, and whether it was
            `chosen`. One is `dropped` if a rough fit left it far behind the best. The table is
            pandas if `train` is, and else Polars.

        Raises:
            InputError: If `held_out` leaves no time on one side, or as in `fit`.

        Example:
            >>> from dtrs_model import DTRS, Simulation, simulate
            >>> data = simulate(Simulation(users=20, items=20))
            >>> model = DTRS(penalty=1.0)
            >>> candidates = model.tune(data.train, data.columns, held_out=2, ranks=[1, 3])
            >>> candidates.select("rank", "chosen").rows()
            [(1, False), (3, True)]
        """
        earlier, later = split_times(self._read(train, columns), columns, held_out)
        ranks = list(ranks) or [self.settings.rank]
        with thread_pool(self.n_jobs) as threads:
            self.settings, table = self._search(
                earlier, later, columns, ranks, list(penalties), time_range, threads
            )
        return table.to_pandas() if is_pandas(train) else table

    def predict(self, rows: Table, levels: Iterable[float] = ()) -> Table:
        """Forecast rows at any times, for known or new members.

        Args:
            rows: A pandas or Polars table with the ids, the time and any time subgroup. A new
                member also needs its subgroup's label.
            levels: Interval coverages in percent, such as `[80, 95]`.

        Returns:
            `rows` with `forecast`, with `lower_80`, `upper_80` and so on, and with two flags.
            `cold_start` marks a row with a new member, which has no factors of its own.
            `unseen_group` marks one with a new subgroup, for which its mode's mean stands in.

        Raises:
            InputError: If the model is not fitted, an id or time is missing, or a level is no
                percentage.

        Example:
            >>> from dtrs_model import DTRS, Simulation, simulate
            >>> data = simulate(Simulation(users=20, items=20, new_items=0.25))
            >>> model = DTRS(penalty=1.0).fit(data.train, data.columns)
            >>> forecasts = model.predict(data.test, levels=[95])
            >>> forecasts.columns[-5:]
            ['forecast', 'lower_95', 'upper_95', 'cold_start', 'unseen_group']
            >>> forecasts.filter("cold_start")["item"].n_unique()
            5
        """
        columns = self.fitted.columns
        required = [*columns.keys, *filter(None, [columns.time_group])]
        with thread_pool(self.n_jobs):
            table = to_polars(rows, required, columns.labels)
            return with_results(rows, self.fitted.predict(table, check_levels(levels)))

    @property
    def fitted(self) -> Fit:
        """The insides of the fit, which may change between releases.

        Raises:
            InputError: If the model is not fitted.

        Example:
            >>> from dtrs_model import DTRS, Simulation, simulate
            >>> data = simulate(Simulation(users=20, items=20))
            >>> model = DTRS(penalty=1.0).fit(data.train, data.columns)
            >>> [mode.name for mode in model.fitted.modes]
            ['user', 'context', 'item']
        """
        if self._fitted is None:
            raise InputError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._fitted

    @abstractmethod
    def _solve(self, training: Training, settings: Any, threads: int, start: Fit | None) -> Fit:
        """Fit for point forecasts alone, from a `start` on the same rows if there is one."""

    def _fit(
        self, rows: pl.LazyFrame, columns: Columns, time_range: TimeRange | None, threads: int
    ) -> Fit:
        """Fit for point forecasts and intervals."""
        training = Training.encode(rows, columns, self.spline, time_range)
        return self._solve(training, self.settings, threads, None)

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
        """Return the settings that do best on the `later` rows, and the table of `tune`."""
        refuse_non_numbers(later, columns.target)
        training = Training.encode(earlier, columns, self.spline, time_range)
        search = GridSearch(
            lambda settings, start: self._solve(training, settings, threads, start), later
        )
        for rank in ranks:
            search.try_penalties(replace(self.settings, rank=rank), penalties)
        return search.best.settings, search.table()

    def _read(self, train: DataFrameOrQuery, columns: Columns) -> pl.LazyFrame:
        return to_lazy(train, [*columns.keys, *columns.labels, columns.target])

    def _warn(self) -> None:
        """Warn of anything amiss in the fit."""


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
