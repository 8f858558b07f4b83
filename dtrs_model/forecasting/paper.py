"""The `paper` preset: raw units in the published model, set up as in its section 6."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import polars as pl

from dtrs_model.common.tables import as_text, streamed
from dtrs_model.common.workers import Effort, Progress
from dtrs_model.estimator.columns import Columns
from dtrs_model.estimator.contest import TUNED, Contest
from dtrs_model.estimator.dtrs import warn_about
from dtrs_model.estimator.fitted import FittedDTRS
from dtrs_model.estimator.training import Training
from dtrs_model.forecasting.sales import Sales
from dtrs_model.forecasting.search import Search
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.calendar import MONTH_NUMBER, month_number
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.links import SUBGROUPS, Crowd, Links
from dtrs_model.panel.modes import numbered_ids
from dtrs_model.solver.fit import SolverSettings
from dtrs_model.solver.splines import Spline

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)


def tune_paper(
    train: Sales, validation: Sales, search: Search, effort: Effort, progress: Progress
) -> Tuning:
    """Choose the rank, penalty and correlation with the least RMSE on `validation`."""
    last, (first, *others) = month_number(validation.months[-1]), search.correlations
    training, total = (
        _training(train, last),
        len(search.ranks) * len(search.penalties) + len(others),
    )
    contest: Contest[FittedDTRS] = Contest(
        lambda settings, start: training.fit(settings, effort.threads, start),
        streamed(timed(validation.rows)),
        lambda done: progress(done, total),
    )
    for rank in search.ranks:
        contest.walk(SolverSettings(rank, correlation=first, seed=effort.seed), search.penalties)
    leader = contest.winner
    for correlation in others:
        contest.attempt(replace(leader.settings, correlation=correlation), leader)
    best, links = contest.winner, _links(contest.winner, contest.rows)
    return Tuning("paper", tuple(contest.trials), contest.chosen, last, fit=best, links=links)


def fit_paper(
    sales: Sales, tuning: Tuning, horizon: int, effort: Effort, start: FittedDTRS | None = None
) -> FittedDTRS:
    settings = SolverSettings(**{name: tuning.choice[name] for name in TUNED}, seed=effort.seed)
    training = _training(sales, month_number(sales.months[-1]) + horizon)
    fitted = training.fit(settings, effort.threads, start or tuning.fit)
    warn_about(fitted.solution, settings)
    return training.with_sandwich(fitted, effort.threads)


def predict_paper(fitted: FittedDTRS, rows: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
    return fitted.predict(timed(rows), levels)


def columns_of(layout: Layout) -> Columns:
    """The roles in rows that are `timed`."""
    return Columns(layout.modes, time="month", time_group="month_of_year")


def timed(rows: Frame) -> Frame:
    return rows.with_columns(month=MONTH_NUMBER, month_of_year=pl.col("date").dt.month())


def _links(fitted: FittedDTRS, rows: pl.DataFrame) -> Links:
    answers = fitted.predict(rows, [])
    names = [name for name in ("month", *SUBGROUPS, *SUBGROUPS.values()) if name in rows.columns]
    crowd = Crowd(
        {n: numbered_ids(as_text(rows[n]))[1] for n in names}, answers["cold_start"].to_numpy()
    )
    spreads = np.full(len(rows), np.sqrt(fitted.solution.mean_squared_error))
    return Links.of(crowd, (rows["units"] - answers["forecast"]).to_numpy(), spreads)


def _training(sales: Sales, last_month: int) -> Training:
    span = (month_number(sales.months[0]), last_month)
    return Training.encode(timed(sales.rows), columns_of(sales.layout), Spline(), span)
