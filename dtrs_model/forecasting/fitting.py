"""From checked sales to a fitted forecaster: tuning, fitting afresh, and updating."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import polars as pl

from dtrs_model.auto.fitting import MONTHS_KEPT
from dtrs_model.auto.settings import AutoSettings
from dtrs_model.auto.settings.offers import OfferSettings
from dtrs_model.common.errors import InputError
from dtrs_model.common.memory import release_memory
from dtrs_model.common.tables import value_of
from dtrs_model.common.warn import warn
from dtrs_model.common.workers import Progress, Runtime, ignore_progress, thread_pool
from dtrs_model.features.coding import EarlierCodes
from dtrs_model.features.covariates import Covariates
from dtrs_model.features.deals import Deals
from dtrs_model.features.exposures import Exposures
from dtrs_model.forecasting.deal_record import DealRecord
from dtrs_model.forecasting.diagnostics import leaks
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.launch_shares import LaunchShares
from dtrs_model.forecasting.offer_fits import learn_offers
from dtrs_model.forecasting.offers import Offers
from dtrs_model.forecasting.past_sales import PastSales
from dtrs_model.forecasting.presets.auto import Auto
from dtrs_model.forecasting.presets.model import Model
from dtrs_model.forecasting.presets.paper import Paper
from dtrs_model.forecasting.reconciliation import reconciled
from dtrs_model.forecasting.settings import ForecasterSettings, Preset
from dtrs_model.forecasting.track_record import TrackRecord
from dtrs_model.forecasting.training import LARGE_MONTHS, TrainingData
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.sales import Sales
from dtrs_model.panel.splits import split_periods

PRESETS: dict[Preset, type[Model]] = {"auto": Auto, "paper": Paper}
# An update looks back over about this many rows, so that its cost does not grow with the history.
# It still goes back at least as far as a large panel is learnt.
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
        """Yield the data for one fit, and hold its threads meanwhile."""
        with thread_pool(self.n_jobs) as threads:
            runtime = Runtime(settings.seed, threads, self.memory_gb)
            yield TrainingData(
                sales, settings, runtime, progress=self.progress, auto_settings=self.auto_settings
            )


def tune(
    sales: Sales, settings: ForecasterSettings, resources: Resources, periods: int | None = None
) -> Tuning:
    """Have the preset choose its settings on the last `periods`: by default, the horizon."""
    _, held_out = split_periods(sales.dates, settings.period, periods or settings.horizon, 1)
    with resources.training_data(sales, settings) as data:
        return PRESETS[settings.preset].tune(data, len(held_out))


def fit(
    sales: Sales, settings: ForecasterSettings, resources: Resources, tuning: Tuning | None
) -> FittedForecaster:
    """Fit afresh to all of `sales`, tuning first if there is no `tuning`."""
    tuning = tuning or tune(sales, settings, resources)
    if tuning.preset != settings.preset:
        raise InputError(f"The tuning is for {tuning.preset}, not {settings.preset}. Tune again.")
    if tuning.calendar.period != settings.period:
        raise InputError(
            f"The tuning is by {tuning.calendar.period}, not by {settings.period}. Tune again."
        )
    with resources.training_data(sales, settings) as data:
        fitted = _forecaster_of(PRESETS[settings.preset].fit(data, tuning), data, tuning)
    release_memory()
    return fitted


def refit(earlier: FittedForecaster, sales: Sales, resources: Resources) -> FittedForecaster:
    """Fit afresh to `sales` that go on from an `earlier` fit's, whose errors on them are used."""
    with resources.training_data(sales, earlier.settings) as data:
        model = earlier.model.refitted(data, earlier.tuning, EarlierCodes.of(earlier))
        return _forecaster_of(model, data, earlier.tuning)


