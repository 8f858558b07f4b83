"""The columns that each covariate gives to the regression."""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.settings.drivers import RegressorSettings
from dtrs_model.common.arrays import Floats
from dtrs_model.features.prices import CUT, CUT_BEFORE, LEVEL, REGULAR
from dtrs_model.panel.history import Rows
from dtrs_model.storage.schema import stored

# A cut in log price counts as at most this much deeper than a regressor's `reach`. So a deeper deal
# still sells more, but a mistyped price cannot make a forecast explode.
CUT_LEEWAY = 0.3
# A shelf's price level counts as at most this far from its last, on the log scale.
FURTHEST_LEVEL = 1.0
# The covariates whose coefficients are the diversion and the closeness of nested_logit.py.
SHELF_APPEAL = "appeal of the shelf"
NEST_APPEAL = "appeal of the nest"


@stored("regressor", "covariate", "levels", "centre", "scale", "limits", "reach", "is_relative")
@dataclass(frozen=True)
class Regressor:
    """A covariate as columns.

    The log price has three: itself, any cut, and that cut's square. So a deal may do more than a
    lower regular price, and a deep one more or less than its share. A text has a flag for each of
    its `levels` beside the commonest. A number is held within `limits`, and standardised by
    `centre` and `scale`. A cut's square stops at its lower limit, and the cut itself counts in full
    as deep as `reach`. A price that `is_relative` is taken over its shelf's price level.
    """

    covariate: str
    levels: int = 0
    centre: float = 0.0
    scale: float = 1.0
    limits: tuple[float, float] = (-3.0, 0.0)
    reach: float = -3.0
    is_relative: bool = False

    @classmethod
    def of(cls, rows: Rows, name: str, settings: RegressorSettings) -> "Regressor":
        """Take the levels, or the scale and limits, of the covariate `name` from `rows`."""
        values = rows.covariates[name]
        if values.dtype.kind != "f":
            return cls(name, levels=int(values.max()))
        if name == LEVEL:
            return cls(name, limits=(-FURTHEST_LEVEL, FURTHEST_LEVEL))
        given = values[np.isfinite(values)]
        if not len(given):
            return cls(name)
        sample = given[:: len(given) // settings.sample_rows + 1]
        if name in (CUT, CUT_BEFORE):
            deepest = float(np.quantile(sample, settings.deepest_cut_quantile))
            reach = min(deepest, float(np.log(settings.lowest_usual_price)))
            return cls(name, limits=(min(deepest, 0), 0.0), reach=reach, is_relative=name == CUT)
        low, high = float(given.min()), float(given.max())
        if 0 <= low <= high <= 1:
            return cls(name, limits=(0.0, 1.0))
        usual_range = np.quantile(sample, settings.range_quantiles)
        if np.ptp(usual_range):
            low, high = usual_range.tolist()
        margin = (high - low) * settings.range_margin
        return cls(
            name,
            centre=float(np.median(sample)),
            scale=float(high - low) or 1.0,
            limits=(float(low - margin), float(high + margin)),
        )

    @classmethod
    def of_appeal(cls, name: str) -> "Regressor":
        """Return the regressor of `SHELF_APPEAL` or `NEST_APPEAL`, which has no limits."""
        return cls(name, limits=(-np.inf, np.inf))

    @property
    def is_by_category(self) -> bool:
        """Whether all products of a category share its coefficient."""
        return self.covariate in (LEVEL, SHELF_APPEAL, NEST_APPEAL)

    def prior_sds(self, settings: RegressorSettings) -> tuple[float, ...]:
        """Return the prior standard deviation of each column's coefficient."""
        if self.covariate == CUT:
            return settings.price_sds
        if self.covariate == CUT_BEFORE:
            return (settings.dip_sd,)
        if self.covariate == LEVEL:
            return (settings.level_sd,)
        if self.is_by_category:
            return (settings.rivals_sd,)
        return (settings.driver_sd,) * max(self.levels, 1)

    def columns(self, rows: Rows) -> Floats:
        """Return (columns, rows) values, which are 0 where the covariate is not given."""
        values = rows.covariates[self.covariate]
        if values.dtype.kind != "f":
            levels = np.arange(1, max(self.levels, 1) + 1, dtype=values.dtype)
            return (values == levels[:, None]).astype(np.float32)
        if self.covariate != CUT:
            return _or_zero((np.clip(values, *self.limits) - self.centre) / self.scale)[None]
        deepest = self.limits[0]
        cut = _or_zero(values)
        beyond_reach = np.minimum(cut - self.reach, 0)
        cut = np.maximum(cut, self.reach) + CUT_LEEWAY * np.tanh(beyond_reach / CUT_LEEWAY)
        deal = np.minimum(cut, 0)
        price = rows.covariates[REGULAR] + cut
        if self.is_relative:
            price -= rows.covariates[LEVEL]
        return np.array([price, deal, np.maximum(deal, deepest) ** 2])

    def scaled_columns(self, rows: Rows) -> Floats:
        """Return the `columns`, times the covariate `scale_of` this one if the rows have it."""
        return self.columns(rows) * rows.covariates.get(scale_of(self.covariate), np.float32(1))


def scale_of(covariate: str) -> str:
    """Name the covariate that scales the columns of another, in one pass of a regression."""
    return f"scale of {covariate}"


def _or_zero(values: Floats) -> Floats:
    return np.where(np.isnan(values), 0, values)
