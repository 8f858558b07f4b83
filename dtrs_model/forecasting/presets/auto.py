"""Fitting and forecasting with the `auto` preset. Its map is `auto/__init__.py`."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from dtrs_model.auto.blend import blended
from dtrs_model.auto.blocks import BlockModels
from dtrs_model.auto.fitting import MONTHS_KEPT, TREES, submodel_names
from dtrs_model.auto.intervals import (
    Calibration,
    ForecastErrors,
    PointForecasts,
    bounds,
    calibrate,
    quantiles_at,
    widened_to_hold,
)
from dtrs_model.auto.model import UNPLANNED, AutoModel, Prediction, is_cold
from dtrs_model.auto.parts.drivers import Driver
from dtrs_model.auto.parts.factors import Factors, trend_basis
from dtrs_model.auto.parts.part import Part
from dtrs_model.auto.series_deciles import SeriesDeciles
from dtrs_model.auto.set_aside import SetAside
from dtrs_model.auto.support import Support
from dtrs_model.auto.validation import Fold, calibration_errors, fold_of_earlier
from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.workers import both
from dtrs_model.features.coding import EarlierCodes
from dtrs_model.features.covariates import RIVAL_TERMS
from dtrs_model.features.encoding import Encoding
from dtrs_model.forecasting.presets.auto_fits import EarlierModel, fit_blocks
from dtrs_model.forecasting.presets.auto_tuning import (
    auto_settings_of,
    error_correlations,
    origins_since,
    tune_auto,
    validation_task,
)
from dtrs_model.forecasting.presets.model import Model, season_table
from dtrs_model.forecasting.training import TrainingData
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.blocks import Blocks
from dtrs_model.panel.calendar import MONTHS, YEAR
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.history import Rows
from dtrs_model.panel.modes import Mode
from dtrs_model.storage.schema import stored
from dtrs_model.tensor.parameter_tables import factor_table, trend_table
from dtrs_model.uncertainty.correlation import ErrorCorrelation
from dtrs_model.uncertainty.levels import (
    bound_names,
    normal_score,
    quantile_name,
    z_value,
)


@stored(
    "auto",
    *("model", "origin", "shares", "calibrations", "errors", "correlation", "support"),
    *("unplanned_correlation", "deciles"),
)
@dataclass(frozen=True)
class Auto(Model):
    """The model, with what validation taught. What may be None is missing from old model files.

    Attributes:
        origin: The last period that it saw.
        shares: Each submodel's share of the forecast.
        calibrations: The distribution of errors, for each kind of row.
        errors: The sample behind those, to which an update adds.
        correlation: How the errors of different rows go together, for the bounds of totals.
        support: The range to which each series' quantiles are held.
        unplanned_correlation: That of rows without their prices and drivers, if there are any.
    """

    model: AutoModel | BlockModels
    origin: int
    shares: Floats
    calibrations: tuple[Calibration, ...]
    errors: ForecastErrors | None
    correlation: ErrorCorrelation | None
    support: Support | None
    unplanned_correlation: ErrorCorrelation | None
    deciles: SeriesDeciles | None

    uses_exposure = True
    uses_covariates = True
    never_negative = True

    @classmethod
    def tune(cls, data: TrainingData, held_out: int) -> Tuning:
        return tune_auto(data, held_out)

    @classmethod
    def fit(cls, data: TrainingData, tuning: Tuning) -> "Auto":
        """Fit at the tuned shares. Periods that tuning has not seen add to the calibration."""
        return cls._fit(data, tuning, origins_since(tuning, data), [])

    def refitted(self, data: TrainingData, tuning: Tuning, codes: EarlierCodes) -> "Auto":
        """Like `fit`. If this model's origin is a fold's, its forecasts serve as that fold."""
        origins = origins_since(tuning, data)
        if data.is_large or self.origin not in origins[-1:]:
            return self.fit(data, tuning)
        settings = auto_settings_of(data)
        history = replace(data, earlier_codes=codes).sample.last(MONTHS_KEPT)
        most_rows = settings.validation.scored_rows
        fold = fold_of_earlier(
            self.model, self.origin, history, settings, most_rows, data.runtime.seed
        )
        return self._fit(data, tuning, origins[:-1], [fold] if fold else [])

    @classmethod
    def _fit(
        cls, data: TrainingData, tuning: Tuning, origins: list[int], at_hand: list[Fold]
    ) -> "Auto":
        """Add to the calibration the folds of some `origins`, and those `at_hand`."""
        assert tuning.errors is not None
        settings = auto_settings_of(data)
        # Trees that got no share are not fitted. They come last, so theirs is simply cut off.
        with_trees = any(row["path"] == TREES and row["share"] for row in tuning.candidates)
        submodels = len(submodel_names(settings, with_trees))
        # Each candidate is a submodel, named under "path", except the last, which is their blend.
        shares = np.array([row["share"] for row in tuning.candidates[:-1]])[:submodels]

        folds, refit = both(
            validation_task(origins, data, settings, with_trees) if origins else list,
            partial(fit_blocks, data, settings, with_trees),
            # Blocks keep the threads busy by themselves, and need the memory.
            at_once=data.runtime.threads > 1 and not data.is_large,
        )
        folds += at_hand
        errors = tuning.errors
        if folds:
            kept_rows = settings.validation.kept_rows
            new_errors = calibration_errors(folds, shares, kept_rows, data.runtime.seed)
            errors = ForecastErrors.pooled([errors, new_errors])
        calibrations = calibrate(errors, settings.intervals)
        correlation, unplanned_correlation = error_correlations(folds, shares, calibrations)
        if tuning.unplanned_correlation:
            unplanned_correlation = ErrorCorrelation.pooled(
                [tuning.unplanned_correlation, unplanned_correlation]
            )
        return cls(
            model=refit.model,
            origin=data.sales.origin,
            shares=shares,
            calibrations=calibrations,
            errors=errors,
            correlation=ErrorCorrelation.pooled([tuning.correlation, correlation]),
            support=refit.support,
            unplanned_correlation=unplanned_correlation,
            deciles=refit.deciles,
        )

    def updated(self, data: TrainingData, tuning: Tuning) -> "Auto":
        """Refit around this fit's factors. Its errors on the new periods join the calibration."""
        settings = auto_settings_of(data)
        errors = self.errors or tuning.errors
        assert errors is not None
        with_trees = TREES in self._models[0].submodels
        earlier = EarlierModel(self.model, self.origin, self.shares)
        model, support, deciles, new_errors = fit_blocks(data, settings, with_trees, earlier)
        if new_errors is not None:
            # However many rows the new periods have, they count as their share of a year.
            new_periods = data.sales.origin - self.origin
            year = data.sales.calendar.span(YEAR)
            step = math.ceil(year * len(new_errors) / (len(errors) * new_periods))
            errors = ForecastErrors.pooled([errors, new_errors[::step]])
        return replace(
            self,
            model=model,
            origin=data.sales.origin,
            support=support,
            deciles=deciles,
            calibrations=calibrate(errors, settings.intervals),
            errors=errors,
        )

    def times(self, part: Part) -> "Auto":
        """Return this model, which must have no blocks, with one more shared `part`."""
        assert isinstance(self.model, AutoModel)
        return replace(self, model=replace(self.model, parts=(*self.model.parts, part)))

    def predict(
        self,
        encoding: Encoding,
        plan: pl.DataFrame,
        levels: list[float],
        quantiles: Sequence[float],
    ) -> pl.DataFrame:
        rows = encoding.encode(plan)
        prediction = self.model.predict(rows)
        forecast = blended(prediction.by_submodel, self.shares)
        columns = {"forecast": forecast}

        # Both ends of each interval, and then the quantiles.
        scores = [sign * z_value(level) for level in levels for sign in (-1, 1)]
        scores += [normal_score(quantile) for quantile in quantiles]
        if scores:
            values = self._quantiles(rows, prediction, forecast, scores)
            for number, level in enumerate(levels):
                ends = widened_to_hold(forecast, values[2 * number : 2 * number + 2])
                columns |= zip(bound_names(level), ends, strict=True)
            columns |= zip(map(quantile_name, quantiles), values[2 * len(levels) :], strict=True)

        unseen_group = np.zeros(len(rows), dtype=bool)
        for label in encoding.layout.labels:
            unseen_group |= rows.codes[label] == UNSEEN
        flags = {"cold_start": is_cold(prediction.kind), "unseen_group": unseen_group}
        return pl.DataFrame(columns | flags)

    def _quantiles(
        self, rows: Rows, prediction: Prediction, forecast: Floats, scores: list[float]
    ) -> Floats:
        """Return the (scores, rows) quantiles of units at some normal `scores`."""
        if_on_sale = PointForecasts(
            forecast=forecast / prediction.on_sale,
            ahead=np.maximum(rows.period - self.origin, 1),
            usual_error=prediction.usual_error,
            kind=prediction.kind,
        )
        own = self.deciles.of(rows) if self.deciles else None
        values = quantiles_at(self.calibrations, if_on_sale, scores, prediction.on_sale, own)
        if self.support is None:
            return values
        return self.support.clip(values, np.array(scores), rows, if_on_sale)

    def against(
        self, plan: pl.DataFrame, rows: Rows, other: Ints
    ) -> tuple[Floats, Callable[[float], Floats]]:
        """The factors have no standard errors, so the submodels' disagreement is taken for them."""
        by_submodel, variance = self.model.contrast(rows, other)
        logs = np.log(by_submodel + 1e-300)
        log_ratios = logs - logs.take(other, axis=0)
        disagreement = (log_ratios - (log_ratios @ self.shares)[:, None]) ** 2 @ self.shares
        standard_error = np.sqrt(variance + disagreement)
        forecast = blended(by_submodel, self.shares)
        return forecast, lambda score: forecast * np.exp(score * standard_error)

    def explain(
        self, encoding: Encoding, plan: pl.DataFrame, regular: pl.DataFrame
    ) -> dict[str, Floats]:
        return self.model.explain(encoding.encode(plan), encoding.encode(regular), self.shares)

    def pattern(self, rows: Rows) -> Floats:
        return self.model.pattern_without_troughs(rows)

    def rival_terms(self, rows: Rows, plan: Rows | None = None) -> dict[str, Floats]:
        return dict(zip(RIVAL_TERMS, self.model.rival_terms(rows, plan), strict=True))

    def usual_spread(
        self, forecast: Floats, ahead: Ints, levels: list[float], quantiles: Sequence[float]
    ) -> pl.DataFrame:
        typical = PointForecasts(
            forecast=forecast,
            ahead=ahead,
            usual_error=np.full(len(forecast), self._models[0].local.median_error),
            kind=np.full(len(forecast), UNPLANNED),
        )
        columns = {"forecast": forecast}
        for level in levels:
            ends = bounds(self.calibrations, typical, level)
            columns |= zip(bound_names(level), ends, strict=True)
        values = quantiles_at(self.calibrations, typical, list(map(normal_score, quantiles)))
        return pl.DataFrame(columns | dict(zip(map(quantile_name, quantiles), values, strict=True)))

    @property
    def counts(self) -> bool:
        return self.support is None or self.support.are_counts

    def error_correlation(self, planned: bool) -> ErrorCorrelation | None:
        if not planned and self.unplanned_correlation:
            return self.unplanned_correlation
        return self.correlation

    @property
    def blocks(self) -> Blocks | None:
        return self.model.blocks if isinstance(self.model, BlockModels) else None

    @property
    def _models(self) -> tuple[AutoModel, ...]:
        return self.model.models if isinstance(self.model, BlockModels) else (self.model,)

    @property
    def drivers(self) -> list[list[Driver]]:
        return [[p for p in model.parts if isinstance(p, Driver)] for model in self._models]

    @property
    def set_aside(self) -> SetAside | None:
        return self.model.set_aside

    def factors(self, encoding: Encoding) -> pl.DataFrame:
        def mode(name: str, block: int) -> Mode:
            if self.blocks and name == "product":
                return encoding.mode(name).only(self.blocks.products(block))
            return encoding.mode(name)

        def table(block: int, factors: Factors) -> pl.DataFrame:
            return factor_table([mode(name, block) for name, _ in factors.names], factors.terms)

        return self._stacked(table(n, model.factors) for n, model in enumerate(self._models))

    def trends(self, encoding: Encoding, last: int) -> pl.DataFrame:
        calendar = encoding.calendar

        def table(factors: Factors) -> pl.DataFrame:
            first = calendar.number(MONTHS.date(factors.first))
            basis = trend_basis(calendar, np.arange(first, last + 1), factors.first, factors.origin)
            return encoding.dates(first, last).hstack(trend_table((basis, basis), factors.terms))

        return self._stacked(table(model.factors) for model in self._models)

    def _stacked(self, by_block: Iterable[pl.DataFrame]) -> pl.DataFrame:
        """Put the blocks' tables end to end, with a column `block` if the model has blocks."""
        numbered = pl.concat(table.with_columns(block=n) for n, table in enumerate(by_block))
        return numbered if self.blocks else numbered.drop("block")

    def seasons(self, encoding: Encoding, origin: int) -> pl.DataFrame:
        seasons = self.model.seasons(encoding.mode("product").group_of, encoding.calendar, origin)
        return season_table(encoding, MONTHS.season_name, seasons)

    @property
    def objective_history(self) -> tuple[float, ...]:
        return self._models[0].factors.objectives
