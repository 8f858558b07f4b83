"""The `paper` preset: raw units in the published model, set up as in its section 6."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.tables import streamed
from dtrs_model.common.workers import Progress, Runtime
from dtrs_model.features.encoding import Encoding
from dtrs_model.forecasting.presets.model import Model, season_table
from dtrs_model.forecasting.search import Search
from dtrs_model.forecasting.training import TrainingData
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.calendar import YEAR, Calendar
from dtrs_model.panel.history import Rows
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.modes import compacted, numbered_ids
from dtrs_model.panel.sales import Sales
from dtrs_model.solver.fit import SolverSettings
from dtrs_model.solver.splines import Spline
from dtrs_model.solver.terms import SUBGROUP
from dtrs_model.storage.schema import stored
from dtrs_model.tensor.columns import Columns
from dtrs_model.tensor.dtrs import warn_about
from dtrs_model.tensor.fitted import FittedDTRS
from dtrs_model.tensor.grid_search import TUNED, GridSearch
from dtrs_model.tensor.request import factored_modes
from dtrs_model.tensor.training import Training
from dtrs_model.uncertainty.correlation import SUBGROUPS, ErrorCorrelation, RowGroups
from dtrs_model.uncertainty.levels import STD_LEVEL, bound_names, quantile_name, std_from_bounds

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)


@stored("paper", "correlation", fit="dtrs")
@dataclass(frozen=True)
class Paper(Model):
    """`DTRS` on the modes store, product and promotion, with the season as its time subgroup."""

    dtrs: FittedDTRS
    correlation: ErrorCorrelation | None
    uses_exposure = False
    uses_covariates = False
    never_negative = False

    @classmethod
    def tune(cls, data: TrainingData, held_out: int) -> Tuning:
        return tune_paper(data.sales, held_out, data.settings.search, data.runtime, data.progress)

    @classmethod
    def fit(cls, data: TrainingData, tuning: Tuning) -> "Paper":
        dtrs = fit_paper(data.sales, tuning, data.settings.horizon, data.runtime)
        return cls(dtrs, tuning.correlation)

    def updated(self, data: TrainingData, tuning: Tuning) -> "Paper":
        dtrs = fit_paper(data.sales, tuning, data.settings.horizon, data.runtime, self.dtrs)
        return replace(self, dtrs=dtrs)

    def predict(
        self,
        encoding: Encoding,
        plan: pl.DataFrame,
        levels: list[float],
        quantiles: Sequence[float],
    ) -> pl.DataFrame:
        """Errors are normal, so the quantile at p is a bound of the interval at |2p - 1|."""
        level_of = {share: 100 * abs(2 * share - 1) for share in quantiles}
        forecasts = self.dtrs.predict(
            with_time_columns(plan, encoding.calendar), [*levels, *level_of.values()]
        )
        bounds = [name for level in levels for name in bound_names(level)]
        quantile_columns = {}
        for share, level in level_of.items():
            lower, upper = bound_names(level)
            quantile_columns[quantile_name(share)] = upper if share > 0.5 else lower
        flags = forecasts["cold_start", "unseen_group"]
        return forecasts.select("forecast", *bounds, **quantile_columns).hstack(flags)

    def against(
        self, plan: pl.DataFrame, rows: Rows, other: Ints
    ) -> tuple[Floats, Callable[[float], Floats]]:
        """A contrast has the row's own standard error, and none where a row meets itself."""
        forecasts = self.dtrs.predict(with_time_columns(plan, rows.calendar), [STD_LEVEL])
        forecast = forecasts["forecast"].to_numpy()
        sd = std_from_bounds(*(forecasts[name].to_numpy() for name in bound_names(STD_LEVEL)))
        standard_error = np.where(other == np.arange(len(plan)), 0, sd)
        return forecast, lambda z: forecast + z * standard_error

    def factors(self, encoding: Encoding) -> pl.DataFrame:
        return self.dtrs.factors()

    def trends(self, encoding: Encoding, last: int) -> pl.DataFrame:
        dates = encoding.dates(int(self.dtrs.timeline.origin), last)
        return dates.hstack(self.dtrs.trends(with_time_columns(dates, encoding.calendar)))

    def seasons(self, encoding: Encoding, origin: int) -> pl.DataFrame:
        """The subgroup term in each coming season, for an average store and promotion."""
        calendar = encoding.calendar
        dates = with_time_columns(
            encoding.dates(origin + 1, origin + calendar.span(YEAR)), calendar
        )
        first_of_each_season = dates.unique("season_", keep="first").sort("season_")
        g = self.dtrs.trends(first_of_each_season)["subgroup_trend"].to_numpy()
        # Each category's q, times the mean q of the other modes.
        loadings = np.ones(len(encoding.mode("product").groups))
        subgroup_factors = self.dtrs.solution.terms[SUBGROUP].factors
        for mode, q in zip(factored_modes(self.dtrs.modes), subgroup_factors, strict=True):
            loadings *= q[:, 0] if mode.name == "product" else q[mode.group_of].mean()
        return season_table(encoding, calendar.season_name, np.outer(loadings, g))

    @property
    def objective_history(self) -> tuple[float, ...]:
        return self.dtrs.solution.history


