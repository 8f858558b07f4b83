"""The season of a product's deals and drivers, for the rows that a plan says nothing of.

The other seasons are those of sales without deals. But a product that is on deal every December
sells more then, and so does one whose driver is the temperature. With v a product's mean lift at a
place in the year, as a share above its mean lift, the next year's is expected to be

    Z * mean(v),     Z = n r / (1 + (n - 1) r)

over the n years that were seen. That is the Spearman-Brown formula, where r is the correlation of v
from one year to the next. A product's own r is shrunk toward that of all products.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.parts.part import SEASON, Fit, Part
from dtrs_model.auto.parts.usual_effects import has_unnamed_deals, lifts_over_usual
from dtrs_model.auto.parts.yearly_effects import YearlyEffects
from dtrs_model.auto.settings.yearly import RecurringDealSettings
from dtrs_model.auto.shrinkage import shrunken_mean
from dtrs_model.auto.yearly.grid import YearGrid
from dtrs_model.auto.yearly.smoothing import moving_mean
from dtrs_model.common.arrays import Bools, Floats, Ints, sum_by
from dtrs_model.features.covariates import partly_planned
from dtrs_model.panel.grouping import Grouping
from dtrs_model.panel.history import Rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored

RECURRING_DEALS = "recurring deals"


@stored("recurring_deals", "effects", "origin")
@dataclass(frozen=True)
class RecurringDeals(Part):
    """The `effects` on rows after `origin` that have neither a price nor a driver."""

    effects: YearlyEffects
    origin: int

    name = RECURRING_DEALS
    needs_history = False
    shown_as = SEASON
    multiplies_trees = True

    def ratio(self, rows: Rows) -> Floats:
        # The past is left alone, since the effects have seen its deals.
        applies = (rows.period > self.origin) & ~partly_planned(rows)
        return np.where(applies, self.effects.ratio(rows), 1)


def fit_recurring_deals(fit: Fit) -> Fit:
    """Add the part. `fit.expected` must hold the drivers' effects, and no others."""
    history = fit.history
    if not has_unnamed_deals(fit):
        return fit
    settings = fit.settings.yearly.deals
    grid = YearGrid.of(history.calendar, history.origin)
    periods = grid.periods(int(history.period.min()), history.origin)[-settings.years :]
    products, size, lifts, seen = _lift_table(fit, grid, periods)

    # Deals mostly come back at about their time, and some drivers on their very date.
    width = settings.width[history.calendar.period]
    broad = moving_mean(lifts, width) * seen
    sharp = lifts - broad
    broad_r = _correlations(broad, seen, size, width, settings.prior_correlation, settings)
    sharp_r = _correlations(sharp, seen, size, 1, 0.0, settings)
    # Squared, since a slight correlation of exact dates did not last on validation.
    expected = _expected(broad, seen, broad_r) + _expected(sharp, seen, sharp_r**2)

    chosen = np.flatnonzero(np.ptp(expected, axis=1) > settings.least_effect)
    if not len(chosen):
        return fit
    ratios = np.maximum(1 + expected[chosen], settings.lowest_ratio)
    # The usual effects have the mean over the year.
    ratios /= ratios.mean(axis=1, keepdims=True)
    by_place = np.roll(np.log(ratios), grid.place(periods[0, 0]), axis=1).astype(np.float32)
    effects = YearlyEffects(RECURRING_DEALS, grid, ((products.only(chosen), by_place),))
    return fit.with_parts(RecurringDeals(effects, history.origin))


def _lift_table(fit: Fit, grid: YearGrid, periods: Ints) -> tuple[Grouping, Floats, Floats, Bools]:
    """Return the products, their units, and (products, years, places) v and where it was seen."""
    is_kept = fit.history.period >= periods.min()
    rows = fit.history[is_kept]
    lift = lifts_over_usual(fit, is_kept)

    _, series = Grouping.of(rows.codes, SERIES)
    count = sum_by(series)
    lift /= (sum_by(series, lift) / count)[series]
    weight = (sum_by(series, rows.units) / count)[series]

    products, product = Grouping.of(rows.codes, ["product"])
    shape = (len(products), *periods.shape)
    column = grid.count(rows.period) - grid.count(periods[0, 0])
    cell = product.astype(np.int64) * periods.size + column
    weights = sum_by(cell, weight, np.prod(shape)).reshape(shape)
    excess = sum_by(cell, weight * (lift - 1), np.prod(shape)).reshape(shape)
    return products, sum_by(product, rows.units), excess / (weights + 1e-30), weights > 0


def _correlations(
    v: Floats, seen: Bools, size: Floats, width: int, prior: float, settings: RecurringDealSettings
) -> Floats:
    """Return each product's r. A `width` of places counts as one pair of values."""

    def shrunk(r: Floats, pairs: Floats, prior: Floats | float) -> Floats:
        # A correlation's variance is (1 - r^2)^2 / (pairs - 3), by Fisher's z-transformation.
        precision = np.maximum(pairs - 3, 0) / ((1 - r**2) ** 2 + 1e-6)
        return shrunken_mean(precision * r, precision, prior, 1 / settings.correlation_sd**2)

    earlier = v[:, :-1]
    later = v[:, 1:]
    is_pair = seen[:, :-1] & seen[:, 1:]
    pairs = is_pair.sum(axis=(1, 2)) / width
    covariance = np.sum(earlier * later, axis=(1, 2), dtype=float)
    variance = np.sum(is_pair * (earlier**2 + later**2) / 2, axis=(1, 2), dtype=float) + 1e-12
    own = covariance / variance

    # A product counts by what its deals move.
    weight = size * variance + 1e-30
    weight /= weight.sum()
    effective_pairs = 1 / np.sum(weight**2 / (pairs + 1e-9))
    overall = shrunk(weight @ own, effective_pairs, prior)
    return np.maximum(shrunk(own, pairs, overall), 0)


def _expected(v: Floats, seen: Bools, correlations: Floats) -> Floats:
    """Return (products, places) Z * mean(v)."""
    r = correlations[:, None]
    n = np.maximum(seen.sum(axis=1), 1)
    share = n * r / (1 + (n - 1) * r)
    return share * v.sum(axis=1) / n
