"""Tuning, fitting and forecasting with the `auto` preset."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from dtrs_model.auto.fitting import fit_model
from dtrs_model.auto.intervals import Calibration, Misses, Outlook, bounds, calibrate
from dtrs_model.auto.model import PATHS, WARM, AutoModel
from dtrs_model.auto.validation import Trial, choose_shares, kept_misses, run_trials, trial_of
from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.intervals import SPREAD_LEVEL, bound_names, spread_of
from dtrs_model.common.workers import Effort, Progress, ignore_progress
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.links import Crowd, Links


@dataclass(frozen=True)
class FittedAuto:
    """`misses` are the errors behind the `calibrations`. Older files lack them, or `links`."""

    model: AutoModel
    origin: int
    shares: Floats
    calibrations: tuple[Calibration, ...]
    misses: Misses | None = None
    links: Links | None = None

    def what_if(self, rows: Rows, other: Ints) -> tuple[Floats, Floats]:
        """Return forecasts, and the standard error of each one's log ratio to that of row `other`.

        The factors have no standard errors, so the paths' disagreement stands in for them.
        """
        by_path = self.model.forecasts(rows)[0]
        logs = np.log(by_path + 1e-300)
        ratios = logs - logs[other]
        apart = (ratios - (ratios @ self.shares)[:, None]) ** 2 @ self.shares
        doubt = np.sqrt(self.model.variance_between(rows, other) + apart)
        return (by_path * self.shares).sum(axis=1), doubt

    def predict(self, rows: Rows, levels: list[float]) -> pl.DataFrame:
        by_path, kind = self.model.forecasts(rows)
        forecast = (by_path * self.shares).sum(axis=1)
        results, ahead = {"forecast": forecast}, np.maximum(rows.month - self.origin, 1)
        outlook = Outlook(forecast, ahead, self.model.usual_error(rows), kind)
        for level in levels:
            results |= zip(
                bound_names(level), bounds(self.calibrations, outlook, level), strict=True
            )
        return pl.DataFrame(results | {"cold_start": kind != WARM})

    def updated(
        self, history: History, layout: Layout, tuning: Tuning, effort: Effort
    ) -> "FittedAuto":
        """Refit around this fit's factors. Its errors on the new months join the calibration."""
        misses = self.misses or tuning.misses
        assert misses is not None
        if history.origin > self.origin:
            trial = trial_of(self.model, history[history.month > self.origin], self.origin)
            new = kept_misses([trial], self.shares, effort.seed)
            # However large a month is, it is only a twelfth of a year's evidence.
            step = -(-12 * len(new) // (len(misses) * (history.origin - self.origin)))
            misses = Misses.pooled([misses, new[np.arange(0, len(new), step)]])
        model = fit_model(history, layout, effort, self.model.factors).model
        return FittedAuto(model, history.origin, self.shares, calibrate(misses), misses, self.links)


def tune_auto(
    history: History,
    layout: Layout,
    held_out: int,
    horizon: int,
    effort: Effort,
    progress: Progress,
) -> Tuning:
    """Blend the paths on forecasts from the start and the middle of the last `held_out` months.

    Where history allows, an earlier origin keeps one odd stretch from deciding alone.
    """
    months = history.months
    backs = {held_out, (held_out + 1) // 2}
    backs |= {back for back in (2 * held_out, 3) if 2 * back <= len(months) and back > held_out}
    origins = [int(months[-1 - back]) for back in sorted(backs)]
    trials = run_trials(history, layout, origins, horizon, effort, progress)
    shares = choose_shares(trials)

    def outcome(name: str, share: float, mix: Floats) -> dict[str, str | float]:
        misses = Misses.pooled([trial.blended(mix) for trial in trials])
        errors = misses.forecast - misses.units
        scores = {"rmse": np.sqrt(np.mean(errors**2)), "mae": np.mean(np.abs(errors))}
        return {"path": name, "share": float(share), **{k: float(v) for k, v in scores.items()}}

    table = (
        *map(outcome, PATHS, shares, np.eye(len(PATHS))),
        outcome("blend", shares.sum(), shares),
    )
    misses = kept_misses(trials, shares, effort.seed)
    links = _links(trials, shares, calibrate(misses))
    return Tuning("auto", table, len(PATHS), history.origin, misses, links=links)


def fit_auto(
    history: History, layout: Layout, tuning: Tuning, horizon: int, effort: Effort
) -> FittedAuto:
    """Fit at the tuned shares. Months that tuning has not seen add to the intervals' evidence."""
    assert tuning.misses is not None
    shares, misses = np.array([trial["share"] for trial in tuning.trials[:-1]]), tuning.misses
    months, trials = history.months, []
    if fresh := min(int(np.sum(months > tuning.last_month)), horizon, len(months) - 1):
        origins = [int(months[-1 - back]) for back in sorted({fresh, (fresh + 1) // 2})]
        trials = run_trials(history, layout, origins, horizon, effort, ignore_progress)
        misses = Misses.pooled([misses, kept_misses(trials, shares, effort.seed)])
    calibrations = calibrate(misses)
    links = Links.pooled([tuning.links, _links(trials, shares, calibrations)])
    del trials
    model = fit_model(history, layout, effort).model
    return FittedAuto(model, history.origin, shares, calibrations, misses, links)


def _links(trials: list[Trial], shares: Floats, calibrations: tuple[Calibration, ...]) -> Links:
    parts: list[Links | None] = []
    for trial in trials:
        misses = trial.blended(shares)
        crowd = Crowd(trial.rows.codes | {"month": misses.ahead}, misses.kind != WARM)
        spreads = spread_of(*bounds(calibrations, misses, SPREAD_LEVEL))
        parts.append(Links.of(crowd, misses.units - misses.forecast, spreads))
    return Links.pooled(parts)