def tune_paper(
    sales: Sales, held_out: int, search: Search, runtime: Runtime, progress: Progress
) -> Tuning:
    """Choose the rank, penalty and correlation with the least RMSE on the last periods."""
    training = _training(sales.during(sales.dates[:-held_out]), sales.origin)
    validation = _compact_rows(sales.during(sales.dates[-held_out:]))
    first_correlation, *other_correlations = search.correlations
    total = len(search.ranks) * len(search.penalties) + len(other_correlations)
    grid: GridSearch[FittedDTRS] = GridSearch(
        lambda settings, start: training.fit(settings, runtime.threads, start),
        validation,
        lambda done: progress(done, total),
    )
    for rank in search.ranks:
        settings = SolverSettings(rank, correlation=first_correlation, seed=runtime.seed)
        grid.try_penalties(settings, search.penalties)
    best_so_far = grid.best
    for correlation in other_correlations:
        grid.try_settings(replace(best_so_far.settings, correlation=correlation), best_so_far)
    return Tuning(
        "paper",
        tuple(grid.candidates),
        grid.chosen,
        sales.calendar,
        sales.origin,
        fit=grid.best,
        correlation=_error_correlation(grid.best, validation, sales.calendar),
    )


def fit_paper(
    sales: Sales, tuning: Tuning, horizon: int, runtime: Runtime, start: FittedDTRS | None = None
) -> FittedDTRS:
    """Fit all the sales with the settings that tuning chose, from `start` or else from its fit."""
    settings = SolverSettings(**{name: tuning.choice[name] for name in TUNED}, seed=runtime.seed)
    training = _training(sales, sales.origin + horizon)
    fitted = training.fit(settings, runtime.threads, start or tuning.fit)
    warn_about(fitted.solution, settings)
    return training.with_sandwich(fitted, runtime.threads)


def columns_of(layout: Layout) -> Columns:
    """Return the roles of the columns in rows that went through `with_time_columns`."""
    return Columns(layout.modes, time="period_", time_group="season_")


def with_time_columns(rows: Frame, calendar: Calendar) -> Frame:
    """Add the model's time, the number of the period, and its time subgroup, the season."""
    return rows.with_columns(period_=calendar.numbers(), season_=calendar.seasons())


def _compact_rows(sales: Sales) -> pl.DataFrame:
    """Collect the rows with their time columns, and with text as codes to save memory."""
    names = dict.fromkeys([*sales.layout.ids, *sales.layout.labels])
    as_codes = [pl.col(name).cast(compacted(sales.counts(name)[name]).dtype) for name in names]
    return streamed(
        with_time_columns(sales.rows.select(*as_codes, "date", "units"), sales.calendar)
    )


def _error_correlation(
    fitted: FittedDTRS, rows: pl.DataFrame, calendar: Calendar
) -> ErrorCorrelation:
    """Estimate how the errors of different validation `rows` go together, for bounds on totals."""
    forecasts = fitted.predict(rows, [])
    columns = {name: name for name in (*SUBGROUPS, *SUBGROUPS.values()) if name in rows.columns}
    columns["period"] = "period_"
    codes = {name: numbered_ids(compacted(rows[column]))[1] for name, column in columns.items()}
    groups = RowGroups(codes, forecasts["cold_start"].to_numpy())
    sd = np.full(len(rows), np.sqrt(fitted.solution.mean_squared_error))
    errors = (rows["units"] - forecasts["forecast"]).to_numpy()
    return ErrorCorrelation.of(groups, errors, sd, calendar)


def _training(sales: Sales, last_period: int) -> Training:
    """Encode the sales, with the splines' [0, 1] from their first period to `last_period`."""
    time_range = (sales.calendar.number(sales.dates[0]), last_period)
    rows = with_time_columns(sales.rows, sales.calendar)
    return Training.encode(rows, columns_of(sales.layout), Spline(), time_range)
