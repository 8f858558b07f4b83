"""Fitting the effects of prices, drivers and holidays.

They come before any level is learnt, so that levels are those of sales without them.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dtrs_model.auto.parts.drivers import Driver, Events, Slopes
from dtrs_model.auto.parts.effects import Effect
from dtrs_model.auto.parts.holiday_windows import fit_holiday_windows
from dtrs_model.auto.parts.part import Fit, product_of
from dtrs_model.auto.parts.rival_fits import RivalFitter
from dtrs_model.auto.parts.rival_search import search_for_rivals
from dtrs_model.auto.parts.rivals import with_rivals
from dtrs_model.auto.parts.slope_fits import SlopeRegression
from dtrs_model.auto.parts.usual_effects import with_usual_effects
from dtrs_model.auto.regression.events import fit_events
from dtrs_model.auto.regression.regressors import Regressor
from dtrs_model.auto.regression.windows import Windows
from dtrs_model.auto.settings.drivers import EventSettings
from dtrs_model.common.arrays import Floats, gather, numbered
from dtrs_model.features.holidays import ANY_HOLIDAY, HOLIDAY
from dtrs_model.features.prices import CUT, CUT_BEFORE, LEVEL
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import SERIES

HOLIDAYS = "holidays"
# Groupings from coarse to fine. The empty one has all sales in one group.
EVENT_GROUPINGS = [(), ("category",), ("store",), ("product",), SERIES]
MONTH_GROUPINGS = [(), ("category",)]


def fit_drivers(fit: Fit) -> Fit:
    """Add a part for the price, for the dip after a deal, for each driver, and for holidays."""
    if not fit.history.covariates:
        return fit
    parts, history = _fit_effects(fit)
    fit = replace(fit, history=history)
    for part in with_usual_effects(parts, fit):
        fit = fit.times(part)
    return fit


def _fit_effects(fit: Fit) -> tuple[list[Driver], History]:
    """Fit all slopes together, then any holiday windows, and then the events to what is left.

    Returns:
        The parts, and the history with the covariates of any rivals.
    """
    history = fit.history
    settings = fit.settings.drivers
    windows = Windows(history, settings.windows, fit.settings.weighting.volume_power)
    offset = _with_rough_seasons(windows, history.exposure, settings.events)

    # The price comes last, so that its usual effect takes in how deals go with displays.
    prices = [name for name in (LEVEL, CUT_BEFORE, CUT) if name in history.covariates]
    regressors = []
    # For each part that is of events, its covariates from coarse to fine.
    events = {}
    # By week or month a holiday is only part of a period, and its windows allow for that.
    if ANY_HOLIDAY in history.covariates:
        events[HOLIDAYS] = [ANY_HOLIDAY, HOLIDAY]
    for name in (*fit.layout.drivers, *prices):
        regressor = Regressor.of(history, name, settings.regressors)
        if regressor.levels > settings.most_flags:
            events[name] = [name]
        else:
            regressors.append(regressor)

    parts = _fit_slopes(fit, windows, regressors, offset) if regressors else []
    history = with_rivals(parts, history)
    if not (events or fit.region):
        return parts, history

    fit = replace(fit, history=history)
    expected = fit.expected * history.map_chunks(partial(product_of, parts))
    if fit.region and fit.settings.uses("holiday windows"):
        around_holidays = fit_holiday_windows(fit, expected, fit.region)
        if around_holidays:
            parts.insert(0, around_holidays)
            expected *= history.map_chunks(around_holidays.ratio)

    offset = expected * (offset / history.exposure)
    for name, covariates in events.items():
        effects = {}
        for covariate in covariates:
            event = history.covariates[covariate]
            fitted, offset = fit_events(windows, offset, event, EVENT_GROUPINGS, settings.events)
            effects[covariate] = tuple(Effect(cells, log_ratio) for cells, log_ratio in fitted)
        parts.insert(0, Events(name, covariates[-1], usual=(), effects=effects))
    return parts, history


def _with_rough_seasons(windows: Windows, offset: Floats, settings: EventSettings) -> Floats:
    """Multiply `offset` by the days of the week, or else the months, so that no driver gets theirs.

    These are only controls, and are not kept.
    """
    calendar = windows.history.calendar
    periods, period = numbered(windows.history.period)
    week = calendar.short_cycles(periods).get("day_of_week")
    # They count from 1, since event 0 is none.
    if week:
        weekday = gather(week.position + 1, period)
        _, offset = fit_events(windows, offset, weekday, EVENT_GROUPINGS, settings)
    elif len(periods) >= calendar.span(2 * YEAR):
        months = np.round(calendar.in_months(periods)).astype(int) % YEAR
        month = gather(months + 1, period, np.int8)
        # Only clear effects count. Slight ones may well be the deals' own, in a few years' months.
        _, offset = fit_events(windows, offset, month, MONTH_GROUPINGS, settings, only_clear=True)
    return offset


def _fit_slopes(
    fit: Fit, windows: Windows, regressors: list[Regressor], offset: Floats
) -> list[Driver]:
    """Return a part for each of the `regressors`, and lastly the rivals if there are any."""
    settings = fit.settings.drivers
    level_prior = settings.regressors.level_elasticity
    with_prior = offset
    if LEVEL in fit.history.covariates:
        with_prior = offset * np.exp(level_prior * fit.history.covariates[LEVEL])

    regression = SlopeRegression(windows, regressors, settings)
    regression.run(windows, with_prior, settings.sampled_passes + 1)
    if fit.settings.uses("rivals") and fit.history.codes["product"].any():
        rivals = search_for_rivals(windows, with_prior, regression.slopes(), settings.rivals)
        if rivals.are_likely:
            slopes, part = RivalFitter(rivals, with_prior, regression).fit()
            return [*_with_level_prior(slopes, level_prior), part]
        if rivals.are_ruled_out:
            # Products that plainly stand alone lose as much when all prices rise as when one does.
            alone = [replace(r, is_relative=False) for r in regressors if r.covariate != LEVEL]
            regression = regression.going_on(alone)
            with_prior = offset
    regression.run(windows, with_prior, settings.most_passes)
    return _with_level_prior(regression.slopes(), level_prior)


def _with_level_prior(slopes: dict[str, Slopes], prior: float) -> list[Driver]:
    """Add to the price level's coefficients the `prior` mean, which the offset held meanwhile."""
    if LEVEL in slopes:
        tiers = tuple(replace(tier, mean=tier.mean + prior) for tier in slopes[LEVEL].tiers)
        slopes = slopes | {LEVEL: replace(slopes[LEVEL], tiers=tiers)}
    return list(slopes.values())
