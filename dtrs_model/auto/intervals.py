"""Quantiles and prediction intervals, from the errors of forecasts made at earlier origins.

Errors are taken between square roots, where those of small and large sellers compare:

    sqrt(units) - sqrt(forecast) = size * shape
    log size = b0 + b1 volume + b2 volume**2 + b3 log(periods ahead) + b4 log(usual error)

Volume is the standardised log of the forecast, and the usual error is the series' own, from its
local correction. A gamma regression of the absolute errors gives b, so the size is the expected
absolute error, and the shape is the standardised error. That has no assumed distribution: its
quantiles are those observed in a few bands of volume, and are interpolated between the bands. So

    quantile(p) = max(sqrt(forecast) + size * shape quantile(p), 0) ** 2

Each kind of row (`model.WARM` and so on) is calibrated apart. Probabilities are passed around as
normal scores: 1.96 stands for 0.975.
"""

from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from dtrs_model.auto.model import NEW_PAIRING, NEW_PRODUCT, NEW_STORE, UNPLANNED, WARM, YOUNG
from dtrs_model.auto.series_deciles import DECILE_SCORES, RowDeciles
from dtrs_model.auto.settings.validation import IntervalSettings
from dtrs_model.common.arrays import Bools, Floats, Ints
from dtrs_model.common.compiling import kernel
from dtrs_model.storage.schema import stored
from dtrs_model.uncertainty.levels import normal_score, z_value

# The shape's quantiles are kept at these normal scores, and interpolated between them.
SCORES = np.linspace(-5, 5, 201)
# Added before the logarithm, for a series that has had no error at all.
USUAL_ERROR_FLOOR = 1e-3
# Places among the regression's features.
_CONSTANT, _VOLUME, _AHEAD = 0, 1, 3


@dataclass(frozen=True)
class PointForecasts:
    """Forecasts, with what is known beforehand about their accuracy. Each array is by row."""

    forecast: Floats
    ahead: Ints
    usual_error: Floats
    kind: Ints

    def __len__(self) -> int:
        return len(self.forecast)

    def __getitem__(self, which: Bools | Ints | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))


@stored("forecast_errors", "forecast", "ahead", "usual_error", "kind", "units")
@dataclass(frozen=True)
class ForecastErrors(PointForecasts):
    """Out-of-sample forecasts, and the `units` that were then sold."""

    units: Floats

    @classmethod
    def pooled(cls, samples: list["ForecastErrors"]) -> "ForecastErrors":
        columns = ([getattr(sample, field.name) for sample in samples] for field in fields(cls))
        return cls(*map(np.concatenate, columns))


