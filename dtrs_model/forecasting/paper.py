"""The `paper` preset: raw units in the published model, set up as in its section 6."""

from dataclasses import asdict, replace
from typing import Any, TypeVar

import numpy as np
import polars as pl

from dtrs_model.estimator.columns import Columns
from dtrs_model.estimator.dtrs import warn_about
from dtrs_model.estimator.fitted import FittedDTRS
from dtrs_model.estimator.training import Training
from dtrs_model.forecasting.sales import Sales
from dtrs_model.forecasting.search import Search
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.calendar import MONTH_NUMBER, month_number
from dtrs_model.solver.fit import SolverSettings
from dtrs_model.solver.splines import Spline
from dtrs_model.tables import streamed
from dtrs_model.workers import Effort, Progress

TUNED = ("rank", "penalty", "correlation")
# A candidate is first fitted to this tolerance, and dropped if its RMSE is this far above the best.
ROUGH_TOL, DROP_MARGIN = 2e-3, 1.1
Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)


def tune_paper(
    train: Sales, validation: Sales, search: Search, effort: Effort, progress: Progress
) -> Tuning:
    """Choose the rank, penalty and correlation with the least RMSE on `validation`.

    Each rank walks up its penalties, every fit starting from the one before. A walk down would
    not do, since a component that has collapsed never comes back.
    """
    last = month_number(validation.months[-1])
    training, rows = _training(train, last), streamed(_timed(validation.rows))
    first, *others = search.correlations
    total = len(search.ranks) * len(search.penalties) + len(others)
    trials: list[dict[str, Any]] = []
    best, chosen = None, 0

    def error(fitted: FittedDTRS) -> float:
        errors = fitted.predict(rows, [])["forecast"] - rows["units"]
        return float(np.sqrt(np.mean(errors.to_numpy() ** 2)))

    def attempt(settings: SolverSettings, start: FittedDTRS | None) -> FittedDTRS:
        nonlocal best, chosen
        fitted = training.fit(replace(settings, tol=ROUGH_TOL), effort.threads, start)
        least = trials[chosen]["rmse"] if trials else np.inf
        if not (dropped := (rmse := error(fitted)) > DROP_MARGIN * least):
            fitted = training.fit(settings, effort.threads, fitted)
            rmse = error(fitted)
        if best is None or rmse < least:
            best, chosen = fitted, len(trials)
        outcome = {
            "rmse": rmse,
            "dropped": bool(dropped),
            "converged": fitted.solution.converged and not dropped,
            "collapsed": fitted.solution.collapsed,
        }
        trials.append({name: asdict(settings)[name] for name in TUNED} | outcome)
        progress(len(trials), total)
        return fitted

    for rank in search.ranks:
        previous = None
        for penalty in sorted(map(float, search.penalties)):
            previous = attempt(SolverSettings(rank, penalty, first, seed=effort.seed), previous)
    leader = best
    assert leader is not None
    for correlation in others:
        attempt(replace(leader.settings, correlation=correlation), leader)
    return Tuning("paper", tuple(trials), chosen, last, fit=best)


def fit_paper(
    sales: Sales, tuning: Tuning, horizon: int, effort: Effort, start: FittedDTRS | None = None
) -> FittedDTRS:
    settings = SolverSettings(**{name: tuning.choice[name] for name in TUNED}, seed=effort.seed)
    training = _training(sales, month_number(sales.months[-1]) + horizon)
    fitted = training.fit(settings, effort.threads, start or tuning.fit)
    warn_about(fitted.solution, settings)
    return training.with_sandwich(fitted, effort.threads)


def predict_paper(fitted: FittedDTRS, rows: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
    return fitted.predict(_timed(rows), levels)


def _training(sales: Sales, last_month: int) -> Training:
    columns = Columns(sales.layout.modes, time="month", time_group="month_of_year")
    span = (month_number(sales.months[0]), last_month)
    return Training.encode(_timed(sales.rows), columns, Spline(), span)


def _timed(rows: Frame) -> Frame:
    return rows.with_columns(month=MONTH_NUMBER, month_of_year=pl.col("date").dt.month())
