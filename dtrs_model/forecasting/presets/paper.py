"""The `paper` preset: raw units in the published model, set up as in its section 6."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.tables import streamed
from dtrs_model.common.workers import Effort, Progress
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
from dtrs_model.tensor.contest import TUNED, Contest
from dtrs_model.tensor.dtrs import warn_about
from dtrs_model.tensor.fitted import FittedDTRS
from dtrs_model.tensor.request import factored
from dtrs_model.tensor.training import Training
from dtrs_model.uncertainty.correlation import SUBGROUPS, ErrorCorrelation, RowGroups
from dtrs_model.uncertainty.levels import SPREAD_LEVEL, bound_names, quantile_name, spread_of

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)


@stored("paper", "correlation", fit="dtrs")
@dataclass(frozen=True)
class Paper(Model):
    dtrs: FittedDTRS
    correlation: ErrorCorrelation | None
    uses_exposure, uses_covariates, never_negative = False, False, False

    @classmethod
    def tune(cls, data: TrainingData, held_out: int) -> Tuning:
        return tune_paper(data.sales, held_out, data.settings.search, data.effort, data.progress)

    @classmethod
    def fit(cls, data: TrainingData, tuning: Tuning) -> "Paper":
        return cls(
            fit_paper(data.sales, tuning, data.settings.horizon, data.effort), tuning.correlation
        )

    def updated(self, data: TrainingData, tuning: Tuning) -> "Paper":
        dtrs = fit_paper(data.sales, tuning, data.settings.horizon, data.effort, self.dtrs)
        return replace(self, dtrs=dtrs)

    def predict(
        self,
        encoding: Encoding,
        plan: pl.DataFrame,
        levels: list[float],
        quantiles: Sequence[float],
    ) -> pl.DataFrame:
        """Errors are normal, so each quantile is a bound of some interval."""
        sides = {share: 100 * abs(2 * share - 1) for share in quantiles}
        answers = self.dtrs.predict(timed(plan, encoding.calendar), [*levels, *sides.values()])
        own = {quantile_name(s): bound_names(level)[s > 0.5] for s, level in sides.items()}
        bounds = (name for level in levels for name in bound_names(level))
        return answers.select("forecast", *bounds, **own).hstack(
            answers["cold_start", "unseen_group"]
        )

    def against(
        self, plan: pl.DataFrame, rows: Rows, other: Ints
    ) -> tuple[Floats, Callable[[float], Floats]]:
        answers = self.dtrs.predict(timed(plan, rows.calendar), [SPREAD_LEVEL])
        error = spread_of(*(answers[name].to_numpy() for name in bound_names(SPREAD_LEVEL)))
        forecast, error = answers["forecast"].to_numpy(), error * (other != np.arange(len(plan)))
        return forecast, lambda score: forecast + score * error

    def factors(self, encoding: Encoding) -> pl.DataFrame:
        return self.dtrs.factors()

    def trends(self, encoding: Encoding, last: int) -> pl.DataFrame:
        dates = encoding.dates(int(self.dtrs.timeline.origin), last)
        return dates.hstack(self.dtrs.trends(timed(dates, encoding.calendar)))

    def seasons(self, encoding: Encoding, origin: int) -> pl.DataFrame:
        """The subgroup term in each coming season, for an average store and promotion."""
        calendar = encoding.calendar
        dates = timed(encoding.dates(origin + 1, origin + calendar.span(YEAR)), calendar)
        firsts = dates.unique("season_", keep="first").sort("season_")
        size = np.ones(len(encoding.mode("product").groups))
        subgroups = self.dtrs.solution.terms[SUBGROUP].factors
        for mode, q in zip(factored(self.dtrs.modes), subgroups, strict=True):
            size *= q[:, 0] if mode.name == "product" else q[mode.group_of].mean()
        shape = self.dtrs.trends(firsts)["subgroup_trend"].to_numpy()
        return season_table(encoding, calendar.season_name, np.outer(size, shape))

    @property
    def objective_history(self) -> tuple[float, ...]:
        return self.dtrs.solution.history


def tune_paper(
    sales: Sales, held_out: int, search: Search, effort: Effort, progress: Progress
) -> Tuning:
    """Choose the rank, penalty and correlation with the least RMSE on the last periods."""
    train, validation = sales.during(sales.dates[:-held_out]), sales.during(sales.dates[-held_out:])
    last, (first, *others) = sales.origin, search.correlations
    training, total = (
        _training(train, last),
        len(search.ranks) * len(search.penalties) + len(others),
    )
    contest: Contest[FittedDTRS] = Contest(
        lambda settings, start: training.fit(settings, effort.threads, start),
        _coded(validation),
        lambda done: progress(done, total),
    )
    for rank in search.ranks:
        contest.walk(SolverSettings(rank, correlation=first, seed=effort.seed), search.penalties)
    leader = contest.winner
    for correlation in others:
        contest.attempt(replace(leader.settings, correlation=correlation), leader)
    found = (None, contest.winner, _correlation(contest.winner, contest.rows, sales.calendar))
    return Tuning("paper", tuple(contest.trials), contest.chosen, sales.calendar, last, *found)


def fit_paper(
    sales: Sales, tuning: Tuning, horizon: int, effort: Effort, start: FittedDTRS | None = None
) -> FittedDTRS:
    settings = SolverSettings(**{name: tuning.choice[name] for name in TUNED}, seed=effort.seed)
    training = _training(sales, sales.origin + horizon)
    fitted = training.fit(settings, effort.threads, start or tuning.fit)
    warn_about(fitted.solution, settings)
    return training.with_sandwich(fitted, effort.threads)


def columns_of(layout: Layout) -> Columns:
    """The roles in rows that are `timed`."""
    return Columns(layout.modes, time="period_", time_group="season_")


def timed(rows: Frame, calendar: Calendar) -> Frame:
    return rows.with_columns(period_=calendar.numbers(), season_=calendar.seasons())


def _coded(sales: Sales) -> pl.DataFrame:
    """Return `timed` rows, with their text as codes in a quarter of the memory."""
    names = dict.fromkeys([*sales.layout.ids, *sales.layout.labels])
    codes = {name: compacted(sales.counts(name)[name]).dtype for name in names}
    rows = sales.rows.select(*(pl.col(n).cast(kind) for n, kind in codes.items()), "date", "units")
    return streamed(timed(rows, sales.calendar))


def _correlation(fitted: FittedDTRS, rows: pl.DataFrame, calendar: Calendar) -> ErrorCorrelation:
    answers = fitted.predict(rows, [])
    names = {name: name for name in (*SUBGROUPS, *SUBGROUPS.values()) if name in rows.columns}
    codes = {
        n: numbered_ids(compacted(rows[c]))[1] for n, c in (names | {"period": "period_"}).items()
    }
    groups = RowGroups(codes, answers["cold_start"].to_numpy())
    spreads = np.full(len(rows), np.sqrt(fitted.solution.mean_squared_error))
    errors = (rows["units"] - answers["forecast"]).to_numpy()
    return ErrorCorrelation.of(groups, errors, spreads, calendar)


def _training(sales: Sales, last: int) -> Training:
    span = (sales.calendar.number(sales.dates[0]), last)
    return Training.encode(
        timed(sales.rows, sales.calendar), columns_of(sales.layout), Spline(), span
    )
