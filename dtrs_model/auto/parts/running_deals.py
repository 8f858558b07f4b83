"""Deals that are under way when the sales end, for the rows that a plan says nothing of.

A deal often runs for some weeks, and a regular price takes months to move back. With d an item's
lift in the last period, as a share above its usual one, the lift h periods later is expected to be

    1 + b(h) d

b(h) is the slope of d on its value h periods before, over all items' last year.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.parts.part import Fit, Part, parts_of_type
from dtrs_model.auto.parts.recurring_deals import RecurringDeals
from dtrs_model.auto.parts.usual_effects import has_unnamed_deals, lifts_over_usual
from dtrs_model.auto.settings.drivers import RunningDealSettings
from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.features.covariates import partly_planned
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import Grouping, pick
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored


@stored("running_deals", "series", "latest", "lags", "slopes", "origin")
@dataclass(frozen=True)
class RunningDeals(Part):
    """1 + b(h) d, for rows after `origin` that have neither a price nor a driver.

    Attributes:
        latest: d, for each of the `series` that had a row at `origin`.
        slopes: b at some `lags`. It is interpolated between them, and is 0 outside them.
    """

    series: Grouping
    latest: Floats
    lags: Ints
    slopes: Floats
    origin: int

    name = "deals under way"
    shown_as = name
    needs_history = True
    multiplies_trees = True

    def ratio(self, rows: Rows) -> Floats:
        slope = np.interp(rows.period - self.origin, self.lags, self.slopes, left=0, right=0)
        latest = pick(self.latest, self.series.find(rows.codes))
        return np.where(partly_planned(rows), 1, 1 + slope * latest)


def fit_running_deals(fit: Fit) -> Fit:
    """Add the part, if lifts last. `fit.expected` must hold the drivers' effects, and no others."""
    if not has_unnamed_deals(fit):
        return fit
    settings = fit.settings.drivers.running_deals
    # The year before gives the regular price its range, as it does for the usual effects.
    is_recent = fit.history.within(2 * YEAR)
    is_last_year = fit.history.within(YEAR)
    lift = lifts_over_usual(fit, is_recent)[is_last_year[is_recent]]
    rows = fit.history[is_last_year]
    for recurring in parts_of_type(RecurringDeals, fit.parts):
        lift /= recurring.effects.ratio(rows)

    series, of_row = Grouping.of(rows.codes, SERIES)
    excess = np.maximum(lift, np.quantile(lift, settings.rare_dip_share)) - 1
    lags, slopes = _slopes(rows, of_row, excess, settings)
    if not len(lags):
        return fit
    is_last = rows.period == rows.origin
    return fit.with_parts(
        RunningDeals(series.only(of_row[is_last]), excess[is_last], lags, slopes, rows.origin)
    )


def _slopes(
    rows: History, series: Ints, excess: Floats, settings: RunningDealSettings
) -> tuple[Ints, Floats]:
    """Return some lags and their b, up to the first that is too slight to count."""
    size = (sum_by(series, rows.units) / sum_by(series))[series]
    longest = rows.calendar.span(settings.longest_months)
    lags = np.unique(np.geomspace(1, longest, settings.lags).round().astype(int))
    slopes = []
    for lag in lags:
        is_pair = series[lag:] == series[:-lag]
        is_pair &= rows.period[lag:] - rows.period[:-lag] == lag
        earlier = excess[:-lag]
        later = excess[lag:]
        weight = size[lag:] * is_pair
        slope = weight @ (earlier * later) / (weight @ earlier**2 + 1e-9)
        if slope < settings.least_slope:
            break
        slopes.append(min(slope, 1))
    return lags[: len(slopes)], np.array(slopes)
