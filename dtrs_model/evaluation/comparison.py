"""The paper's four methods on one split of the sales, as in its section 6."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from dtrs_model.common.tables import batches
from dtrs_model.common.workers import Runtime, ignore_progress
from dtrs_model.forecasting.presets.paper import (
    columns_of,
    fit_paper,
    tune_paper,
    with_time_columns,
)
from dtrs_model.forecasting.search import Competitor, Search
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.sales import Sales
from dtrs_model.solver.covariance import Correlation
from dtrs_model.tensor.competitors.bptf import BPTF
from dtrs_model.tensor.competitors.rem import REM
from dtrs_model.tensor.grid_search import FittedTensor
from dtrs_model.uncertainty.levels import BANDS, bound_names

# The working correlation of each of the two methods that are DTRS.
WORKING_CORRELATIONS: dict[str, Correlation] = {"dtrs_in": "independence", "dtrs_ar": "ar1"}


@dataclass(frozen=True)
class Comparison:
    """What each method made of the test.

    Attributes:
        forecasts: A column for each method, and a row for each test row.
        choices: Each `method` with the `rank` and `penalty` that it chose.
        means: By `method`, `category` and `date`, the mean `units` and `forecast` of a row, in
            the past too. In the test, DTRS also has the means of its rows' bounds.
    """

    forecasts: pl.DataFrame
    choices: pl.DataFrame
    means: pl.DataFrame


def compare_methods(
    methods: Iterable[Competitor],
    past: Sales,
    test: pl.DataFrame,
    search: Search,
    runtime: Runtime,
    tuning: Tuning | None = None,
) -> Comparison:
    """Tune each method on as many last periods of `past` as `test` has, and refit it to all.

    A `tuning` of the `paper` preset on those periods spares the search that it has already made.
    """
    forecasts = {}
    choices = []
    means = []
    for method in methods:
        fitted = _fit(method, past, test["date"].n_unique(), search, runtime, tuning)
        answers = fitted.predict(
            with_time_columns(test, past.calendar), BANDS if method in WORKING_CORRELATIONS else []
        )
        forecasts[method] = answers["forecast"]
        penalty = getattr(fitted.settings, "penalty", None)
        choices.append({"method": method, "rank": fitted.settings.rank, "penalty": penalty})
        sums = [
            _sums(rows, fitted.predict(with_time_columns(rows, past.calendar), []))
            for rows in batches(past.rows)
        ]
        whole = pl.concat([*sums, _sums(test, answers)], how="diagonal")
        figures = pl.exclude("category", "date", "rows")
        by_date = whole.group_by("category", "date").agg(
            pl.when(figures.count() > 0).then(figures.sum() / pl.sum("rows")).round(6)
        )
        means.append(by_date.sort("category", "date").with_columns(method=pl.lit(method)))
    return Comparison(
        pl.DataFrame(forecasts), pl.DataFrame(choices), pl.concat(means, how="diagonal")
    )


def _fit(
    method: Competitor,
    past: Sales,
    periods: int,
    search: Search,
    runtime: Runtime,
    tuning: Tuning | None,
) -> FittedTensor:
    if method in WORKING_CORRELATIONS:
        narrowed = replace(search, correlations=(WORKING_CORRELATIONS[method],))
        if tuning is None or tuning.preset != "paper" or narrowed != search:
            tuning = tune_paper(past, periods, narrowed, runtime, ignore_progress)
        return fit_paper(past, tuning, periods, runtime)
    options: dict[str, Any] = {"n_jobs": runtime.threads, "seed": runtime.seed}
    model = REM(**options) if method == "rem" else BPTF(**options)
    rows = with_time_columns(past.rows, past.calendar)
    columns = columns_of(past.layout)
    model.tune(rows, columns, periods, search.ranks, search.penalties)
    return model.fit(rows, columns).fitted


def _sums(rows: pl.DataFrame, answers: pl.DataFrame) -> pl.DataFrame:
    bounds = [name for level in BANDS for name in bound_names(level) if name in answers.columns]
    category = "category" if "category" in rows.columns else pl.lit("all")
    table = rows.select("date", "units", category=category).hstack(answers["forecast", *bounds])
    return table.group_by("category", "date").agg(pl.all().sum(), rows=pl.len())
