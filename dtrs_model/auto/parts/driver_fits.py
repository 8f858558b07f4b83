"""Fitting the effects of prices, drivers and holidays.

They come before any level is learnt, so that levels are those of sales without them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from dtrs_model.auto.parts.drivers import Coefficients, Driver, Events, Slopes
from dtrs_model.auto.parts.effects import Effect
from dtrs_model.auto.parts.holiday_windows import fit_holiday_windows
from dtrs_model.auto.parts.part import Fit, product_of
from dtrs_model.auto.regression.events import fit_events
from dtrs_model.auto.regression.hierarchy import Posterior, Tier, posteriors
from dtrs_model.auto.regression.regressors import Regressor
from dtrs_model.auto.regression.windows import Windows, WindowSums
from dtrs_model.auto.settings.drivers import DriverSettings, EventSettings
from dtrs_model.auto.shrinkage import shrunken_mean
from dtrs_model.common.arrays import Floats, Ints, gather, numbered, sum_by
from dtrs_model.features.covariates import ALWAYS_KNOWN, unplanned
from dtrs_model.features.holidays import ANY_HOLIDAY, HOLIDAY
from dtrs_model.features.prices import CUT, CUT_BEFORE
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import Grouping, GroupMeans, distinct_groupings
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES, Layout

# The names of the parts. Any other driver's is that of its column.
PRICE_PARTS = {CUT: "price", CUT_BEFORE: "dip after a deal"}
HOLIDAYS = "holidays"
# Groupings from coarse to fine. The empty one has all sales in one group.
SLOPE_TIERS = [(), ("category",), ("product",), SERIES]
EVENT_GROUPINGS = [(), ("category",), ("store",), ("product",), SERIES]
MONTH_GROUPINGS = [(), ("category",)]


def fit_drivers(fit: Fit) -> Fit:
    """Add a part for the price, for the dip after a deal, for each driver, and for holidays."""
    if not fit.history.covariates:
        return fit
    for part in _with_usual_effects(_fit_effects(fit), fit):
        fit = fit.times(part)
    return fit


def _fit_effects(fit: Fit) -> list[Driver]:
    """Fit all slopes together, then any holiday windows, and then the events to what is left."""
    history = fit.history
    settings = fit.settings.drivers
    windows = Windows(history, settings.windows, fit.settings.weighting.volume_power)
    offset = _with_rough_seasons(windows, history.exposure, settings.events)

    # The price comes last, so that its usual effect takes in how deals go with displays.
    prices = [name for name in (CUT_BEFORE, CUT) if name in history.covariates]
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

    parts = _fit_slopes(windows, regressors, offset, settings) if regressors else []
    if fit.region and fit.settings.uses("holiday windows"):
        expected = fit.expected * history.map_chunks(partial(product_of, parts))
        around_holidays = fit_holiday_windows(fit, expected, fit.region)
        del expected
        if around_holidays:
            parts.insert(0, around_holidays)
    if not events:
        return parts

    offset = fit.expected * (offset / history.exposure)
    offset *= history.map_chunks(partial(product_of, parts))
    for name, covariates in events.items():
        effects = {}
        for covariate in covariates:
            event = history.covariates[covariate]
            fitted, offset = fit_events(windows, offset, event, EVENT_GROUPINGS, settings.events)
            effects[covariate] = tuple(Effect(cells, log_ratio) for cells, log_ratio in fitted)
        parts.insert(0, Events(name, covariates[-1], usual=(), effects=effects))
    return parts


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
        only_clear = replace(settings, iterations=0)
        _, offset = fit_events(windows, offset, month, MONTH_GROUPINGS, only_clear)
    return offset


def _fit_slopes(
    windows: Windows, regressors: list[Regressor], offset: Floats, settings: DriverSettings
) -> list[Driver]:
    """Run one regression on all `regressors`, and return a part for each."""
    history = windows.history
    # Promotions and exposure have effects too, for which no driver must get the credit. So they
    # enter as controls. The commonest promotion is the reference.
    promotions = np.zeros(0, int)
    if "promotion" in history.codes:
        commonest_first = np.argsort(-sum_by(history.codes["promotion"]), kind="stable")
        promotions = commonest_first[1 : settings.most_flags]
    exposure_varies = bool(np.ptp(history.exposure))

    def design(rows: Rows) -> Floats:
        columns = [regressor.columns(rows) for regressor in regressors]
        columns += [rows.codes["promotion"] == promotion for promotion in promotions]
        if exposure_varies:
            columns.append(np.log(rows.exposure))
        return np.ascontiguousarray(np.vstack(columns, dtype=np.float32))

    sds = [regressor.prior_sds(settings.regressors) for regressor in regressors]
    controls = len(promotions) + exposure_varies
    prior_variance = np.concatenate([*sds, np.full(controls, settings.control_sd)]) ** 2
    most_series = settings.most_gram_entries // len(prior_variance) ** 2
    groupings = [
        (grouping, group)
        for grouping, group in distinct_groupings(windows.first_rows.codes, SLOPE_TIERS)
        if grouping.names != SERIES or len(grouping) <= most_series
    ]
    results = _regress(windows, design, offset, groupings, prior_variance, settings)

    parts: list[Driver] = []
    edges = np.cumsum([0, *map(len, sds)])
    for regressor, (first, end) in zip(regressors, pairwise(edges), strict=True):
        tiers = tuple(
            _coefficients(grouping, posterior, slice(first, end))
            for (grouping, _), posterior in zip(groupings, results, strict=True)
        )
        name = PRICE_PARTS.get(regressor.covariate, regressor.covariate)
        parts.append(Slopes(name, regressor.covariate, usual=(), regressor=regressor, tiers=tiers))
    return parts


def _coefficients(grouping: Grouping, posterior: Posterior, columns: slice) -> Coefficients:
    """Cut one regressor's `columns` out of a tier's `posterior`."""
    covariance = None
    if grouping.names != SERIES:
        covariance = posterior.covariance[:, columns, columns].astype(np.float32)
    mean = posterior.mean[:, columns].astype(np.float32)
    return Coefficients(grouping, mean, covariance, posterior.variance[columns])


def _regress(
    windows: Windows,
    design: Callable[[Rows], Floats],
    offset: Floats,
    groupings: list[tuple[Grouping, Ints]],
    prior_variance: Floats,
    settings: DriverSettings,
) -> list[Posterior]:
    """Return the posterior of each of `groupings`, by iteratively reweighted least squares."""
    tiers = [Tier(np.zeros(1, int), prior_variance)]
    for (_, parent_of_window), (grouping, group_of_window) in pairwise(groupings):
        parent = np.zeros(len(grouping), int)
        parent[group_of_window] = parent_of_window
        tiers.append(Tier(parent, settings.deviation_share**2 * prior_variance))
    leaves, leaf = groupings[-1]
    variances = [tier.prior_variance for tier in tiers]
    coefficients: Floats = np.zeros((len(leaves), len(prior_variance)))

    for number in range(settings.most_passes):
        sampled = number < settings.sampled_passes
        sums = windows.normal_equations(design, offset, leaf, coefficients, number == 0, sampled)
        # A product's stores share their deals and their luck, so their evidence does not add up.
        by_window, by_cluster = _dispersions(sums)
        noise = by_window if leaves.names == SERIES else by_cluster
        tiers[-1] = replace(tiers[-1], evidence_weight=noise / by_cluster)
        score_at_zero = sums.score + np.einsum("gij,gj->gi", sums.gram, coefficients)
        for _ in range(settings.variance_updates):
            results = posteriors(
                tiers, variances, sums.gram / noise, score_at_zero / noise, settings.prior_groups
            )
            # The root is a single group, which says nothing of a variance.
            updated = [prior_variance, *(result.variance for result in results[1:])]
            if leaves.names == SERIES and number >= settings.series_variance_passes:
                updated[-1] = variances[-1]
                results[-1] = replace(results[-1], variance=variances[-1])
            variances = updated
        step = results[-1].mean - coefficients
        coefficients = results[-1].mean
        change, size = (np.einsum("gi,gij,gj->", b, sums.gram, b) for b in (step, coefficients))
        if not sampled and change <= settings.tolerance**2 * size:
            break
    return results


def _dispersions(sums: WindowSums) -> tuple[float, float]:
    """Estimate the noise as squared scores over their information: by window, and by cluster."""
    information = np.einsum("gii->i", sums.gram)
    varies = information > 1e-9 * information.max()
    if not varies.any():
        return 1.0, 1.0
    by_column = sums.squared_scores[:, varies] / information[varies]
    by_window, by_cluster = np.median(by_column, axis=1) + 1e-9
    return by_window, max(by_window, by_cluster)


def _with_usual_effects(parts: list[Driver], fit: Fit) -> list[Driver]:
    """Give each part its mean ratio over the last year, for rows that lack its covariate.

    Each mean is weighted by the ratios of the parts before it. So the product of the means is the
    mean of the product, even where deals and displays go together.
    """
    settings = fit.settings.drivers
    recent = fit.history.last(YEAR)
    blank = unplanned(recent)
    groupings = _usual_groupings(recent, fit.layout)
    weight = recent.recency(settings.usual_half_life_months)
    completed = []
    for part in parts:
        if isinstance(part, Slopes) and "promotion" in fit.layout.ids:
            part = replace(part, by_promotion=_columns_by_promotion(part, recent, blank))
        if part.covariate not in ALWAYS_KNOWN:
            ratio = recent.map_chunks(part.ratio) / blank.map_chunks(part.ratio)
            weight_if_given = weight * recent.planned(part.covariate)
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
