"""Quantiles and prediction intervals, from the errors of forecasts made at earlier origins.

Errors are taken between square roots, where small and large sellers compare. A regression gives
their size by volume, periods ahead and the series' own past errors. Quantiles of what is left, by
volume, give their shape. Each kind of cold start is calibrated on its own.
"""

from dataclasses import dataclass, fields, replace
from functools import reduce

import numpy as np
from scipy.special import ndtr, ndtri

from dtrs_model.auto.model import NEW_PAIRING, NEW_PRODUCT, NEW_STORE, UNPLANNED, WARM, YOUNG
from dtrs_model.common.arrays import Bools, Floats, Ints
from dtrs_model.common.compiling import kernel
from dtrs_model.storage.schema import stored
from dtrs_model.uncertainty.levels import normal_reach, normal_score

# Quantiles are kept at these normal scores.
SCORES = np.linspace(-5, 5, 201)
VOLUME_BANDS, BAND_ROWS = 6, 400
# With fewer errors than this, a kind borrows the calibration of one that knows less.
LEAST_ROWS = 100
# All rows of a new store or product miss together. Intervals that held only on average would fail
# a whole batch of launches too often, so past the deciles theirs reach further into the tails.
LAUNCH_CAUTION = (1.2816, 0.6)
# The regression's prior: on 1, volume, volume squared, log periods ahead and log usual error.
PRIOR, PRIOR_ROWS = np.array([0, 0, 0, 0.2, 0.5]), np.array([0, 5, 20, 50, 20])


@dataclass(frozen=True)
class Outlook:
    """Forecasts with what is known about their accuracy beforehand."""

    forecast: Floats
    ahead: Ints
    usual_error: Floats
    kind: Ints


@stored("forecast_errors", "forecast", "ahead", "usual_error", "kind", "units")
@dataclass(frozen=True)
class ForecastErrors(Outlook):
    """Out-of-sample forecasts, and the `units` that were then sold."""

    units: Floats

    def __len__(self) -> int:
        return len(self.units)

    def __getitem__(self, which: Bools | Ints) -> "ForecastErrors":
        return ForecastErrors(*(getattr(self, field.name)[which] for field in fields(self)))

    @staticmethod
    def pooled(parts: list["ForecastErrors"]) -> "ForecastErrors":
        names = [field.name for field in fields(ForecastErrors)]
        return ForecastErrors(
            *(np.concatenate([getattr(part, name) for part in parts]) for name in names)
        )


