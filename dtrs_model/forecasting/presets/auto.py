"""Tuning, fitting and forecasting with the `auto` preset."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import polars as pl

from dtrs_model.auto.blocks import BlockModels
from dtrs_model.auto.fitting import MONTHS_KEPT, SUBMODELS, TREES
from dtrs_model.auto.intervals import (
    Calibration,
    ForecastErrors,
    Outlook,
    around,
    bounds,
    calibrate,
    quantiles_at,
)
from dtrs_model.auto.model import AutoModel, is_cold
from dtrs_model.auto.parts.drivers import Driver
from dtrs_model.auto.parts.factors import Factors, safe_basis
from dtrs_model.auto.parts.part import Boosting
from dtrs_model.auto.set_aside import SetAside
from dtrs_model.auto.support import Support
from dtrs_model.auto.validation import Trial, choose_shares, kept_errors, run_trials
from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.workers import ignore_progress, on_a_worker
from dtrs_model.features.encoding import Encoding
from dtrs_model.forecasting.outcomes import Outcomes
from dtrs_model.forecasting.presets.auto_fits import Earlier, fit_blocks
from dtrs_model.forecasting.presets.model import Model, season_table
from dtrs_model.forecasting.training import TrainingData
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.blocks import Blocks
from dtrs_model.panel.calendar import MONTHS, YEAR, Calendar
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.modes import Mode
from dtrs_model.storage.schema import stored
from dtrs_model.tensor.parameter_tables import factor_table, trend_table
from dtrs_model.uncertainty.correlation import ErrorCorrelation, RowGroups
from dtrs_model.uncertainty.levels import (
    SPREAD_LEVEL,
    bound_names,
    normal_reach,
    normal_score,
    quantile_name,
    spread_of,
)

# However short the horizon, one origin lies this far back.
EARLY_ORIGIN_MONTHS = 3
# Trees need this many rows. In a large panel, what they keep of each series is too much.
ROWS_FOR_TREES = 10_000


@stored(
    "auto",
    "model",
    "origin",
    "shares",
    "calibrations",
    "errors",
    "correlation",
    "support",
    "unplanned_correlation",
)
@dataclass(frozen=True)
class Auto(Model):
    """The submodels' `shares`, and the `errors` behind the `calibrations`. Old files lack some."""

    model: AutoModel | BlockModels
    origin: int
    shares: Floats
    calibrations: tuple[Calibration, ...]
    errors: ForecastErrors | None
    correlation: ErrorCorrelation | None
    support: Support | None
    unplanned_correlation: ErrorCorrelation | None
    uses_exposure, uses_covariates, never_negative = True, True, True

    @classmethod
    def tune(cls, data: TrainingData, held_out: int) -> Tuning:
        """Blend on forecasts from the start and the middle of the last `held_out` periods.

        Where history allows, earlier origins keep one odd stretch from deciding alone.
        """
        history, effort = data.sample, data.effort
        periods, early = history.periods, (2 * held_out, history.calendar.span(EARLY_ORIGIN_MONTHS))
        backs = {held_out, (held_out + 1) // 2}
        backs |= {back for back in early if 2 * back <= len(periods) and back > held_out}
        origins = [int(periods[-1 - back]) for back in sorted(backs)]
        trees = (
            Boosting(data.settings.horizon) if _suits_trees(history) and not data.is_large else None
        )
        trials = run_trials(
            history,
            data.sales.layout,
            origins,
            data.settings.horizon,
            effort,
            data.progress,
            trees,
            data.settings.cleaning,
        )
        return on_a_worker(
            partial(_tuning_from, trials, history.calendar, history.origin, effort.seed)
        )

    @classmethod
    def fit(cls, data: TrainingData, tuning: Tuning) -> "Auto":
        """Fit at the tuned shares. Periods that tuning has not seen add to the calibration."""
        assert tuning.errors is not None
        sales, effort = data.sales, data.effort
        shares, errors = np.array([trial["share"] for trial in tuning.trials[:-1]]), tuning.errors
        horizon, trials = data.settings.horizon, []
        # The trees come last, and are not fitted for nothing.
        wanted = any(trial["path"] == TREES and trial["share"] for trial in tuning.trials)
        trees = Boosting(horizon) if wanted else None
        shares = shares[: len(SUBMODELS) - (not trees)]
        if sales.origin > tuning.last_period and len(sales.dates) > 1:
            periods = (history := data.sample.last(MONTHS_KEPT)).periods
            fresh = min(int(np.sum(periods > tuning.last_period)), horizon, len(periods) - 1)
            origins = [int(periods[-1 - back]) for back in sorted({fresh, (fresh + 1) // 2})]
            trials = run_trials(
                history,
                sales.layout,
                origins,
                horizon,
                effort,
                ignore_progress,
                trees,
                data.settings.cleaning,
            )
            errors = ForecastErrors.pooled([errors, kept_errors(trials, shares, effort.seed)])
            del history
        calibrations = calibrate(errors)
        planned, blind = _correlations(trials, shares, calibrations)
        del trials
        model, support, _ = fit_blocks(data, trees)
        planned = ErrorCorrelation.pooled([tuning.correlation, planned])
        if tuning.unplanned_correlation:
            blind = ErrorCorrelation.pooled([tuning.unplanned_correlation, blind])
        spread = (calibrations, errors, planned, support, blind)
        return cls(model, sales.origin, shares, *spread)

    def updated(self, data: TrainingData, tuning: Tuning) -> "Auto":
        """Refit around this fit's factors. Its errors on the new periods join the calibration."""
        sales, errors = data.sales, self.errors or tuning.errors
        assert errors is not None
        trees = Boosting(data.settings.horizon) if TREES in self._models[0].submodels else None
        model, support, new = fit_blocks(data, trees, Earlier(self.model, self.origin, self.shares))
        if new is not None:
            # However large a period is, it is only its share of a year's evidence.
            periods = sales.origin - self.origin
            step = -(-sales.calendar.span(YEAR) * len(new) // (len(errors) * periods))
            errors = ForecastErrors.pooled([errors, new[np.arange(0, len(new), step)]])
        return replace(
            self,
            model=model,
            origin=sales.origin,
            support=support,
            calibrations=calibrate(errors),
            errors=errors,
        )

    def predict(
        self,
        encoding: Encoding,
        plan: pl.DataFrame,
        levels: list[float],
        quantiles: Sequence[float],
    ) -> pl.DataFrame:
        rows = encoding.encode(plan)
        by_submodel, kind, chance, usual_error = self.model.outlook(rows)
        forecast = self._blend(by_submodel)
        results, ahead = {"forecast": forecast}, np.maximum(rows.period - self.origin, 1)
        scores = [sign * normal_reach(level) for level in levels for sign in (-1, 1)]
        if scores := [*scores, *map(normal_score, quantiles)]:
            outlook = Outlook(forecast / chance, ahead, usual_error, kind)
            found = quantiles_at(self.calibrations, outlook, scores, chance)
            if self.support is not None:
                found = self.support.hold(found, np.array(scores), rows, outlook)
            for n, level in enumerate(levels):
                ends = around(found[2 * n : 2 * n + 2], forecast)
                results |= zip(bound_names(level), ends, strict=True)
            results |= zip(map(quantile_name, quantiles), found[2 * len(levels) :], strict=True)
        unseen = np.zeros(len(rows), dtype=bool)
        for label in encoding.layout.labels:
            unseen |= rows.codes[label] == UNSEEN
        return pl.DataFrame(results | {"cold_start": is_cold(kind), "unseen_group": unseen})

    def against(
        self, plan: pl.DataFrame, rows: Rows, other: Ints
    ) -> tuple[Floats, Callable[[float], Floats]]:
        """The factors have no standard errors, so the submodels' disagreement is taken for them."""
        by_submodel, variance = self.model.contrast(rows, other)
        logs = np.log(by_submodel + 1e-300)
        ratios = logs - logs.take(other, axis=0)
        apart = (ratios - (ratios @ self.shares)[:, None]) ** 2 @ self.shares
        error = np.sqrt(variance + apart)
        forecast = self._blend(by_submodel)
        return forecast, lambda score: forecast * np.exp(score * error)

    def _blend(self, by_submodel: Floats) -> Floats:
        """Column by column, so that a row's bits do not depend on its place."""
        return reduce(np.add, map(np.multiply, by_submodel.T, self.shares))

    def explain(
        self, encoding: Encoding, plan: pl.DataFrame, regular: pl.DataFrame
    ) -> dict[str, Floats]:
        return self.model.explain(encoding.encode(plan), encoding.encode(regular), self.shares)

    @property
    def counts(self) -> bool:
        return self.support is None or self.support.counts

    def error_correlation(self, planned: bool) -> ErrorCorrelation | None:
        return (not planned and self.unplanned_correlation) or self.correlation

    @property
    def blocks(self) -> Blocks | None:
        return self.model.blocks if isinstance(self.model, BlockModels) else None

    @property
    def _models(self) -> tuple[AutoModel, ...]:
        return self.model.models if isinstance(self.model, BlockModels) else (self.model,)

    @property
    def drivers(self) -> list[list[Driver]]:
        return [[part for part in each.parts if isinstance(part, Driver)] for each in self._models]

    @property
    def set_aside(self) -> SetAside | None:
        return self.model.set_aside

    def factors(self, encoding: Encoding) -> pl.DataFrame:
        def mode(name: str, number: int) -> Mode:
            whole = encoding.mode(name)
            return (
                whole.only(self.blocks.products(number))
                if self.blocks and name == "product"
                else whole
            )

        return self._by_block(
            factor_table([mode(name, number) for name, _ in each.factors.names], each.factors.terms)
            for number, each in enumerate(self._models)
        )

    def trends(self, encoding: Encoding, last: int) -> pl.DataFrame:
        def table(factors: Factors) -> pl.DataFrame:
            first = (calendar := encoding.calendar).number(MONTHS.date(factors.first))
            basis = safe_basis(calendar, np.arange(first, last + 1), factors.first, factors.origin)
            return encoding.dates(first, last).hstack(trend_table((basis, basis), factors.terms))

        return self._by_block(table(each.factors) for each in self._models)

    def _by_block(self, tables: Iterable[pl.DataFrame]) -> pl.DataFrame:
        numbered = pl.concat(table.with_columns(block=n) for n, table in enumerate(tables))
        return numbered if self.blocks else numbered.drop("block")

    def seasons(self, encoding: Encoding, origin: int) -> pl.DataFrame:
        seasons = self.model.seasons(encoding.mode("product").group_of)
        return season_table(encoding, MONTHS.season_name, seasons)

    @property
    def objective_history(self) -> tuple[float, ...]:
        return self._models[0].factors.objectives


def _tuning_from(trials: list[Trial], calendar: Calendar, origin: int, seed: int) -> Tuning:
    shares = choose_shares(trials)

    def outcome(name: str, share: float, mix: Floats) -> dict[str, str | float]:
        blend = ForecastErrors.pooled([trial.blended(mix) for trial in trials])
        errors = blend.forecast - blend.units
        scores = {"rmse": np.sqrt(np.mean(errors**2)), "mae": np.mean(np.abs(errors))}
        return {"path": name, "share": float(share), **{k: float(v) for k, v in scores.items()}}

    alone = map(outcome, SUBMODELS, shares, np.eye(len(shares)))
    table = (*alone, outcome("blend", shares.sum(), shares))
    errors = kept_errors(trials, shares, seed)
    planned, blind = _correlations(trials, shares, calibrate(errors))
    real = ForecastErrors.pooled([trial.blended(shares) for trial in trials])
    outcomes = Outcomes.of(real.kind * is_cold(real.kind), real.units, real.forecast)
    found = (errors, None, planned, blind, outcomes)
    return Tuning("auto", table, len(shares), calendar, origin, *found)


def _suits_trees(history: History) -> bool:
    """They need something to go on beyond a month's level."""
    return len(history) >= ROWS_FOR_TREES and (
        history.calendar != MONTHS or bool(history.covariates)
    )


def _correlations(
    trials: list[Trial], shares: Floats, calibrations: tuple[Calibration, ...]
) -> tuple[ErrorCorrelation, ErrorCorrelation | None]:
    """Deals run in many stores at once, so errors go together more where they are not known."""
    blind = [trial.unplanned for trial in trials if trial.unplanned]
    planned = _correlation(trials, shares, calibrations)
    return planned, _correlation(blind, shares, calibrations) if blind else None


def _correlation(
    trials: list[Trial], shares: Floats, calibrations: tuple[Calibration, ...]
) -> ErrorCorrelation:
    parts: list[ErrorCorrelation | None] = []
    for trial in trials:
        blend = trial.blended(shares)
        groups = RowGroups(trial.rows.codes | {"period": blend.ahead}, is_cold(blend.kind))
        spreads = spread_of(*bounds(calibrations, blend, SPREAD_LEVEL))
        errors = blend.units - blend.forecast
        parts.append(ErrorCorrelation.of(groups, errors, spreads, trial.rows.calendar))
    return ErrorCorrelation.pooled(parts)
