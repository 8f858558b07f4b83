"""What `auto` learns from forecasting its own history: the blend of its paths, and its errors."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import nnls

from dtrs_model.auto.fitting import Fit, fit_model
from dtrs_model.auto.intervals import Misses
from dtrs_model.auto.model import NEW_PRODUCT, NEW_STORE, PATHS, AutoModel
from dtrs_model.auto.stand_ins import fit_stand_in
from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.common.workers import Effort, Progress, on_workers
from dtrs_model.panel.history import SERIES, History, Rows
from dtrs_model.panel.layout import Layout

# The pull toward equal shares. A path loses its share only for a clear loss on validation.
EQUAL_SHARES = 0.05
TRIAL_ROWS, SCORED_ROWS, KEPT_ROWS = 4_000_000, 500_000, 30_000
FOLDS = 5


@dataclass(frozen=True)
class Trial:
    """Forecasts of `rows` from one origin: (rows, paths) `by_path`. `misses` awaits their blend."""

    rows: Rows
    by_path: Floats
    misses: Misses
    rehearsed: list[Misses]

    def blended(self, shares: Floats) -> Misses:
        return replace(self.misses, forecast=self.by_path @ shares)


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
    return sample if len(sample.months) == len(history.months) else history


def run_trials(
    history: History,
    layout: Layout,
    origins: list[int],
    horizon: int,
    effort: Effort,
    progress: Progress,
) -> list[Trial]:
    """Refit at each origin, and forecast the `horizon` months with sales that follow it."""
    task = partial(_trial, _trial_sample(history, effort.seed), layout, horizon, effort.seed)
    trials = []
    for trial in on_workers(task, origins, effort.threads):
        trials.append(trial)
        progress(len(trials), len(origins))
    return trials


def choose_shares(trials: list[Trial]) -> Floats:
    """Return the paths' shares with the least squared error, each row scaled by its volume."""
    forecasts = np.vstack([trial.by_path for trial in trials])
    units = np.concatenate([trial.misses.units for trial in trials])
    variance = forecasts.mean(axis=1) + 0.05 * np.abs(units).mean() + 1e-12
    errors = (forecasts - units[:, None]) / np.sqrt(variance)[:, None]
    errors /= np.linalg.norm(errors, axis=0).min() + 1e-12
    equal, pull = np.full(len(PATHS), 1 / len(PATHS)), np.sqrt(EQUAL_SHARES)
    # The heavy last row makes the shares add up to 1.
    system = np.vstack([np.linalg.qr(errors, mode="r"), pull * np.eye(len(PATHS)), 1e4 + 0 * equal])
    target = np.concatenate([np.zeros(len(system) - len(PATHS) - 1), pull * equal, [1e4]])
    shares = nnls(system, target)[0]
    return shares / shares.sum()


def kept_misses(trials: list[Trial], shares: Floats, seed: int) -> Misses:
    """Return the blend's errors, and rehearsed cold starts: a bounded sample of each kind."""
    parts = [part for trial in trials for part in (trial.blended(shares), *trial.rehearsed)]
    misses = Misses.pooled(parts)
    kinds = (np.flatnonzero(misses.kind == kind) for kind in np.unique(misses.kind))
    return misses[np.concatenate([_sample(rows, KEPT_ROWS, seed) for rows in kinds])]


def trial_of(model: AutoModel, rows: History, origin: int) -> Trial:
    """Forecast `rows` that happened with a `model` that saw the months up to `origin`."""
    by_path, kind = model.forecasts(rows)
    misses = Misses(by_path[:, 0], rows.month - origin, model.usual_error(rows), kind, rows.units)
    return Trial(rows, by_path, misses, [])


def _trial(history: History, layout: Layout, horizon: int, seed: int, origin: int) -> Trial:
    fit = fit_model(history[history.month <= origin], layout, Effort(seed))
    end = [month for month in history.months if month > origin][:horizon][-1]
    future = np.flatnonzero((history.month > origin) & (history.month <= end))
    rows = history[_sample(future, SCORED_ROWS, seed)]
    return replace(trial_of(fit.model, rows, origin), rehearsed=_rehearse(fit, rows, seed))


def _rehearse(fit: Fit, rows: History, seed: int) -> list[Misses]:
    """Forecast known stores and products as if new, from stand-ins fitted without them.

    Real launches are too few in most histories to calibrate on.
    """
    model, past, rehearsed = fit.model, fit.history, []
    for mode, kind in (("store", NEW_STORE), ("product", NEW_PRODUCT)):
        count = max(int(each.codes[mode].max()) for each in (past, rows)) + 1
        folds = np.random.default_rng(seed).permutation(count) % FOLDS
        for fold in range(FOLDS):
            peers = _sample(np.flatnonzero(folds[past.codes[mode]] != fold), 4 * KEPT_ROWS, seed)
            hidden = rows[_sample(np.flatnonzero(folds[rows.codes[mode]] == fold), KEPT_ROWS, seed)]
            if len(peers) and len(hidden):
                stand_in = fit_stand_in((mode,), past[peers], fit.common[peers])
                forecast = model.common(hidden) * stand_in.ratio(hidden)
                unknown = np.full(len(hidden), model.paths["plain"].local.typical_error)
                kinds = np.full(len(hidden), kind)
                rehearsed.append(
                    Misses(forecast, hidden.month - past.origin, unknown, kinds, hidden.units)
                )
    return rehearsed


def _sample(rows: Ints, most: int, seed: int) -> Ints:
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(seed).choice(rows, most, replace=False))
