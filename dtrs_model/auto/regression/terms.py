"""The columns that each covariate gives to the regression."""

from dataclasses import dataclass

import numpy as np

from dtrs_model.common.arrays import Floats
from dtrs_model.features.prices import CUT, CUT_BEFORE, REGULAR
from dtrs_model.panel.history import Rows
from dtrs_model.storage.schema import stored

# Rows that set a number's scale.
SAMPLE_ROWS = 200_000
LEEWAY = 0.3


@stored("regressor", "covariate", "levels", "centre", "scale", "limits")
@dataclass(frozen=True)
class Regressor:
    """A covariate as columns.

    The price has three: itself, any cut, and that cut's square, so that a deal may do more than a
    lower regular price, and a deep one more or less than its share. A text has a flag for each of
    its `levels` but the commonest. A number is held within `limits`, and standardised.
    """

    covariate: str
    levels: int = 0
    centre: float = 0.0
    scale: float = 1.0
    limits: tuple[float, float] = (-3.0, 0.0)

    @classmethod
    def of(cls, rows: Rows, name: str) -> "Regressor":
        values = rows.covariates[name]
        if values.dtype.kind != "f":
            return cls(name, int(values.max()))
        known = values[np.isfinite(values)]
        if not len(known):
            return cls(name)
        sample = known[:: len(known) // SAMPLE_ROWS + 1]
        if name in (CUT, CUT_BEFORE):
            return cls(name, limits=(min(float(np.quantile(sample, 0.002)), 0), 0.0))
        low, high = float(known.min()), float(known.max())
        if 0 <= low <= high <= 1:
            return cls(name, limits=(0.0, 1.0))
        # A stray value, such as 9999 for unknown, must not set the slope.
        if np.ptp(inner := np.quantile(sample, [0.001, 0.999])):
            low, high = inner.tolist()
        limits = (float(low - (high - low) / 2), float(high + (high - low) / 2))
        return cls(name, 0, float(np.median(sample)), float(high - low) or 1.0, limits)

    @property
    def spreads(self) -> list[float]:
        """The prior standard deviation of each column's coefficient."""
        return {CUT: [2.0, 1.0, 1.0], CUT_BEFORE: [0.5]}.get(
            self.covariate, [1.0] * max(self.levels, 1)
        )

    def columns(self, rows: Rows) -> Floats:
        """Return (k, rows) values, which are 0 where the covariate is not given."""
        values = rows.covariates[self.covariate]
        if values.dtype.kind != "f":
            levels = np.arange(1, len(self.spreads) + 1, dtype=values.dtype)
            return (values == levels[:, None]).astype(np.float32)
        if self.covariate != CUT:
            return _or_zero((np.clip(values, *self.limits) - self.centre) / self.scale)[None]
        # Past the deepest cuts that were seen, the effect levels off.
        cut, deepest = _or_zero(values), self.limits[0]
        cut = np.maximum(cut, deepest) + LEEWAY * np.tanh(np.minimum(cut - deepest, 0) / LEEWAY)
        deal = np.minimum(cut, 0)
        return np.array([rows.covariates[REGULAR] + cut, deal, np.maximum(deal, deepest) ** 2])


def _or_zero(values: Floats) -> Floats:
    return np.where(np.isnan(values), 0, values)
