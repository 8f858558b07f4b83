"""The validation of the `auto` preset: its origins, and what their folds decide."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dtrs_model.auto.blend import choose_shares
from dtrs_model.auto.fitting import MONTHS_KEPT, TREES, submodel_names
from dtrs_model.auto.intervals import (
    Calibration,
    ForecastErrors,
    bounds,
    calibrate,
)
from dtrs_model.auto.model import WARM, is_cold
from dtrs_model.auto.settings import AutoSettings
from dtrs_model.auto.validation import Fold, calibration_errors, run_folds
from dtrs_model.common.arrays import Floats
from dtrs_model.common.workers import on_a_worker
from dtrs_model.forecasting.outcomes import Outcomes
from dtrs_model.forecasting.training import TrainingData
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.calendar import MONTHS, Calendar
from dtrs_model.panel.history import History
from dtrs_model.uncertainty.correlation import ErrorCorrelation, RowGroups
from dtrs_model.uncertainty.levels import (
    STD_LEVEL,
    std_from_bounds,
)


def tune_auto(data: TrainingData, held_out: int) -> Tuning:
    """Choose the shares, and gather errors, on forecasts of the last `held_out` periods."""
    settings = auto_settings_of(data)
    history = data.sample
    # In a large panel, what the trees keep of each series would take too much room.
    with_trees = not data.is_large and _suits_trees(history, settings)
    folds = run_folds(
        history,
        data.sales.layout,
        settings,
        _tuning_origins(history, held_out, settings),
        region=data.settings.holidays,
        horizon=data.settings.horizon,
        with_trees=with_trees,
        seed=data.runtime.seed,
        threads=data.runtime.threads,
        progress=data.progress,
    )
    names = submodel_names(settings, with_trees)
    return on_a_worker(
        partial(
            _tuning, folds, names, settings, history.calendar, history.origin, data.runtime.seed
        )
    )


def auto_settings_of(data: TrainingData) -> AutoSettings:
    settings = data.auto_settings
    return settings if data.settings.cleaning else settings.without_cleaning()


def _suits_trees(history: History, settings: AutoSettings) -> bool:
    """They need enough rows, and something to go on beyond a month's level."""
    has_features = history.calendar != MONTHS or bool(history.covariates)
    return settings.uses(TREES) and has_features and len(history) >= settings.trees.least_rows


def _tuning_origins(history: History, held_out: int, settings: AutoSettings) -> list[int]:
    """Return origins at the start and the middle of the last `held_out` periods, latest first.

    Where history allows, up to two earlier ones keep one odd spell from deciding alone.
    """
    periods = history.periods
    periods_back = {held_out, (held_out + 1) // 2}
    for back in (2 * held_out, history.calendar.span(settings.validation.early_origin_months)):
        if held_out < back <= len(periods) / 2:
            periods_back.add(back)
    return [int(periods[-1 - back]) for back in sorted(periods_back)]


def origins_since(tuning: Tuning, data: TrainingData) -> list[int]:
    """Return origins at the middle and the start of the periods that `tuning` has not seen."""
    calendar = data.sales.calendar
    periods = np.array([calendar.number(day) for day in data.sales.dates])
    periods = periods[periods > data.sales.origin - calendar.span(MONTHS_KEPT)]
    unseen = min(int(np.sum(periods > tuning.last_period)), data.settings.horizon, len(periods) - 1)
    return [int(periods[-1 - back]) for back in sorted({unseen, (unseen + 1) // 2} - {0})]


def validation_task(
    origins: list[int], data: TrainingData, settings: AutoSettings, with_trees: bool
) -> Callable[[], list[Fold]]:
    """Return the task that makes the folds of some `origins`."""
    return partial(
        run_folds,
        data.sample.last(MONTHS_KEPT),
        data.sales.layout,
        settings,
        origins,
        region=data.settings.holidays,
        horizon=data.settings.horizon,
        with_trees=with_trees,
        seed=data.runtime.seed,
        threads=data.runtime.threads,
    )


def _tuning(
    folds: list[Fold],
    submodels: list[str],
    settings: AutoSettings,
    calendar: Calendar,
    origin: int,
    seed: int,
) -> Tuning:
    """Choose the shares on the `folds`, and score each of the `submodels` and their blend."""
    forecasts = np.vstack([fold.by_submodel for fold in folds])
    units = np.concatenate([fold.unblended.units for fold in folds])
    shares = choose_shares(forecasts, units, TREES in submodels, settings.blend)

    def errors_at(shares: Floats) -> ForecastErrors:
        return ForecastErrors.pooled([fold.errors(shares) for fold in folds])

    def scored(name: str, share: float, errors: ForecastErrors) -> dict[str, str | float]:
        error = errors.forecast - errors.units
        rmse = float(np.sqrt(np.mean(error**2)))
        mae = float(np.mean(np.abs(error)))
        return {"path": name, "share": float(share), "rmse": rmse, "mae": mae}

    blend = errors_at(shares)
    alone = map(errors_at, np.eye(len(shares)))
    table = (*map(scored, submodels, shares, alone), scored("blend", shares.sum(), blend))

    errors = calibration_errors(folds, shares, settings.validation.kept_rows, seed)
    calibrations = calibrate(errors, settings.intervals)
    correlation, unplanned_correlation = error_correlations(folds, shares, calibrations)
    cold_kind_or_warm = np.where(is_cold(blend.kind), blend.kind, WARM)
    return Tuning(
        "auto",
        table,
        len(table) - 1,
        calendar,
        origin,
        errors=errors,
        correlation=correlation,
        unplanned_correlation=unplanned_correlation,
        outcomes=Outcomes.of(cold_kind_or_warm, blend.units, blend.forecast),
    )


def error_correlations(
    folds: list[Fold], shares: Floats, calibrations: tuple[Calibration, ...]
) -> tuple[ErrorCorrelation, ErrorCorrelation | None]:
    """Return the correlation of errors with the prices and drivers, and that without them.

    Deals run in many stores at once, so errors go together more where they are not known.
    """

    def of_fold(fold: Fold) -> ErrorCorrelation | None:
        blend = fold.errors(shares)
        groups = RowGroups(fold.rows.codes | {"period": blend.ahead}, is_cold(blend.kind))
        spreads = std_from_bounds(*bounds(calibrations, blend, STD_LEVEL))
        errors = blend.units - blend.forecast
        return ErrorCorrelation.of(groups, errors, spreads, fold.rows.calendar)

    planned = ErrorCorrelation.pooled([of_fold(fold) for fold in folds])
    unplanned = [of_fold(fold.unplanned) for fold in folds if fold.unplanned]
    return planned, ErrorCorrelation.pooled(unplanned) if unplanned else None
