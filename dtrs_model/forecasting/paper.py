"""The `paper` preset: raw units in the published model, set up as in its section 6."""

from dataclasses import asdict
from typing import Any, TypeVar

import numpy as np
import polars as pl

from dtrs_model.estimator.columns import Columns
from dtrs_model.estimator.dtrs import warn_about
from dtrs_model.estimator.fitted import FittedDTRS, Training
from dtrs_model.forecasting.sales import Sales
from dtrs_model.forecasting.search import Search
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.calendar import MONTH_NUMBER, month_number
from dtrs_model.solver.fit import SolverSettings
from dtrs_model.solver.splines import Spline
from dtrs_model.tables import streamed
from dtrs_model.workers import Effort, Progress

TUNED = ("rank", "penalty", "correlation")
Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)


def tune_paper(
    train: Sales, validation: Sales, search: Search, effort: Effort, progress: Progress
) -> Tuning:
    """Choose the rank, penalty and correlation with the least RMSE on `validation`."""
    last = month_number(validation.months[-1])
    training, rows = _training(train, last), streamed(_timed(validation.rows))
    first, *others = search.correlations
    total = len(search.ranks) * len(search.penalties) + len(others)
    trials: list[dict[str, Any]] = []

    def attempt(rank: int, penalty: float, correlation: Any) -> None:
        fitted = training.fit(
            SolverSettings(rank, float(penalty), correlation, seed=effort.seed), effort.threads
        )
        errors = fitted.predict(rows, [])["forecast"] - rows["units"]
        outcome = {
            "rmse": float(np.sqrt(np.mean(errors.to_numpy() ** 2))),
            "converged": fitted.solution.converged,
            "collapsed": fitted.solution.collapsed,
        }
        trials.append({name: asdict(fitted.settings)[name] for name in TUNED} | outcome)
        progress(len(trials), total)

    def best() -> int:
        return min(range(len(trials)), key=lambda n: trials[n]["rmse"])

    for rank in search.ranks:
        for penalty in search.penalties:
            attempt(rank, penalty, first)
    leader = trials[best()]
    for correlation in others:
        attempt(leader["rank"], leader["penalty"], correlation)
    return Tuning("paper", tuple(trials), best(), last)


def fit_paper(sales: Sales, tuning: Tuning, horizon: int, effort: Effort) -> FittedDTRS:
    settings = SolverSettings(**{name: tuning.choice[name] for name in TUNED}, seed=effort.seed)
    training = _training(sales, month_number(sales.months[-1]) + horizon)
    fitted = training.fit(settings, effort.threads)
    warn_about(fitted.solution, settings)
    return fitted


def predict_paper(fitted: FittedDTRS, rows: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
    return fitted.predict(_timed(rows), levels).drop("unseen_group")


def _training(sales: Sales, last_month: int) -> Training:
    columns = Columns(sales.layout.modes, time="month", time_group="month_of_year")
    span = (month_number(sales.months[0]), last_month)
    return Training.encode(_timed(sales.rows), columns, Spline(), span)


def _timed(rows: Frame) -> Frame:
    return rows.with_columns(month=MONTH_NUMBER, month_of_year=pl.col("date").dt.month())
