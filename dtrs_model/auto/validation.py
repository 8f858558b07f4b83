"""What `auto` learns from forecasting its own history: its blend, and its errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import nnls

from dtrs_model.auto.blocks import BlockModels
from dtrs_model.auto.cleaning.outliers import outlying_rows
from dtrs_model.auto.cold_starts import fit_cold_start
from dtrs_model.auto.fitting import SUBMODELS, fit_model
from dtrs_model.auto.intervals import ForecastErrors
from dtrs_model.auto.model import DOUBTFUL, NEW_PRODUCT, NEW_STORE, UNPLANNED, AutoModel
from dtrs_model.auto.parts.part import Boosting
from dtrs_model.common.arrays import Bools, Floats, Ints, sum_by
from dtrs_model.common.workers import Effort, Progress, on_workers
from dtrs_model.features.covariates import ALWAYS_KNOWN, unplanned
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES, Layout

# The pull toward equal shares. A submodel loses its share only for a clear loss on validation.
EQUAL_SHARES = 0.05
# The other submodels are much alike, so the trees start with more than each of them.
# Their errors differ widely from origin to origin, so the pull is stronger too.
TREES_SHARE, TREES_PULL = 0.4, 0.4
TRIAL_ROWS, SCORED_ROWS, KEPT_ROWS = 4_000_000, 500_000, 30_000
TRIAL_TREE_ROWS = 60_000
FOLDS = 5


@dataclass(frozen=True)
class Trial:
    """Forecasts of `rows` from one origin, a column for each submodel. `errors` awaits a blend.

    `unplanned` has the same rows without their prices and drivers, if they have any.
    """

    rows: Rows
    by_submodel: Floats
    errors: ForecastErrors
    rehearsed: list[ForecastErrors]
    unplanned: "Trial | None" = None

    def blended(self, shares: Floats) -> ForecastErrors:
        return replace(self.errors, forecast=self.by_submodel @ shares)


def _trial_sample(history: History, seed: int) -> History:
    """Return about `TRIAL_ROWS` rows: all sales of some products, or stores if there are more.

    Three shares and the shape of the errors are known well enough from that many.
    """
    if len(history) <= TRIAL_ROWS:
        return history
    member = max((history.codes[mode] for mode in SERIES), key=lambda codes: int(codes.max()))
    sizes = sum_by(member)
    order = np.random.default_rng(seed).permutation(len(sizes))
    chosen = np.zeros(len(sizes), dtype=bool)
    chosen[order[: np.searchsorted(sizes[order].cumsum(), TRIAL_ROWS) + 1]] = True
    sample = history[chosen[member]]
    return sample if len(sample.periods) == len(history.periods) else history


def run_trials(
    history: History,
    layout: Layout,
    origins: list[int],
    horizon: int,
    effort: Effort,
    progress: Progress,
    trees: Boosting | None,
    cleaning: bool,
) -> list[Trial]:
    """Refit at each origin, and forecast the `horizon` periods with sales that follow it."""
    trees = trees and replace(trees, rows=TRIAL_TREE_ROWS)
    fit = partial(
        fit_model, layout=layout, effort=Effort(effort.seed), trees=trees, cleaning=cleaning
    )
    history = _trial_sample(history, effort.seed)
    scored = ~outlying_rows(history) if cleaning else np.ones(len(history), bool)
    task = partial(_trial, history, scored, fit, horizon, effort.seed)
    trials = []
    for trial in on_workers(task, origins, effort.threads):
        trials.append(trial)
        progress(len(trials), len(origins))
    return trials


def choose_shares(trials: list[Trial]) -> Floats:
    """Return the submodels' shares with the least squared error, each row scaled by its volume."""
    forecasts = np.vstack([trial.by_submodel for trial in trials])
    units = np.concatenate([trial.errors.units for trial in trials])
    variance = forecasts.mean(axis=1) + 0.05 * np.abs(units).mean() + 1e-12
    errors = (forecasts - units[:, None]) / np.sqrt(variance)[:, None]
    errors /= np.linalg.norm(errors, axis=0).min() + 1e-12
    count = forecasts.shape[1]
    equal, pull = np.full(count, 1 / count), np.sqrt(EQUAL_SHARES)
    if count == len(SUBMODELS):
        pull = np.sqrt(TREES_PULL)
        equal = np.append(np.full(count - 1, (1 - TREES_SHARE) / (count - 1)), TREES_SHARE)
    # The heavy last row makes the shares add up to 1.
    system = np.vstack([np.linalg.qr(errors, mode="r"), pull * np.eye(count), 1e4 + 0 * equal])
    target = np.concatenate([np.zeros(len(system) - count - 1), pull * equal, [1e4]])
    shares = nnls(system, target)[0]
    return shares / shares.sum()