@stored(
    "calibration",
    *("coefficients", "centres", "quantiles"),
    floor="forecast_floor",
    middle="volume_mean",
    spread="volume_sd",
    limits="volume_limits",
    caution="tail_widening",
)
@dataclass(frozen=True)
class Calibration:
    """The distribution of the errors of one kind of row.

    Volume is log(forecast + `forecast_floor`), held within `volume_limits` and standardised.

    Attributes:
        coefficients: The b of an error's size.
        centres: (bands,) the median volume of each band.
        quantiles: (bands, `SCORES`) those of the shape.
        tail_widening: A normal score, and the share by which any excess over it grows.
    """

    forecast_floor: float
    volume_mean: float
    volume_sd: float
    volume_limits: tuple[float, float]
    coefficients: Floats
    centres: Floats
    quantiles: Floats
    tail_widening: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def fit(cls, past: ForecastErrors, settings: IntervalSettings) -> "Calibration":
        floor = settings.volume_floor * float(np.median(past.forecast)) + 1e-9
        volume = np.log(past.forecast + floor)
        low, high = np.quantile(volume, settings.volume_quantiles).tolist()
        unfitted = cls(
            forecast_floor=floor,
            volume_mean=float(volume.mean()),
            volume_sd=float(volume.std()) + settings.volume_sd_floor,
            volume_limits=(low, high),
            coefficients=np.empty(0),
            centres=np.empty(0),
            quantiles=np.empty(0),
        )
        features = np.column_stack(unfitted._features(past))
        errors = np.sqrt(np.maximum(past.units, 0)) - np.sqrt(past.forecast)
        coefficients = _gamma_regression(features, np.abs(errors), settings)
        errors /= np.exp(features @ coefficients)

        count = int(np.clip(len(errors) // settings.band_rows, 1, settings.most_bands))
        bands = np.array_split(np.argsort(volume, kind="stable"), count)
        return replace(
            unfitted,
            coefficients=coefficients,
            centres=np.array([np.median(features[band, _VOLUME]) for band in bands]),
            quantiles=np.array([_shape_quantiles(errors[band], settings) for band in bands]),
        )

    def quantiles_at(self, forecasts: PointForecasts, scores: Floats) -> Floats:
        """Return the (scores, rows) quantiles of units at some normal `scores`."""
        features = self._features(forecasts)
        # Feature by feature, so that a row's rounding does not depend on its place.
        size = np.exp(reduce(np.add, map(np.multiply, features, self.coefficients)))
        shapes = np.array([[np.interp(z, SCORES, band) for band in self.quantiles] for z in scores])
        return _to_units(forecasts.forecast, size, features[_VOLUME], self.centres, shapes)

    def widened(self, scores: Floats) -> Floats:
        """Return the scores at which to read the quantiles, after the `tail_widening`."""
        edge, widening = self.tail_widening
        return scores + widening * (scores - np.clip(scores, -edge, edge))

    def _features(self, forecasts: PointForecasts) -> list[Floats]:
        volume = np.clip(np.log(forecasts.forecast + self.forecast_floor), *self.volume_limits)
        volume = (volume - self.volume_mean) / self.volume_sd
        return [
            np.ones(len(volume)),
            volume,
            volume**2,
            np.log(forecasts.ahead).astype(float),
            np.log(forecasts.usual_error + USUAL_ERROR_FLOOR).astype(float),
        ]


def calibrate(past: ForecastErrors, settings: IntervalSettings) -> tuple[Calibration, ...]:
    """Return a calibration for each kind of row, in the order of their numbers.

    A kind with too few errors borrows. New pairings do so from new stores, those from new products,
    and unplanned rows from warm ones. New products and young series get the warm rows' calibration,
    with its shape times `fallback_width`.
    """

    def fit_or(fallback: Calibration, kind: int, least_rows: int) -> Calibration:
        errors = past[past.kind == kind]
        return Calibration.fit(errors, settings) if len(errors) >= least_rows else fallback

    is_warm = past.kind == WARM
    warm = Calibration.fit(past[is_warm] if is_warm.any() else past, settings)
    guess = replace(warm, quantiles=settings.fallback_width * warm.quantiles)
    new_product = fit_or(guess, NEW_PRODUCT, settings.least_rows)
    new_store = fit_or(new_product, NEW_STORE, settings.least_rows)
    by_kind = {
        WARM: warm,
        NEW_PAIRING: fit_or(new_store, NEW_PAIRING, settings.least_rows),
        NEW_STORE: replace(new_store, tail_widening=settings.cold_tail_widening),
        NEW_PRODUCT: replace(new_product, tail_widening=settings.cold_tail_widening),
        UNPLANNED: fit_or(warm, UNPLANNED, least_rows=1),
        YOUNG: fit_or(guess, YOUNG, settings.least_rows),
    }
    return tuple(by_kind[kind] for kind in sorted(by_kind))


def quantiles_at(
    calibrations: tuple[Calibration, ...],
    forecasts: PointForecasts,
    scores: list[float],
    on_sale: Floats | None = None,
    own: RowDeciles | None = None,
) -> Floats:
    """Return the (scores, rows) quantiles of units at some normal `scores`.

    With the chance `on_sale`, a row sells as its forecast and its kind's calibration say. Else it
    sells nothing. So `forecasts` must be the means given that the rows are on sale. The
    quantiles of established series are averaged with their `own` deciles.
    """
    # A kind without a calibration, as in an old model file, counts as warm.
    kinds = np.where(forecasts.kind < len(calibrations), forecasts.kind, WARM)
    # Rows of one kind and one whole percentage are a case, and are worked out together.
    percents = np.full(len(kinds), 100) if on_sale is None else np.rint(100 * on_sale).astype(int)
    cases = 101 * kinds + percents
    counts = np.bincount(cases)
    commonest_first = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]

    result = np.zeros((len(scores), len(forecasts)))
    for case in commonest_first:
        # The commonest case is first given to all rows, which is quicker than picking out its own.
        rows = slice(None) if case == commonest_first[0] else np.flatnonzero(cases == case)
        kind, percent = divmod(case, 101)
        case_scores = calibrations[kind].widened(np.array(scores))
        if percent < 100:
            # P(above a quantile) = P(on sale) * P(above it | on sale). Where the last would have
            # to reach 1, the score is -inf and the quantile zero.
            case_scores = -ndtri(np.minimum(ndtr(-case_scores) * 100 / (percent + 1e-9), 1))
        quantiles = calibrations[kind].quantiles_at(forecasts[rows], case_scores)
        if own is not None and kind in (WARM, UNPLANNED):
            ends = calibrations[kind].quantiles_at(forecasts[rows], DECILE_SCORES[[0, -1]])
            forecast = forecasts.forecast[rows]
            quantiles = own[rows].averaged_with(quantiles, case_scores, ends, forecast)
        quantiles[~np.isfinite(case_scores)] = 0
        result[:, rows] = quantiles
    return result


def bounds(
    calibrations: tuple[Calibration, ...], forecasts: PointForecasts, level: float
) -> Floats:
    """Return the (2, rows) bounds of the central interval that covers `level` percent."""
    score = z_value(level)
    ends = quantiles_at(calibrations, forecasts, [-score, score])
    return widened_to_hold(forecasts.forecast, ends)


def widened_to_hold(forecast: Floats, ends: Floats) -> Floats:
    """Widen the (2, rows) `ends` of intervals until they hold the `forecast`, which is a mean."""
    return np.array([np.minimum(ends[0], forecast), np.maximum(ends[1], forecast)])


def _gamma_regression(features: Floats, sizes: Floats, settings: IntervalSettings) -> Floats:
    """Fit E[size] = exp(features @ b) by Fisher scoring, under a normal prior. Return b."""
    prior_mean = np.array(settings.prior_mean)
    prior_rows = np.array(settings.prior_rows)
    sizes = sizes + 1e-9 + settings.size_floor * sizes.mean()
    coefficients = prior_mean.copy()
    coefficients[_CONSTANT] = np.log(np.mean(sizes / np.exp(features @ prior_mean)))
    information = features.T @ features + np.diag(prior_rows)
    for _ in range(settings.iterations):
        ratios = np.minimum(sizes / np.exp(features @ coefficients), settings.largest_ratio)
        gradient = features.T @ (ratios - 1) - prior_rows * (coefficients - prior_mean)
        coefficients += settings.step_size * np.linalg.solve(information, gradient)
    # Errors never shrink further ahead, whatever a few origins show.
    coefficients[_AHEAD] = max(coefficients[_AHEAD], 0)
    return coefficients


def _shape_quantiles(errors: Floats, settings: IntervalSettings) -> Floats:
    """Return quantiles at `SCORES`. Past the sample's range, tails are linear in the score."""
    last_score = max(normal_score(1 - 1 / (len(errors) + 1)), settings.least_observed_score)
    within_sample = np.clip(SCORES, -last_score, last_score)
    observed = np.quantile(errors, ndtr(within_sample), method="weibull")
    # A handful of errors may all lie on one side, and says little about the other.
    slope = np.maximum(np.abs(observed), np.abs(errors).mean()) / last_score
    return observed + slope * (SCORES - within_sample)


@kernel
def _to_units(
    forecast: Floats, size: Floats, volume: Floats, centres: Floats, shapes: Floats
) -> Floats:
    """Interpolate the (scores, bands) `shapes` at each row's `volume`, and turn them into units."""
    result = np.empty((len(shapes), len(forecast)))
    for row in range(len(forecast)):
        bands_below = 0
        for band in range(len(centres)):
            bands_below += centres[band] <= volume[row]
        low = max(bands_below - 1, 0)
        high = min(bands_below, len(centres) - 1)
        fraction = 0.0
        if high > low:
            fraction = (volume[row] - centres[low]) / (centres[high] - centres[low])
        root = np.sqrt(forecast[row])
        for score in range(len(shapes)):
            shape = shapes[score, low] + fraction * (shapes[score, high] - shapes[score, low])
            result[score, row] = np.maximum(root + size[row] * shape, 0.0) ** 2
    return result
