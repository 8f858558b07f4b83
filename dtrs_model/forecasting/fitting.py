"""From checked sales to a fitted forecaster: tuning, fitting afresh, and updating."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import polars as pl

from dtrs_model.auto.fitting import MONTHS_KEPT
from dtrs_model.auto.settings import AutoSettings
from dtrs_model.common.errors import InputError
from dtrs_model.common.memory import release_memory
from dtrs_model.common.tables import value_of
from dtrs_model.common.warn import warn
from dtrs_model.common.workers import Effort, Progress, ignore_progress, own_threads
from dtrs_model.features.coding import Known
from dtrs_model.features.exposures import Exposures
from dtrs_model.forecasting.diagnostics import leaks
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.offers import Offers
from dtrs_model.forecasting.presets.auto import Auto
from dtrs_model.forecasting.presets.model import Model
from dtrs_model.forecasting.presets.paper import Paper
from dtrs_model.forecasting.settings import ForecasterSettings, Preset
from dtrs_model.forecasting.track_record import TrackRecord
from dtrs_model.forecasting.training import LARGE_MONTHS, TrainingData
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.sales import Sales
from dtrs_model.panel.splits import split_periods

PRESETS: dict[Preset, type[Model]] = {"auto": Auto, "paper": Paper}
# An update looks back over about this many rows, and at least as far as a large panel is learnt.
UPDATE_ROWS = 2_000_000
# The history that it takes to learn the seasons: each of them twice.
SEASON_MONTHS = 24


@dataclass(frozen=True)
class Resources:
    """What a fit is given beside its settings. None of it is saved with the model.

    The threads, the memory and who watches change no result. `auto_settings` do, and only
    benchmarks and tests vary them.
    """

    n_jobs: int = -1
    memory_gb: float | None = None
    progress: Progress = ignore_progress
    auto_settings: AutoSettings = AutoSettings()

    @contextmanager
    def training_data(self, sales: Sales, settings: ForecasterSettings) -> Iterator[TrainingData]:
        with own_threads(self.n_jobs) as threads:
            effort = Effort(settings.seed, threads, self.memory_gb)
            yield TrainingData(
                sales, settings, effort, progress=self.progress, auto_settings=self.auto_settings
            )


def tune(
    sales: Sales, settings: ForecasterSettings, resources: Resources, periods: int | None = None
) -> Tuning:
    _, held_out = split_periods(sales.dates, settings.period, periods or settings.horizon, 1)
    with resources.training_data(sales, settings) as data:
        return PRESETS[settings.preset].tune(data, len(held_out))


def fit(
    sales: Sales, settings: ForecasterSettings, resources: Resources, tuning: Tuning | None
) -> FittedForecaster:
    tuning = tuning or tune(sales, settings, resources)
    if tuning.preset != settings.preset:
        raise InputError(f"The tuning is for {tuning.preset}, not {settings.preset}. Tune again.")
    if tuning.calendar.period != settings.period:
        raise InputError(
            f"The tuning is by {tuning.calendar.period}, not by {settings.period}. Tune again."
        )
    with resources.training_data(sales, settings) as data:
        fitted = _around(PRESETS[settings.preset].fit(data, tuning), data, tuning)
    release_memory()
    return fitted


def update(earlier: FittedForecaster, sales: Sales, resources: Resources) -> FittedForecaster:
    """Refit from an `earlier` fit, whose codes, blocks and factors are kept."""
    calendar, settings = earlier.calendar, earlier.settings
    if new := sorted(set(sales.layout.prices) - set(earlier.layout.prices)):
        warn(f"The model was fitted without {new[0]}. To use it, call fit.", UserWarning)
        sales = sales.without_prices(earlier.layout.prices)
    optional = {name: getattr(earlier.layout, name) for name in ("has_stock", "has_paid_price")}
    if replace(sales.layout, **optional) != earlier.layout:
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
    _refuse_lost_history(earlier, sales)
    periods = len(sales.dates) * UPDATE_ROWS // value_of(sales.rows, pl.len())
    recent = sales.during(sales.dates[-max(periods, calendar.span(LARGE_MONTHS)) :])
    with resources.training_data(sales, settings) as data:
        data = replace(
            data, recent=recent, known=Known.of(earlier), known_blocks=earlier.model.blocks
        )
        fitted = _around(earlier.model.updated(data, earlier.tuning), data, earlier.tuning)
    return replace(fitted, outcomes=earlier.outcomes)


def _refuse_lost_history(earlier: FittedForecaster, sales: Sales) -> None:
    """An update learns anew from what it is given. A moving window will do, but not a short one."""
    calendar = earlier.calendar
    first = calendar.number(sales.dates[0])
    # Of a model that does not say how far back it saw, ask only for some overlap.
    needed = sales.origin - earlier.origin + 1
    if earlier.first_period is not None:
        seen = earlier.origin - earlier.first_period + 1
        needed = min(seen, calendar.span(SEASON_MONTHS))
    if sales.origin - first + 1 < needed:
        raise InputError(
            f"The sales begin in {calendar.key(sales.dates[0])}, so the model would forget the "
            f"history before. Give update the whole history with its new {calendar.period}s, or "
            "use fit."
        )


def _around(model: Model, data: TrainingData, tuning: Tuning) -> FittedForecaster:
    """Add what is the same under every preset."""
    sales, settings, layout = data.sales, data.settings, data.sales.layout
    found = data.map(partial(_offers_in, layout, settings.horizon))
    doubts, exposures, offers, records = map(list, zip(*found, strict=True))
    for leak in max(doubts, key=len):
        warn(leak)
    whole = len(found) == 1
    return FittedForecaster(
        layout=layout,
        calendar=sales.calendar,
        modes=data.coded.modes,
        exposures=exposures[0] if whole or not layout.has_exposure else Exposures.joined(exposures),
        covariates=data.coded.covariates,
        settings=settings,
        tuning=tuning,
        model=model,
        offers=offers[0] if whole else Offers.joined(offers),
        from_pandas=sales.from_pandas,
        nixtla=sales.nixtla,
        record=records[0] if whole else TrackRecord.joined(records),
        outcomes=tuning.outcomes,
        adjustments=sales.adjustments,
        first_period=sales.calendar.number(sales.dates[0]),
        finer_sales=sales.are_finer,
    )


def _offers_in(layout: Layout, horizon: int, history: History, _: None) -> tuple[Any, ...]:
    history = history.last(MONTHS_KEPT)
    return (
        list(leaks(history, layout.drivers)),
        Exposures.learn(history, layout) if layout.has_exposure else None,
        Offers.learn(history, layout, horizon),
        TrackRecord.learn(history, layout),
    )
