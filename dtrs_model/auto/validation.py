"""Rolling-origin validation: `auto` refits at past origins, and forecasts what then happened.

Each origin gives a *fold*. The folds decide the blend, and their errors calibrate the intervals.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dtrs_model.auto.blend import blended
from dtrs_model.auto.blocks import BlockModels
from dtrs_model.auto.cleaning.outliers import outlying_rows
from dtrs_model.auto.cold_starts import fit_cold_start
from dtrs_model.auto.fitting import FitResult, fit_model
from dtrs_model.auto.intervals import ForecastErrors
from dtrs_model.auto.model import MAYBE_OFF_SALE, NEW_PRODUCT, NEW_STORE, UNPLANNED, WARM, AutoModel
from dtrs_model.auto.parts.rivals import with_rivals
from dtrs_model.auto.settings import AutoSettings
from dtrs_model.common.arrays import Bools, Floats, Ints, run_starts, sum_by
from dtrs_model.common.workers import Progress, ignore_progress, on_workers, with_progress
from dtrs_model.features.covariates import RIVAL_TERMS, plannable, unplanned
from dtrs_model.features.prices import LEVEL, REGULAR
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES, Layout

# A total that was off by more than these factors is mirrored only this far, as after a closure.
_MIRRORED_MISSES = (2 / 3, 3 / 2)


@dataclass(frozen=True)
class Fold:
    """Forecasts of `rows` from one origin.

    Attributes:
        by_submodel: (rows, submodels) the forecasts.
        unblended: Their errors, except that the `forecast` awaits the shares: see `errors`.
        unplanned: The same rows, forecast without their prices and drivers, if they have any.
        cold_starts: The errors of known stores and products that were forecast as if new.
    """

    rows: Rows
    by_submodel: Floats
    unblended: ForecastErrors
    unplanned: "Fold | None" = None
    cold_starts: tuple[ForecastErrors, ...] = ()

    @classmethod
    def of(
        cls, model: AutoModel | BlockModels, rows: History, origin: int, latest: dict[str, Floats]
    ) -> "Fold":
        """Forecast `rows` that happened, with a `model` that saw the periods up to `origin`.

        The rows must have the terms of any rivals in the model. Without a plan, they have the
        `latest` terms of their prices that were known at the origin.
        """
        without_plan = unplanned(replace(rows, covariates=rows.covariates | latest))
        # Forecasts are of demand, which a row that was short of stock does not show.
        if rows.in_stock is not None and not (rows.in_stock < 1).all():
            is_stocked = ~(rows.in_stock < 1)
            rows = rows[is_stocked]
            without_plan = without_plan[is_stocked]

        def forecast(inputs: Rows) -> Fold:
            prediction = model.predict(inputs)
            errors = ForecastErrors(
                forecast=prediction.by_submodel[:, 0],
                ahead=rows.period - origin,
                usual_error=prediction.usual_error,
                kind=np.where(prediction.on_sale < 1, MAYBE_OFF_SALE, prediction.kind),
                units=rows.units,
            )
            return cls(rows, prediction.by_submodel, errors)

        if not plannable(rows):
            return forecast(rows)
        return replace(forecast(rows), unplanned=forecast(without_plan))

    def errors(self, shares: Floats) -> ForecastErrors:
        """Return the errors of the blend in these `shares`."""
        return replace(self.unblended, forecast=blended(self.by_submodel, shares))


def run_folds(
    history: History,
    layout: Layout,
    settings: AutoSettings,
    origins: list[int],
    *,
    region: str | None,
    horizon: int,
    with_trees: bool,
    seed: int,
    threads: int,
    progress: Progress = ignore_progress,
) -> list[Fold]:
    """Refit at each of `origins`, and forecast the `horizon` periods with sales that follow it."""
    fit = partial(
        fit_model,
        layout=layout,
        settings=settings.changed("trees.sample_rows", settings.validation.tree_rows),
        region=region,
        seed=seed,
        tree_horizon=horizon if with_trees else None,
    )
    history = _sample_of_members(history, settings.validation.history_rows, seed)
    is_scored = ~outlying_rows(history, settings)
    task = partial(_run_fold, history, is_scored, fit, settings, horizon, seed)
    # The folds of a last round that is not full share out the spare threads.
    last_round = len(origins) % threads
    threads_by_fold = [1] * (len(origins) - last_round)
    threads_by_fold += [threads // max(last_round, 1)] * last_round
    folds = on_workers(task, list(zip(origins, threads_by_fold, strict=True)), threads)
    return list(with_progress(folds, len(origins), progress))


def fold_of_earlier(
    model: AutoModel | BlockModels,
    origin: int,
    history: History,
    settings: AutoSettings,
    most_rows: int,
    seed: int,
) -> Fold | None:
    """Forecast what followed `origin` with a `model` that was fitted then, in the same codes."""
    is_scored = (history.period > origin) & ~outlying_rows(history, settings)
    if not is_scored.any():
        return None
    chosen = _sample(is_scored, most_rows, seed)
    # Attributes are turned into features anew at each fit, so these would not suit the model.
    rows = replace(history[chosen], described={})
    terms = dict(zip(RIVAL_TERMS, model.rival_terms(rows, None), strict=True))
    rows = replace(rows, covariates=rows.covariates | terms)
    return Fold.of(model, rows, origin, _latest_prices(history, origin, chosen))


def _latest_prices(history: History, origin: int, chosen: Ints) -> dict[str, Floats]:
    """Return for some later rows their series' regular price and price level at `origin`."""
    is_known = history.period <= origin
    # A series that began later has those of its first row.
    is_known[run_starts([history.codes[mode] for mode in SERIES])] = True
    known = np.flatnonzero(is_known)
    latest = known[known.searchsorted(chosen, side="right") - 1]
    names = (name for name in (REGULAR, LEVEL) if name in history.covariates)
    return {name: history.covariates[name][latest] for name in names}


