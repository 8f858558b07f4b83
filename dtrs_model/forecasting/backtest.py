"""Forecasts of the past from rolling origins, each from the sales before it alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from dtrs_model.common.errors import InputError
from dtrs_model.common.memory import release_memory
from dtrs_model.common.tables import streamed, value_of
from dtrs_model.common.workers import own_threads
from dtrs_model.forecasting import fitting
from dtrs_model.forecasting.baselines import Baselines
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.sales import Sales
from dtrs_model.forecasting.settings import ForecasterSettings
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.layout import SERIES

CHUNK_ROWS = 900_000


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
    resources: fitting.Resources,
    seen: list[int],
    tuning: Tuning | None,
    levels: list[float],
    quantiles: Sequence[float] = (),
) -> Iterator[tuple[FittedForecaster, Iterator[pl.DataFrame]]]:
    """Yield the fit at each origin, and in chunks the rows that followed, with their forecasts."""
    actual, dates = sales.filled(settings.absent), sales.dates

    def answered(fitted: FittedForecaster, past: Sales, later: Sales) -> Iterator[pl.DataFrame]:
        baselines = Baselines(past.rows, sales.layout, sales.calendar)
        for rows, chosen in _chunks(later.rows):
            with own_threads(resources.n_jobs) as threads:
                results = fitted.predict(rows, levels, threads, quantiles)
            rows = rows.hstack(results).with_columns(forecast_kind=fitted.kinds(rows))
            yield baselines.added(rows, chosen).with_columns(origin=past.dates[-1])

    for at in seen:
        past = sales.during(dates[:at]).filled(settings.absent)
        fitted = replace(fitting.fit(past, settings, resources, tuning), outcomes=None)
        yield fitted, answered(fitted, past, actual.during(dates[at : at + settings.horizon]))


def _chunks(rows: pl.LazyFrame) -> Iterator[tuple[pl.DataFrame, pl.Expr]]:
    """Yield whole series, since their prices go together, and the test for those of each chunk."""
    if value_of(rows, pl.len()) <= CHUNK_ROWS:
        yield streamed(rows), pl.lit(True)
        return
    # A stored panel is in the order of its stores, so a run of them is the quicker to read.
    for mode in SERIES:
        sizes = streamed(rows.group_by(mode).len()).sort(mode)
        if (sizes["len"] <= CHUNK_ROWS).all():
            break
    numbered = sizes.with_columns(chunk_=pl.col("len").cum_sum() // CHUNK_ROWS)
    for chunk in numbered.partition_by("chunk_"):
        first, last = map(pl.lit, chunk[mode][[0, -1]])
        chosen = pl.col(mode).is_between(first, last)
        release_memory()
        yield streamed(rows.filter(chosen)), chosen
