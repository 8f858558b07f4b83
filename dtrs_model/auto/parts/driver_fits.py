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
from dtrs_model.auto.parts.rivals import Rivals, with_rivals
from dtrs_model.auto.parts.slope_fits import SlopeRegression
from dtrs_model.auto.regression.events import fit_events
from dtrs_model.auto.regression.regressors import Regressor
from dtrs_model.auto.regression.windows import Windows
from dtrs_model.auto.settings.drivers import EventSettings
from dtrs_model.auto.shrinkage import shrunken_mean
from dtrs_model.common.arrays import Floats, Ints, gather, numbered, sum_by
from dtrs_model.features.covariates import ALWAYS_KNOWN, unplanned
from dtrs_model.features.holidays import ANY_HOLIDAY, HOLIDAY
from dtrs_model.features.prices import CUT, CUT_BEFORE, LEVEL
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import Grouping, GroupMeans, distinct_groupings
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES, Layout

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
    for part in _with_usual_effects(parts, fit):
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


def _with_usual_effects(parts: list[Driver], fit: Fit) -> list[Driver]:
    """Give each part its mean ratio over the last year, for rows that lack its covariate.

    Each mean is weighted by the ratios of the parts before it. So the product of the means is the
    mean of the product, even where deals and displays go together.
    """
    settings = fit.settings.drivers
    recent = fit.history.last(YEAR)
    blank = unplanned(recent)
    groupings = _usual_groupings(recent, fit.layout)
    weight = recent.recency(fit.settings.weighting.half_life_months)
    completed: list[Driver] = []
    for part in parts:
        if isinstance(part, Slopes) and "promotion" in fit.layout.ids:
            part = replace(part, by_promotion=_columns_by_promotion(part, recent, blank))
        if isinstance(part, Rivals):
            by_key = {earlier.key: earlier for earlier in completed if isinstance(earlier, Slopes)}
            part = replace(part, deals=tuple(by_key[deal.key] for deal in part.deals))
        if part.covariate not in ALWAYS_KNOWN:
            ratio = recent.map_chunks(part.ratio) / blank.map_chunks(part.ratio)
            weight_if_given = weight * part.is_given(recent)
            usual = _nested_means(groupings, ratio, weight_if_given, settings.usual_prior_rows)
            part = replace(part, usual=usual)
            weight = weight * ratio
        completed.append(part)
    return completed


def _usual_groupings(rows: Rows, layout: Layout) -> list[tuple[Grouping, Ints]]:
    """Group by the promotion and any further modes, then also by product, then also by store."""
    modes = [mode for mode in layout.ids if mode not in SERIES]
    return distinct_groupings(rows.codes, [modes, ["product", *modes], layout.ids])


def _columns_by_promotion(part: Slopes, recent: History, blank: Rows) -> Floats:
    """Return the (promotions, k) mean of the covariate's x, with zeros for an unseen one."""
    given = recent.planned(part.covariate)
    rows = recent[given]
    columns = part.regressor.columns(rows) - part.regressor.columns(blank[given])
    promotion = rows.codes["promotion"]
    count = int(recent.codes["promotion"].max()) + 2
    sums = np.column_stack([sum_by(promotion, column, count) for column in columns])
    return sums / np.maximum(sum_by(promotion, count=count), 1)[:, None]


def _nested_means(
    groupings: list[tuple[Grouping, Ints]], ratio: Floats, weight: Floats, prior_rows: float
) -> GroupMeans:
    """Average `ratio` by each grouping, shrunk toward the one before, and the first toward 1."""
    result = []
    coarser_mean = np.ones(len(ratio), np.float32)
    for grouping, group in groupings:
        prior = sum_by(group, coarser_mean) / sum_by(group)
        mean = shrunken_mean(
            sum_by(group, weight * ratio), sum_by(group, weight), prior, prior_rows
        )
        result.append((grouping, mean.astype(np.float32)))
        coarser_mean = gather(mean, group, np.float32)
    return tuple(result)