@stored(
    "calibration",
    "floor",
    "middle",
    "spread",
    "limits",
    "coefficients",
    "centres",
    "quantiles",
    "caution",
)
@dataclass(frozen=True)
class Calibration:
    """Errors of one kind of row. `quantiles` is (bands, scores), at the volumes `centres`.

    Volume is log(forecast + floor), standardised, and held within the range that was seen.
    Past the normal score `caution[0]`, scores reach further by the share `caution[1]`.
    """

    floor: float
    middle: float
    spread: float
    limits: tuple[float, float]
    coefficients: Floats
    centres: Floats
    quantiles: Floats
    caution: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def fit(cls, past: ForecastErrors) -> "Calibration":
        floor = 0.01 * float(np.median(past.forecast)) + 1e-9
        volume = np.log(past.forecast + floor)
        low, high = np.quantile(volume, [0.002, 0.998]).tolist()
        scales = (floor, float(volume.mean()), float(volume.std()) + 0.1, (low, high))
        blank = cls(*scales, PRIOR, np.zeros(1), np.zeros((1, len(SCORES))))
        errors = np.sqrt(np.maximum(past.units, 0)) - np.sqrt(past.forecast)
        features = np.column_stack(blank._features(past))
        coefficients = _fit_sizes(features, np.abs(errors))
        errors /= np.exp(features @ coefficients)
        count = int(np.clip(len(errors) // BAND_ROWS, 1, VOLUME_BANDS))
        bands = np.array_split(np.argsort(volume, kind="stable"), count)
        return replace(
            blank,
            coefficients=coefficients,
            centres=np.array([np.median(features[band, 1]) for band in bands]),
            quantiles=np.array([_quantiles(errors[band]) for band in bands]),
        )

    def at(self, outlook: Outlook, scores: Floats) -> Floats:
        """Return the (scores, rows) quantiles of units at some normal `scores`."""
        _, volume, *_ = features = self._features(outlook)
        size = np.exp(reduce(np.add, map(np.multiply, features, self.coefficients)))
        by_band = [[np.interp(score, SCORES, each) for each in self.quantiles] for score in scores]
        return _quantiles_of(outlook.forecast, size, volume, self.centres, np.array(by_band))

    def _features(self, outlook: Outlook) -> list[Floats]:
        volume = np.clip(np.log(outlook.forecast + self.floor), *self.limits)
        volume = (volume - self.middle) / self.spread
        logs = np.log(outlook.ahead), np.log(outlook.usual_error + 1e-3)
        return [np.ones(len(volume)), volume, volume**2, *(each.astype(float) for each in logs)]


@kernel
def _quantiles_of(
    forecast: Floats, size: Floats, volume: Floats, centres: Floats, by_band: Floats
) -> Floats:
    """Interpolate the (scores, bands) errors at each row's `volume`, and turn them into units."""
    result = np.empty((len(by_band), len(forecast)))
    for row in range(len(forecast)):
        passed = 0
        for band in range(len(centres)):
            passed += centres[band] <= volume[row]
        low, high = max(passed - 1, 0), min(passed, len(centres) - 1)
        way = (volume[row] - centres[low]) / (centres[high] - centres[low]) if high > low else 0.0
        root = np.sqrt(forecast[row])
        for n in range(len(by_band)):
            error = by_band[n, low] + way * (by_band[n, high] - by_band[n, low])
            result[n, row] = np.maximum(root + size[row] * error, 0.0) ** 2
    return result


def calibrate(past: ForecastErrors) -> tuple[Calibration, ...]:
    """Return a calibration for each kind of row, in the order of their numbers."""
    by_kind = [past[past.kind == kind] for kind in range(YOUNG + 1)]
    warm = Calibration.fit(by_kind[WARM] if len(by_kind[WARM]) else past)
    # This serves young series, and cold starts, where there are next to none to learn from.
    guess = replace(warm, quantiles=3 * warm.quantiles)
    found, fallback = {WARM: warm}, guess
    for kind in (NEW_PRODUCT, NEW_STORE, NEW_PAIRING):
        if len(by_kind[kind]) >= LEAST_ROWS:
            fallback = Calibration.fit(by_kind[kind])
        found[kind] = fallback if kind == NEW_PAIRING else replace(fallback, caution=LAUNCH_CAUTION)
    found[YOUNG] = Calibration.fit(by_kind[YOUNG]) if len(by_kind[YOUNG]) >= LEAST_ROWS else guess
    found[UNPLANNED] = Calibration.fit(by_kind[UNPLANNED]) if len(by_kind[UNPLANNED]) else warm
    return tuple(found[kind] for kind in sorted(found))


def quantiles_at(
    calibrations: tuple[Calibration, ...],
    outlook: Outlook,
    scores: list[float],
    on_sale: Floats | None = None,
) -> Floats:
    """Return the (scores, rows) quantiles of units at some normal `scores`.

    A row follows its `outlook` with the chance `on_sale`, and else sells nothing.
    """
    result = np.zeros((len(scores), len(outlook.kind)))
    kinds = np.where(outlook.kind < len(calibrations), outlook.kind, WARM)
    percents = np.full(len(kinds), 100) if on_sale is None else np.rint(100 * on_sale).astype(int)
    cases = 101 * kinds + percents
    counts = np.bincount(cases)
    # The commonest case answers for all rows, which is quicker than picking out its own.
    for n, case in enumerate(np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]):
        (kind, percent), which = (
            divmod(case, 101),
            np.flatnonzero(cases == case) if n else slice(None),
        )
        own = Outlook(*(getattr(outlook, field.name)[which] for field in fields(Outlook)))
        plain, further = calibrations[kind].caution
        wanted = scores + further * (scores - np.clip(scores, -plain, plain))
        if percent < 100:
            wanted = -ndtri(np.minimum(ndtr(-wanted) * 100 / (percent + 1e-9), 1))
        found = calibrations[kind].at(own, wanted)
        found[~np.isfinite(wanted)] = 0
        result[:, which] = found
    return result


def bounds(calibrations: tuple[Calibration, ...], outlook: Outlook, level: float) -> Floats:
    """Return the (2, rows) bounds of an interval."""
    reach = normal_reach(level)
    return around(quantiles_at(calibrations, outlook, [-reach, reach]), outlook.forecast)


def around(ends: Floats, forecast: Floats) -> Floats:
    """Widen the (2, rows) quantiles at the `ends` of an interval until they hold the forecast."""
    return np.array([np.minimum(ends[0], forecast), np.maximum(ends[1], forecast)])


def _fit_sizes(features: Floats, sizes: Floats) -> Floats:
    """Regress absolute errors on a log scale (a gamma model), with errors never shrinking ahead."""
    sizes = sizes + 1e-9 + 1e-3 * sizes.mean()
    coefficients = PRIOR.copy()
    coefficients[0] = np.log(np.mean(sizes / np.exp(features @ PRIOR)))
    gram = features.T @ features + np.diag(PRIOR_ROWS)
    for _ in range(25):
        excess = np.minimum(sizes / np.exp(features @ coefficients), 20) - 1
        pull = features.T @ excess - PRIOR_ROWS * (coefficients - PRIOR)
        coefficients += 0.7 * np.linalg.solve(gram, pull)
    coefficients[3] = max(coefficients[3], 0)
    return coefficients


def _quantiles(errors: Floats) -> Floats:
    """Return quantiles at `SCORES`. Past what the sample can show, tails go on in proportion."""
    reach = max(normal_score(1 - 1 / (len(errors) + 1)), 0.5)
    seen = np.quantile(errors, ndtr(np.clip(SCORES, -reach, reach)), method="weibull")
    # A handful of errors may all lie on one side, and says little about the other.
    pace = np.maximum(np.abs(seen), np.abs(errors).mean()) / reach
    return seen + pace * (SCORES - np.clip(SCORES, -reach, reach))