def update(earlier: FittedForecaster, sales: Sales, resources: Resources) -> FittedForecaster:
    """Refit from an `earlier` fit, whose codes, blocks and factors are kept."""
    new_prices = sorted(set(sales.layout.prices) - set(earlier.layout.prices))
    if new_prices:
        warn(f"The model was fitted without {new_prices[0]}. To use it, call fit.", UserWarning)
        sales = sales.without_prices(earlier.layout.prices)
    _refuse_other_sales(earlier, sales)
    _refuse_lost_history(earlier, sales)
    periods = len(sales.dates) * UPDATE_ROWS // value_of(sales.rows, pl.len())
    periods = max(periods, sales.calendar.span(LARGE_MONTHS))
    with resources.training_data(sales, earlier.settings) as data:
        data = replace(
            data,
            recent=sales.during(sales.dates[-periods:]),
            earlier_codes=EarlierCodes.of(earlier),
            earlier_blocks=earlier.model.blocks,
        )
        fitted = _forecaster_of(earlier.model.updated(data, earlier.tuning), data, earlier.tuning)
    return replace(fitted, outcomes=earlier.outcomes)


def _refuse_other_sales(earlier: FittedForecaster, sales: Sales) -> None:
    """Refuse sales that do not continue the `earlier` ones: in columns, calendar and time."""
    calendar = earlier.calendar
    may_differ = ("has_stock", "has_paid_price", "has_cost")
    optional = {name: getattr(earlier.layout, name) for name in may_differ}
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


def _forecaster_of(model: Model, data: TrainingData, tuning: Tuning) -> FittedForecaster:
    """Add to a preset's `model` what is the same under every preset."""
    sales = data.sales
    covariates = data.coded.covariates.to_keep()
    summaries = data.map(
        partial(_summarise, sales.layout, covariates, data.settings, data.auto_settings.offers)
    )
    summary = summaries[0] if len(summaries) == 1 else _joined(summaries)
    for leak in summary.leaks:
        warn(leak)
    fitted = FittedForecaster(
        layout=sales.layout,
        calendar=sales.calendar,
        modes=data.coded.modes,
        exposures=summary.exposures,
        covariates=data.coded.covariates,
        settings=data.settings,
        tuning=tuning,
        model=model,
        offers=summary.offers,
        from_pandas=sales.from_pandas,
        nixtla=sales.nixtla,
        record=summary.record,
        exclusive_offers=summary.exclusive_offers,
        outcomes=tuning.outcomes,
        adjustments=sales.adjustments,
        first_period=sales.calendar.number(sales.dates[0]),
        finer_sales=sales.are_finer,
        days_past_origin=sales.later_days,
        past_sales=PastSales.learn(sales, data.coded.modes, data.is_large),
        launch_shares=summary.launch_shares,
        deals=summary.deals,
    )
    # A large panel would have to be forecast twice.
    if data.is_large:
        return fitted
    return reconciled(fitted, data.sample, data.auto_settings.offers, data.runtime.threads)


class _HistorySummary(NamedTuple):
    """What is learnt from a block's history without any model."""

    leaks: list[str]
    exposures: Exposures | None
    offers: Offers
    record: TrackRecord
    exclusive_offers: bool
    launch_shares: LaunchShares
    deals: DealRecord | None


def _summarise(
    layout: Layout,
    covariates: Covariates,
    settings: ForecasterSettings,
    offer_settings: OfferSettings,
    history: History,
    _: None,
) -> _HistorySummary:
    history = history.last(MONTHS_KEPT)
    exposures = Exposures.learn(history, layout) if layout.has_exposure else None
    has_unnamed_deals = layout.covariates and "promotion" not in layout.modes
    return _HistorySummary(
        list(leaks(history, layout.drivers)),
        exposures,
        learn_offers(history, layout, settings.horizon, settings.absent, exposures, offer_settings),
        TrackRecord.learn(history, layout),
        not history.last(YEAR).has_offers_side_by_side,
        LaunchShares.learn(history, settings.horizon, offer_settings),
        DealRecord.learn(Deals(history, covariates)) if has_unnamed_deals else None,
    )


def _joined(blocks: list[_HistorySummary]) -> _HistorySummary:
    exposures = [block.exposures for block in blocks if block.exposures]
    deals = [block.deals for block in blocks if block.deals]
    return _HistorySummary(
        max((block.leaks for block in blocks), key=len),
        Exposures.joined(exposures) if exposures else None,
        Offers.joined([block.offers for block in blocks]),
        TrackRecord.joined([block.record for block in blocks]),
        all(block.exclusive_offers for block in blocks),
        LaunchShares.joined([block.launch_shares for block in blocks]),
        DealRecord.joined(deals) if deals else None,
    )