def kept_errors(trials: list[Trial], shares: Floats, seed: int) -> ForecastErrors:
    """Return the blend's errors, and rehearsed cold starts: a bounded sample of each kind."""
    parts = [part for trial in trials for part in (trial.blended(shares), *trial.rehearsed)]
    blind = (trial.unplanned.blended(shares) for trial in trials if trial.unplanned)
    return bounded(parts + [each[each.kind == UNPLANNED] for each in blind], seed)


def bounded(parts: list[ForecastErrors], seed: int) -> ForecastErrors:
    errors = ForecastErrors.pooled(parts)
    kinds = (np.flatnonzero(errors.kind == kind) for kind in np.unique(errors.kind))
    return errors[np.concatenate([_sample(rows, KEPT_ROWS, seed) for rows in kinds])]


def trial_of(model: AutoModel | BlockModels, rows: History, origin: int) -> Trial:
    """Forecast `rows` that happened with a `model` that saw the periods up to `origin`."""
    if rows.in_stock is not None and not (short := rows.in_stock < 1).all():
        rows = rows[~short]

    def trial(given: Rows) -> Trial:
        by_submodel, kind, chance, usual_error = model.outlook(given)
        kind[chance < 1] = DOUBTFUL
        errors = ForecastErrors(
            by_submodel[:, 0], rows.period - origin, usual_error, kind, rows.units
        )
        return Trial(rows, by_submodel, errors, [])

    blind = trial(unplanned(rows)) if set(rows.covariates) - set(ALWAYS_KNOWN) else None
    return replace(trial(rows), unplanned=blind)


def _trial(
    history: History,
    scored: Bools,
    fit: Callable[[History], tuple[AutoModel, History, Floats]],
    horizon: int,
    seed: int,
    origin: int,
) -> Trial:
    model, past, common = fit(history[history.period <= origin])
    end = [period for period in history.periods if period > origin][:horizon][-1]
    ahead = (history.period > origin) & (history.period <= end)
    future = np.flatnonzero(ahead & scored if (ahead & scored).any() else ahead)
    rows = history[_sample(future, SCORED_ROWS, seed)]
    rehearsed = _rehearse(model, past, common, rows, seed)
    return replace(trial_of(model, rows, origin), rehearsed=rehearsed)


def _rehearse(
    model: AutoModel, past: History, common: Floats, rows: History, seed: int
) -> list[ForecastErrors]:
    """Forecast known stores and products as if new, from the sales of the others.

    Real launches are too few in most histories to calibrate on. These are scaled to their size.
    """
    rehearsed = []
    for mode, kind in (("store", NEW_STORE), ("product", NEW_PRODUCT)):
        count = max(int(each.codes[mode].max()) for each in (past, rows)) + 1
        (launch,) = (each.launch for each in model.cold_starts if each.new == (mode,))
        folds = np.random.default_rng(seed).permutation(count) % FOLDS
        for fold in range(FOLDS):
            peers = _sample(np.flatnonzero(folds[past.codes[mode]] != fold), 4 * KEPT_ROWS, seed)
            hidden = rows[_sample(np.flatnonzero(folds[rows.codes[mode]] == fold), KEPT_ROWS, seed)]
            if len(peers) and len(hidden):
                cold_start = fit_cold_start((mode,), past[peers], common[peers])
                forecast = model.common(hidden) * replace(cold_start, launch=launch).ratio(hidden)
                unknown = np.full(len(hidden), model.local.typical_error)
                outlook = hidden.period - past.origin, unknown, np.full(len(hidden), kind)
                rehearsed.append(ForecastErrors(forecast, *outlook, launch * hidden.units))
    return rehearsed


def _sample(rows: Ints, most: int, seed: int) -> Ints:
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(seed).choice(rows, most, replace=False))
