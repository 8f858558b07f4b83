"""The `paper` preset: raw units in the published model, set up as in its section 6."""

from dataclasses import asdict
from typing import Any

import numpy as np
import polars as pl

from dtrs_model.estimator.columns import Columns
from dtrs_model.estimator.dtrs import warn_about
from dtrs_model.estimator.fitted import FittedDTRS, Training
from dtrs_model.forecasting.search import Search
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.calendar import MONTH_NUMBER
from dtrs_model.panel.layout import Layout
from dtrs_model.solver.fit import SolverSettings
from dtrs_model.solver.splines import Spline
from dtrs_model.workers import Progress

TUNED = ("rank", "penalty", "correlation")


def tune_paper(
    train: pl.DataFrame,
    validation: pl.DataFrame,
    layout: Layout,
    search: Search,
    seed: int,
    threads: int,
    progress: Progress,
) -> Tuning:
    """Choose the rank, penalty and correlation with the least RMSE on `validation`."""
    last = validation.select(MONTH_NUMBER.max()).item()
    training, rows = _training(train, layout, last), _timed(validation)
    first, *others = search.correlations
    total = len(search.ranks) * len(search.penalties) + len(others)
    trials: list[dict[str, Any]] = []

    def attempt(rank: int, penalty: float, correlation: Any) -> None:
        fitted = training.fit(SolverSettings(rank, float(penalty), correlation, seed=seed), threads)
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


def fit_paper(
    sales: pl.DataFrame, layout: Layout, tuning: Tuning, horizon: int, seed: int, threads: int
) -> FittedDTRS:
    settings = SolverSettings(**{name: tuning.choice[name] for name in TUNED}, seed=seed)
    last = sales.select(MONTH_NUMBER.max()).item() + horizon
    fitted = _training(sales, layout, last).fit(settings, threads)
    warn_about(fitted.solution, settings)
    return fitted


def predict_paper(fitted: FittedDTRS, rows: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
    return fitted.predict(_timed(rows), levels).drop("unseen_group")


def _training(sales: pl.DataFrame, layout: Layout, last_month: int) -> Training:
    rows = _timed(sales)
    columns = Columns(layout.modes, time="month", time_group="month_of_year")
    return Training.encode(rows, columns, Spline(), (rows["month"].min(), last_month))


def _timed(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.with_columns(month=MONTH_NUMBER, month_of_year=pl.col("date").dt.month())
