"""Forecasts of the past from rolling origins, each from the sales before it alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import streamed
from dtrs_model.common.workers import own_threads
from dtrs_model.forecasting import fitting
from dtrs_model.forecasting.baselines import with_baselines
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.sales import Sales
from dtrs_model.forecasting.settings import ForecasterSettings
from dtrs_model.forecasting.tuning import Tuning


def cuts(sales: Sales, horizon: int, origins: int, step: int, tuning: Tuning | None) -> list[int]:
    """Return how many periods each origin sees, the earliest first."""
    dates, calendar = sales.dates, sales.calendar
    seen = sorted(len(dates) - horizon - n * step for n in range(origins))
    if not seen or seen[-1] > len(dates) - horizon or seen[0] < 2:
        raise InputError(
            f"{origins} origin(s) with a horizon of {horizon} do not fit into {len(dates)} "
            f"{calendar.period}s. Use fewer origins, a smaller step or a shorter horizon."
        )
    if tuning and (last := tuning.calendar.date(tuning.last_period)) > dates[seen[0] - 1]:
        raise InputError(
            f"The tuning saw sales up to {calendar.key(last)}, past the origin "
            f"{calendar.key(dates[seen[0] - 1])}. Tune on the {calendar.period}s up to that, or "
            "give no tuning."
        )
    return seen


def replay(
    sales: Sales,
    settings: ForecasterSettings,
    n_jobs: int,
    seen: list[int],
    tuning: Tuning | None,
    levels: list[float],
    quantiles: Sequence[float] = (),
) -> Iterator[tuple[FittedForecaster, pl.DataFrame]]:
    """Yield the fit at each origin, and the rows that followed it with their forecasts."""
    actual, dates = sales.filled(settings.absent), sales.dates
    for at in seen:
        past = sales.during(dates[:at]).filled(settings.absent)
        fitted = replace(fitting.fit(past, settings, n_jobs, tuning), outcomes=None)
        rows = streamed(actual.during(dates[at : at + settings.horizon]).rows)
        with own_threads(n_jobs) as threads:
            results = fitted.predict(rows, levels, threads, quantiles)
        rows = rows.hstack(results).with_columns(forecast_kind=fitted.kinds(rows))
        rows = with_baselines(past.rows, rows, sales.layout, sales.calendar)
        yield fitted, rows.with_columns(origin=dates[at - 1])
