"""A fitted forecaster's factors, trends and seasons, as labelled tables."""

import numpy as np
import polars as pl

from dtrs_model.auto.factors import safe_basis
from dtrs_model.estimator.fitted import FittedDTRS
from dtrs_model.estimator.labelled import factor_table, trend_table
from dtrs_model.estimator.request import factored
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.paper import timed
from dtrs_model.panel.calendar import month_start
from dtrs_model.solver.terms import SUBGROUP


def factors_of(fitted: FittedForecaster) -> pl.DataFrame:
    if isinstance(model := fitted.model, FittedDTRS):
        return model.factors()
    factors = model.model.factors
    return factor_table([fitted.mode(name) for name, _ in factors.names], factors.terms)


def trends_of(fitted: FittedForecaster) -> pl.DataFrame:
    model, end = fitted.model, fitted.offers.origin + fitted.settings.horizon
    if isinstance(model, FittedDTRS):
        dates = _dates(int(model.timeline.origin), end)
        return dates.hstack(model.trends(timed(dates)))
    factors = model.model.factors
    basis = safe_basis(np.arange(factors.first, end + 1), factors.first, factors.origin)
    return _dates(factors.first, end).hstack(trend_table((basis, basis), factors.terms))


def seasons_of(fitted: FittedForecaster) -> pl.DataFrame:
    model, products = fitted.model, fitted.mode("product")
    if isinstance(model, FittedDTRS):
        dates = timed(_dates(fitted.offers.origin + 1, fitted.offers.origin + 12))
        shape = model.trends(dates.sort("month_of_year"))["subgroup_trend"].to_numpy()
        size = np.ones(len(products.groups))
        for mode, q in zip(
            factored(model.modes), model.solution.terms[SUBGROUP].factors, strict=True
        ):
            size *= q[:, 0] if mode.name == "product" else q[mode.group_of].mean()
        seasons = np.outer(size, shape)
    else:
        seasons = model.model.seasons(products.group_of)
    category, month = np.indices(seasons.shape).reshape(2, -1)
    labels = {"category": pl.Series(products.groups)[category], "month_of_year": month + 1}
    return pl.DataFrame(labels | {"season": seasons.ravel()})


def _dates(first: int, last: int) -> pl.DataFrame:
    return pl.DataFrame({"date": map(month_start, range(first, last + 1))})
