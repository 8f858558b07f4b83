"""Fitting the effects of prices, drivers and holidays, before any level is learnt."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dtrs_model.auto.parts.drivers import Coefficients, Driver, Events, Slopes
from dtrs_model.auto.parts.effects import Effect
from dtrs_model.auto.parts.part import Fit
from dtrs_model.auto.regression.events import fit_events
from dtrs_model.auto.regression.hierarchy import Posterior, Tier, posteriors
from dtrs_model.auto.regression.stretches import Stretches
from dtrs_model.auto.regression.terms import Regressor
from dtrs_model.common.arrays import Floats, Ints, gather, numbered, sum_by
from dtrs_model.features.covariates import ALWAYS_KNOWN, unplanned
from dtrs_model.features.holidays import ANY_HOLIDAY, HOLIDAY
from dtrs_model.features.prices import CUT, CUT_BEFORE
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import Grouping, GroupMeans, distinct_groupings
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES, Layout

PRICE, DIP, HOLIDAYS = "price", "dip after a deal", "holidays"
TIERS = [(), ("category",), ("product",), SERIES]
EVENT_GROUPS = [(), ("category",), ("store",), ("product",), SERIES]
# A text with more levels than this is taken as rare events, and not as flags that go together.
MOST_FLAGS = 8
# With more numbers than this in their Gram matrices, series share their product's coefficients.
MOST_NUMBERS = 5_000_000
# The first passes only bring the coefficients near, so a sample of the rows will do.
PASSES, SAMPLED_PASSES, ROUNDS = 4, 2, 3
# The prior spread of a group around its parent, and of a promotion's name, beside a driver's.
DEVIATION, NAME_SPREAD = 0.07, 0.3
USUAL_MONTHS, PRIOR_ROWS = 6, 2.0


def fit_drivers(fit: Fit) -> Fit:
    history = fit.history
    if not history.covariates:
        return fit
    stretches, parts = Stretches(history), []
    # The price comes last, so that its usual effect takes in how deals go with displays.
    names = [*fit.layout.drivers, *(n for n in (CUT_BEFORE, CUT) if n in history.covariates)]
    regressors = [Regressor.of(history, name) for name in names]
    events = {r.covariate: [r.covariate] for r in regressors if r.levels > MOST_FLAGS}
    seasons = _with_seasons(stretches, history.exposure)
    if regressors := [each for each in regressors if each.covariate not in events]:
        parts += _slopes(stretches, regressors, seasons)

    if HOLIDAY in history.covariates:
        events = {HOLIDAYS: [n for n in (ANY_HOLIDAY, HOLIDAY) if n in history.covariates]} | events
    offset = seasons
    if events:
        offset = _with_parts(history, fit.expected, parts) * (seasons / history.exposure)
    for name, covariates in events.items():
        effects = {}
        for covariate in covariates:
            codes = history.covariates[covariate]
            found, offset = fit_events(stretches, offset, codes, EVENT_GROUPS)
            effects[covariate] = tuple(Effect(*each) for each in found)
        parts.insert(0, Events(name, covariates[-1], (), effects))
    del stretches, offset, seasons
    parts = _with_usual(history.last(YEAR), fit.layout, parts)
    return fit.with_parts(_with_parts(history, fit.expected, parts), *parts)


def _with_parts(history: History, expected: Floats, parts: list[Driver]) -> Floats:
    for part in parts:
        expected = expected * history.each(part.ratio)
    return expected


def _with_seasons(stretches: Stretches, offset: Floats) -> Floats:
    """Allow roughly for the seasons within a stretch. The dynamic effects learn them in full."""
    calendar, (periods, period) = stretches.history.calendar, numbered(stretches.history.period)
    if week := calendar.cycles(periods).get("day_of_week"):
        return fit_events(stretches, offset, gather(week.position + 1, period), EVENT_GROUPS)[1]
    if len(periods) < calendar.span(2 * YEAR):
        return offset
    month = gather(np.round(calendar.in_months(periods)).astype(int) % YEAR + 1, period, np.int8)
    return fit_events(stretches, offset, month, TIERS[:2])[1]


def _slopes(stretches: Stretches, regressors: list[Regressor], offset: Floats) -> list[Driver]:
    history = stretches.history
    promotions = np.zeros(0, int)
    if "promotion" in history.codes:
        promotions = np.argsort(-sum_by(history.codes["promotion"]), kind="stable")[1:MOST_FLAGS]
    by_exposure = bool(np.ptp(history.exposure))

    def design(rows: Rows) -> Floats:
        """Promotions and exposure have effects too, for which no driver must get the credit."""
        columns = [regressor.columns(rows) for regressor in regressors]
        columns += [rows.codes["promotion"] == each for each in promotions]
        columns += [np.log(rows.exposure)] if by_exposure else []
        return np.ascontiguousarray(np.vstack(columns, dtype=np.float32))

    spreads = [spread for regressor in regressors for spread in regressor.spreads]
    prior = np.array(spreads + [NAME_SPREAD] * (len(promotions) + by_exposure)) ** 2
    groupings = distinct_groupings(stretches.first.codes, TIERS)
    groupings = [
        (g, at)
        for g, at in groupings
        if g.names != SERIES or len(g) * len(prior) ** 2 <= MOST_NUMBERS
    ]
    found = _regress(stretches, design, offset, groupings, prior)

    parts: list[Driver] = []
    for regressor, end in zip(
        regressors, np.cumsum([len(r.spreads) for r in regressors]), strict=True
    ):
        own = slice(end - len(regressor.spreads), end)
        tiers = tuple(
            Coefficients(
                grouping,
                each.mean[:, own].astype(np.float32),
                None
                if grouping.names == SERIES
                else each.covariance[:, own, own].astype(np.float32),
                each.variance[own],
            )
            for (grouping, _), each in zip(groupings, found, strict=True)
        )
        name = {CUT: PRICE, CUT_BEFORE: DIP}.get(regressor.covariate, regressor.covariate)
        parts.append(Slopes(name, regressor.covariate, (), regressor, tiers))
    return parts


def _regress(
    stretches: Stretches,
    design: Callable[[Rows], Floats],
    offset: Floats,
    groupings: list[tuple[Grouping, Ints]],
    prior: Floats,
) -> list[Posterior]:
    tiers = [Tier(np.zeros(1, int), prior)]
    for (_, above), (grouping, group) in pairwise(groupings):
        parent = np.zeros(len(grouping), int)
        parent[group] = above
        tiers.append(Tier(parent, DEVIATION**2 * prior))
    leaves, leaf = groupings[-1]
    variances = [tier.guess for tier in tiers]
    coefficients: Floats = np.zeros((len(leaves), len(prior)))
    for number in range(PASSES):
        rough, sampled = number == 0, number < SAMPLED_PASSES
        sums = stretches.sums(design, offset, leaf, coefficients, rough, sampled)
        information = np.einsum("gii->i", sums.gram)
        varied = information > 1e-9 * information.max()
        alone, together = (
            np.median(sums.squares[:, varied] / information[varied], axis=1) + 1e-9
            if varied.any()
            else (1.0, 1.0)
        )
        # A product's stores share their deals and their luck, so their evidence does not add up.
        together = max(alone, together)
        noise = alone if leaves.names == SERIES else together
        tiers[-1] = replace(tiers[-1], trust=noise / together)
        pull = sums.score + np.einsum("gij,gj->gi", sums.gram, coefficients)
        for _ in range(ROUNDS):
            found = posteriors(tiers, variances, sums.gram / noise, pull / noise)
            variances = [prior, *(each.variance for each in found[1:])]
        coefficients = found[-1].mean
    return found


def _with_usual(recent: History, layout: Layout, parts: list[Driver]) -> list[Driver]:
    """Average each part's ratio, weighted by those before it, so that all multiply to a mean."""
    offers = [mode for mode in layout.ids if mode not in SERIES]
    groupings = distinct_groupings(recent.codes, [offers, ["product", *offers], layout.ids])
    weight, blank, found = recent.recency(USUAL_MONTHS), unplanned(recent), []
    for part in parts:
        if isinstance(part, Slopes) and "promotion" in offers:
            part = replace(part, by_promotion=_by_promotion(part, recent, blank))
        if part.covariate not in ALWAYS_KNOWN:
            ratio = recent.each(part.ratio) / blank.each(part.ratio)
            given = weight * recent.planned(part.covariate)
            part = part.with_usual(_means(groupings, ratio, given))
            weight = weight * ratio
        found.append(part)
    return found


def _by_promotion(part: Slopes, recent: History, blank: Rows) -> Floats:
    """Return each promotion's mean columns, and zeros for an unseen one."""
    given = recent.planned(part.covariate)
    rows, blank = recent[given], blank[given]
    columns = part.regressor.columns(rows) - part.regressor.columns(blank)
    promotion, count = rows.codes["promotion"], int(recent.codes["promotion"].max()) + 2
    sums = np.column_stack([sum_by(promotion, each, count) for each in columns])
    return sums / np.maximum(sum_by(promotion, count=count), 1)[:, None]


def _means(groupings: list[tuple[Grouping, Ints]], ratio: Floats, weight: Floats) -> GroupMeans:
    usual, coarser = [], np.ones(len(ratio), np.float32)
    for grouping, group in groupings:
        prior = sum_by(group, coarser) / sum_by(group)
        means = (sum_by(group, weight * ratio) + PRIOR_ROWS * prior) / (
            sum_by(group, weight) + PRIOR_ROWS
        )
        usual.append((grouping, means.astype(np.float32)))
        coarser = gather(means, group, np.float32)
    return tuple(usual)
