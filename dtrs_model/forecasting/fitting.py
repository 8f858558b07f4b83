"""From checked sales to a fitted forecaster: tuning, fitting afresh, and updating."""

import warnings
from dataclasses import replace

import polars as pl

from dtrs_model.auto.fitting import MONTHS_KEPT
from dtrs_model.common.errors import DataWarning, InputError
from dtrs_model.common.tables import value_of
from dtrs_model.common.workers import Effort, Progress, ignore_progress, own_threads
from dtrs_model.forecasting.doubts import leaks
from dtrs_model.forecasting.exposures import Exposures
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.offers import Offers
from dtrs_model.forecasting.presets.auto import Auto
from dtrs_model.forecasting.presets.model import Model, TrainingData
from dtrs_model.forecasting.presets.paper import Paper
from dtrs_model.forecasting.sales import Sales
from dtrs_model.forecasting.settings import ForecasterSettings, Preset
from dtrs_model.forecasting.track_record import RECORD_MONTHS, TrackRecord
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.splits import split_periods

PRESETS: dict[Preset, type[Model]] = {"auto": Auto, "paper": Paper}
# An update looks back over about this many rows, and at least over the track record. Older rows
# weigh little, and in a large panel the seasons show well enough without them.
UPDATE_ROWS = 2_000_000


def tune(
    sales: Sales,
    settings: ForecasterSettings,
    n_jobs: int,
    periods: int | None = None,
    progress: Progress = ignore_progress,
) -> Tuning:
    _, held_out = split_periods(sales.dates, settings.period, periods or settings.horizon, 1)
    with own_threads(n_jobs) as threads:
        data = TrainingData(sales, settings, Effort(settings.seed, threads))
        return PRESETS[settings.preset].tune(data, len(held_out), progress)


def fit(
    sales: Sales, settings: ForecasterSettings, n_jobs: int, tuning: Tuning | None
) -> FittedForecaster:
    tuning = tuning or tune(sales, settings, n_jobs)
    if tuning.preset != settings.preset:
        raise InputError(f"The tuning is for {tuning.preset}, not {settings.preset}. Tune again.")
    if tuning.calendar.period != settings.period:
        raise InputError(
            f"The tuning is by {tuning.calendar.period}, not by {settings.period}. Tune again."
        )
    with own_threads(n_jobs) as threads:
        data = TrainingData(sales, settings, Effort(settings.seed, threads))
        return _around(PRESETS[settings.preset].fit(data, tuning), data, tuning)


def update(earlier: FittedForecaster, sales: Sales, n_jobs: int) -> FittedForecaster:
    calendar, settings = earlier.calendar, earlier.settings
    if new := sorted(set(sales.layout.prices) - set(earlier.layout.prices)):
        warnings.warn(f"The model was fitted without {new[0]}. To use it, call fit.", stacklevel=3)
        sales = sales.without_prices(earlier.layout.prices)
    if replace(sales.layout, has_stock=earlier.layout.has_stock) != earlier.layout:
        raise InputError(
            f"The sales have {sales.layout.columns}, but the model was fitted to "
            f"{earlier.layout.columns}. Use fit."
        )
    if sales.calendar != calendar:
        raise InputError(
            f"The sales' weeks are dated on a {sales.dates[-1]:%A}, but those of the model on a "
            f"{calendar.date(earlier.origin):%A}. Use fit."
        )
    if sales.origin < earlier.origin:
        raise InputError(
            f"The sales end in {calendar.key(sales.dates[-1])}, but the model has seen up to "
            f"{calendar.key(calendar.date(earlier.origin))}. Add the later {calendar.period}s, or "
            "use fit."
        )
    periods = len(sales.dates) * UPDATE_ROWS // value_of(sales.rows, pl.len())
    recent = sales.during(sales.dates[-max(periods, calendar.span(RECORD_MONTHS)) :])
    with own_threads(n_jobs) as threads:
        data = TrainingData(sales, settings, Effort(settings.seed, threads), recent, earlier)
        fitted = _around(earlier.model.updated(data, earlier.tuning), data, earlier.tuning)
    return replace(fitted, outcomes=earlier.outcomes)


def _around(model: Model, data: TrainingData, tuning: Tuning) -> FittedForecaster:
    """Add what is the same under every preset."""
    (history, modes, covariates), sales, settings = data.coded, data.sales, data.settings
    history, layout = history.last(MONTHS_KEPT), sales.layout
    for leak in leaks(history, layout.drivers):
        warnings.warn(leak, DataWarning, stacklevel=4)
    return FittedForecaster(
        layout=layout,
        calendar=sales.calendar,
        modes=modes,
        exposures=Exposures.learn(history, layout) if layout.has_exposure else None,
        covariates=covariates,
        settings=settings,
        tuning=tuning,
        model=model,
        offers=Offers.learn(history, layout, settings.horizon),
        from_pandas=sales.from_pandas,
        nixtla=sales.nixtla,
        record=TrackRecord.learn(history, layout),
        outcomes=tuning.outcomes,
        adjustments=sales.adjustments,
    )