def calibration_errors(
    folds: list[Fold], shares: Floats, most_rows: int, seed: int
) -> ForecastErrors:
    """Return the errors that calibrate the intervals: at most `most_rows` of each kind of row."""
    samples = []
    for fold in folds:
        samples += [_with_mirror_image(fold.errors(shares)), *fold.cold_starts]
    for fold in folds:
        if fold.unplanned:
            errors = fold.unplanned.errors(shares)
            samples.append(_with_mirror_image(errors[errors.kind == UNPLANNED]))
    return sample_by_kind(ForecastErrors.pooled(samples), most_rows, seed)


def _with_mirror_image(errors: ForecastErrors) -> ForecastErrors:
    """Add a copy of a fold's established rows, in which the total misses as far the other way.

    All rows of a fold share the luck of its few periods. Quantiles should allow for a miss of that
    size, but not expect its sign again.
    """
    established = errors[np.isin(errors.kind, (WARM, UNPLANNED))]
    if not established.forecast.sum() > 0:
        return errors
    miss = np.clip(established.units.sum() / established.forecast.sum(), *_MIRRORED_MISSES)
    mirrored = replace(established, forecast=established.forecast * miss**2)
    return ForecastErrors.pooled([errors, mirrored])


def sample_by_kind(errors: ForecastErrors, most_rows: int, seed: int) -> ForecastErrors:
    """Keep at most `most_rows` of each kind of row."""
    by_kind = [_sample(errors.kind == kind, most_rows, seed) for kind in np.unique(errors.kind)]
    return errors[np.concatenate(by_kind)]


def _run_fold(
    history: History,
    is_scored: Bools,
    fit: Callable[..., FitResult],
    settings: AutoSettings,
    horizon: int,
    seed: int,
    origin_and_threads: tuple[int, int],
) -> Fold:
    origin, threads = origin_and_threads
    result = fit(history[history.period <= origin], threads=threads)
    last = [period for period in history.periods if period > origin][:horizon][-1]
    is_ahead = (history.period > origin) & (history.period <= last)
    if (is_ahead & is_scored).any():
        is_ahead &= is_scored
    chosen = _sample(is_ahead, settings.validation.scored_rows, seed)
    rows = with_rivals(result.model.parts, history[chosen])
    fold = Fold.of(result.model, rows, origin, _latest_prices(history, origin, chosen))
    return replace(fold, cold_starts=_simulate_cold_starts(result, rows, settings, seed))


def _simulate_cold_starts(
    result: FitResult, rows: History, settings: AutoSettings, seed: int
) -> tuple[ForecastErrors, ...]:
    """Forecast the `rows` of known stores and products as if new, by K-fold cross-validation.

    Real launches are too few in most histories to calibrate on. Both the forecasts and the sales
    here are scaled to the size that those had.
    """
    model, past, common = result
    validation = settings.validation
    samples = []
    for mode, kind in (("store", NEW_STORE), ("product", NEW_PRODUCT)):
        (launch,) = (start.launch for start in model.cold_starts if start.new == (mode,))
        members = max(int(past.codes[mode].max()), int(rows.codes[mode].max())) + 1
        group_of = np.random.default_rng(seed).permutation(members) % validation.cold_start_groups
        for group in range(validation.cold_start_groups):
            peers = _sample(group_of[past.codes[mode]] != group, validation.peer_rows, seed)
            hidden = rows[_sample(group_of[rows.codes[mode]] == group, validation.kept_rows, seed)]
            if not (len(peers) and len(hidden)):
                continue
            cold_start = fit_cold_start((mode,), past[peers], common[peers], settings)
            errors = ForecastErrors(
                forecast=model.common(hidden) * replace(cold_start, launch=launch).ratio(hidden),
                ahead=hidden.period - past.origin,
                usual_error=np.full(len(hidden), model.local.median_error),
                kind=np.full(len(hidden), kind),
                units=launch * hidden.units,
            )
            samples.append(errors)
    return tuple(samples)


def _sample_of_members(history: History, rows: int, seed: int) -> History:
    """Return about so many `rows`: all sales of some products, or of stores if there are more."""
    if len(history) <= rows:
        return history
    member = max((history.codes[mode] for mode in SERIES), key=lambda codes: int(codes.max()))
    sizes = sum_by(member)
    order = np.random.default_rng(seed).permutation(len(sizes))
    chosen = np.zeros(len(sizes), dtype=bool)
    chosen[order[: np.searchsorted(sizes[order].cumsum(), rows) + 1]] = True
    sample = history[chosen[member]]
    # The origins were chosen among all periods, so none may go missing.
    return sample if len(sample.periods) == len(history.periods) else history


def _sample(is_eligible: Bools, most: int, seed: int) -> Ints:
    """Return the places of at `most` so many eligible rows, drawn at random, in their order."""
    rows = np.flatnonzero(is_eligible)
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(seed).choice(rows, most, replace=False))
