"""Learning business as usual (`offers.py`) from a history's own past origins.

An item's chance of having a row some periods ahead is the share of its class that had one then.
Offers are classed and counted as items are, and their odds are then scaled until together they fill
their item's period. So the shares of offers that exclude each other sum to 1.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from dtrs_model.auto.settings.offers import OfferSettings
from dtrs_model.auto.shrinkage import credibility, shrunken_mean
from dtrs_model.common.arrays import Floats, Ints, numbered, sum_by
from dtrs_model.features.exposures import Exposures
from dtrs_model.forecasting.offer_records import (
    CLASSES,
    STEADY_CLASS,
    TRAIT_SIZES,
    RecentOffers,
    Traits,
    items_of,
)
from dtrs_model.forecasting.offers import AHEAD_BANDS, Offers, ahead_band, with_odds_times
from dtrs_model.panel.absent import Absent
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import UNSEEN, Grouping, finest_mean
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import Layout

# A bit for each month.
ALL_YEAR = 2**YEAR - 1
# No offer starts as certain or impossible, since its odds could then not be scaled.
LEAST_SHARE = 0.001
# The log of the factor on an item's odds is found by bisection within this distance of 0. That many
# halvings leave it as exact as single precision.
LARGEST_LOG_FACTOR = 16.0
HALVINGS = 28


def learn_offers(
    history: History,
    layout: Layout,
    horizon: int,
    absent: Absent,
    exposures: Exposures | None,
    settings: OfferSettings,
) -> Offers:
    """Learn the chances of the `horizon` periods after `history`, from its own past origins."""
    by_item = RecentOffers(history, layout.item_ids, horizon, absent, settings)
    items = _of_items(by_item, history, horizon)
    del by_item
    if "promotion" not in layout.ids:
        return items
    recent = RecentOffers(history, layout.ids, horizon, absent, settings)
    chance = _chances_of_offers(recent, horizon)
    item = items.offers.find(recent.codes)
    # A listed item keeps its likeliest offer, however unlikely.
    highest = chance.max(axis=1)
    highest_of_item = np.zeros(len(items) + 1)
    np.maximum.at(highest_of_item, item, highest)
    is_likely = highest >= np.minimum(settings.least_chance, highest_of_item[item])
    kept = (item != UNSEEN) & is_likely & (highest > 0)

    offers = replace(recent.offers, keys=recent.offers.keys[kept])
    item = item[kept]
    length: Floats = np.ones(len(offers))
    if exposures:
        length = finest_mean(exposures.usual, offers.codes())
    period_length = _period_lengths(history, items.offers, exposures, settings)
    if_item_sells = chance[kept] / np.maximum(items.chance[items.record[item]], LEAST_SHARE)
    assert items.active is not None
    assert items.steady is not None
    return replace(
        items,
        offers=offers,
        record=items.record[item],
        season=items.season[item],
        active=items.active[item],
        steady=items.steady[item],
        share=_shares(if_item_sells, item, length, period_length),
    )


def _of_items(recent: RecentOffers, history: History, horizon: int) -> Offers:
    """Learn each item's chance of a row, whatever its promotion."""
    settings = recent.settings
    past = _count_outcomes(recent, horizon)
    chance = _shrunken_chances(past, settings.prior_offers)

    now = recent.at(0)
    least_chance = min(settings.least_chance, chance[now.record].max(initial=0))
    is_likely = chance.max(axis=1)[now.record] >= least_chance
    class_volume = sum_by(now.record[is_likely], now.volume[is_likely], CLASSES)
    for band in range(AHEAD_BANDS):
        if past.listed_units[band] > 0:
            # Known products also sell in stores that have never had them. Those have no row, so
            # the rows that there are carry their share, and totals stay unbiased.
            growth = past.product_units[band] / past.listed_units[band]
            target = growth * (now.volume @ chance[now.record, band])
            chance[:, band] = _raised(chance[:, band], class_volume, target, settings)
        elif band and not past.offers[:, band].any():
            chance[:, band] = chance[:, band - 1]

    record = np.full(len(recent.offers), STEADY_CLASS, np.int16)
    record[now.is_listed] = now.record
    season = recent.seasons()
    season[np.flatnonzero(now.is_listed)[is_likely]] = ALL_YEAR
    # The general odds count as far as the history has shown no gap like an offer's.
    traits = Traits.of_class(record)
    like_gaps = past.gaps[traits.idle_members, traits.idle_band]
    prior_weight = credibility(settings.prior_gaps, like_gaps)
    active = 1 - prior_weight * (1 - recent.chance_active())
    # A class that the history has hardly shown has the chance of coarser ones, which may all be
    # steady sellers. So there a slow seller is held to its own record.
    own_weight = credibility(settings.prior_offers, past.offers.sum(axis=1)[record])
    own_share = np.minimum(recent.own_chance() / np.maximum(chance[record, 0], 1e-9), 1)
    active *= 1 - own_weight * (1 - own_share)
    kept = season > 0
    return Offers(
        offers=replace(recent.offers, keys=recent.offers.keys[kept]),
        record=record[kept],
        season=season[kept],
        chance=chance,
        origin=history.origin,
        by_weekday=_weekday_factors(history, settings),
        active=active[kept].astype(np.float32),
        steady=recent.steady()[kept],
        share=None,
    )


class _OfferCounts:
    """What became of the offers that were listed at past origins.

    Attributes:
        offers, volume: (classes, bands ahead) how many there were, and their usual units.
        volume_run: The same, of those that ran.
        listed_units: (bands ahead,) what they sold.
        product_units: (bands ahead,) what their products sold, through any offer.
        gaps: By the first two traits, how many separate cases there were.
    """

    def __init__(self) -> None:
        self.offers = np.zeros((CLASSES, AHEAD_BANDS))
        self.volume = np.zeros((CLASSES, AHEAD_BANDS))
        self.volume_run = np.zeros((CLASSES, AHEAD_BANDS))
        self.listed_units = np.zeros(AHEAD_BANDS)
        self.product_units = np.zeros(AHEAD_BANDS)
        self.gaps = np.zeros(TRAIT_SIZES[:2])


def _count_outcomes(recent: RecentOffers, horizon: int) -> _OfferCounts:
    """List the offers at each past origin, and see which ran in the `horizon` periods after it."""
    counts = _OfferCounts()
    # A change of range says nothing about the usual course of things.
    is_usual = ~recent.replaced()
    step = max(recent.oldest_origin // recent.settings.origins, 1)
    for back in range(recent.oldest_origin, 0, -step):
        listing = recent.at(back)
        is_listed = listing.is_listed & is_usual
        record = listing.record[is_usual[listing.is_listed]]
        volume = listing.volume[is_usual[listing.is_listed]]
        # One gap shows at several origins, and is still one case.
        counts.gaps = np.maximum(counts.gaps, recent.count_gaps(is_listed, record))

        listed = np.flatnonzero(is_listed)
        of_listed_products = np.flatnonzero(listing.product_is_listed & is_usual)
        class_offers = np.bincount(record, minlength=CLASSES)
        class_volume = np.bincount(record, volume, CLASSES)
        for ahead in range(1, min(back, horizon) + 1):
            ran = recent.ran[back - ahead]
            units = recent.units[back - ahead]
            # A period without any row was not reported.
            if not ran.any():
                continue
            band = ahead_band(ahead, recent.calendar)
            counts.offers[:, band] += class_offers
            counts.volume[:, band] += class_volume
            counts.volume_run[:, band] += np.bincount(record, volume * ran.take(listed), CLASSES)
            counts.listed_units[band] += units.take(listed).sum()
            counts.product_units[band] += units.take(of_listed_products).sum()
    return counts


def _shrunken_chances(counts: _OfferCounts, prior_offers: float) -> Floats:
    """Return the (classes, bands ahead) share of the volume that ran.

    It is found for all offers, and then for each further trait in turn and the band ahead. Each
    share is shrunk toward the coarser one before it.
    """
    shape = (*TRAIT_SIZES, AHEAD_BANDS)
    share: Floats = np.ones([1] * len(shape))
    for depth in range(len(shape) + 1):
        finer_axes = tuple(range(depth, len(shape)))
        run, volume, offers = (
            table.reshape(shape).sum(axis=finer_axes, keepdims=True)
            for table in (counts.volume_run, counts.volume, counts.offers)
        )
        # The share of all offers has no parent, and is 1 only if there were none.
        prior_weight = prior_offers if depth else 1e-6
        share = shrunken_mean(offers * run / np.maximum(volume, 1e-30), offers, share, prior_weight)
    return np.minimum(share, 1).reshape(CLASSES, AHEAD_BANDS)


def _chances_of_offers(recent: RecentOffers, horizon: int) -> Floats:
    """Return the (offers, bands ahead) chance that each runs, by its class.

    The offers of a seasonal product have no class, and take the share of periods in which they ran.
    """
    past = _count_outcomes(recent, horizon)
    by_class = _shrunken_chances(past, recent.settings.prior_offers)
    for band in range(1, AHEAD_BANDS):
        if not past.offers[:, band].any():
            by_class[:, band] = by_class[:, band - 1]
    now = recent.at(0)
    chance = np.zeros((len(recent.offers), AHEAD_BANDS))
    chance[now.is_listed] = np.maximum(by_class[now.record], LEAST_SHARE)

    periods_run = recent.ran[: recent.calendar.span(YEAR)].sum(axis=0)
    _, item = items_of(recent.codes)
    frequency = periods_run / np.maximum(sum_by(item, periods_run)[item], 1)
    chance[recent.is_seasonal] = frequency[recent.is_seasonal, None]
    return chance


def _period_lengths(
    history: History, items: Grouping, exposures: Exposures | None, settings: OfferSettings
) -> Floats:
    """Return (items,) what their offers add up to in a period: in weeks, or else in rows.

    Weeks follow from the calendar. Rows are a matter of chance, so they are shrunk toward the mean
    of all items. That is exactly 1 where offers exclude each other.
    """
    recent = history.last(settings.record_months)
    if exposures:
        # An export may start in the middle of its first period.
        recent = recent[recent.period > min(history.period.min(), history.origin - 1)]
    recent = recent[items.find(recent.codes) != UNSEEN]
    item = items.find(recent.codes)
    _, cell = Grouping.of({"item": item, "back": history.origin - recent.period}, ["item", "back"])
    row_share = 1 / sum_by(cell)[cell]
    periods = sum_by(item, row_share, len(items))
    if not exposures:
        rows = sum_by(item, count=len(items))
        overall = rows.sum() / max(periods.sum(), 1)
        return shrunken_mean(rows, periods, overall, settings.prior_periods)
    dates, period = numbered(recent.period)
    relative_length = history.calendar.lengths(dates, exposures.weekdays)[period]
    return sum_by(item, recent.exposure / relative_length, len(items)) / np.maximum(periods, 1)


def _shares(start: Floats, item: Ints, length: Floats, period_length: Floats) -> Floats:
    """Multiply the odds of each item's offers by one factor, until they fill its period.

    That is sum(share * length) = period_length. An item that has a row has at least one offer, so
    the shares are then raised to a sum of 1 if they fall short of it.

    Args:
        start: (offers, bands ahead) the shares before that.
        item, length: (offers,) each one's item, and its weeks in a period that it runs, or 1.
        period_length: (items,) as `_period_lengths` gives them.
    """
    count = len(period_length)
    shares = np.empty(start.shape, np.float32)
    for band, chance in enumerate(np.clip(start.T, LEAST_SHARE, 1 - LEAST_SHARE)):
        odds_against = (1 - chance) / chance
        log_factor = np.full(count, -LARGEST_LOG_FACTOR)
        for step in LARGEST_LOG_FACTOR / 2 ** np.arange(HALVINGS):
            weeks = length / (1 + odds_against * np.exp(-log_factor - step).take(item))
            log_factor += np.where(sum_by(item, weeks, count) <= period_length, step, 0)
        share = 1 / (1 + odds_against * np.exp(-log_factor).take(item))
        shares[:, band] = share / np.minimum(sum_by(item, share), 1)[item]
    return shares


def _raised(chance: Floats, volume: Floats, target: float, settings: OfferSettings) -> Floats:
    """Multiply the classes' odds by one factor, until their expected `volume` is the `target`."""

    def raised_by(factor: float) -> Floats:
        return with_odds_times(chance[:, None], factor)[:, 0]

    def surplus(factor: float) -> float:
        return float(volume @ raised_by(factor) - target)

    largest = settings.largest_odds_factor
    if surplus(1) >= 0:
        return chance
    return raised_by(largest if surplus(largest) <= 0 else brentq(surplus, 1, largest))


def _weekday_factors(history: History, settings: OfferSettings) -> Floats | None:
    """Return each store's rows on each day of the week, over an even share. A closed day has 0."""
    recent = history.last(settings.record_months)
    periods = recent.periods
    week = recent.calendar.short_cycles(periods).get("day_of_week")
    if week is None:
        return None
    stores = int(history.codes["store"].max()) + 1
    weekday = week.position[np.searchsorted(periods, recent.period)]
    cell = recent.codes["store"].astype(np.int64) * week.size + weekday
    rows = sum_by(cell, count=stores * week.size).reshape(stores, -1)
    # Chances were learnt on the days on which any store reported.
    days = np.bincount(week.position, minlength=week.size)
    even_share = rows.sum(axis=1, keepdims=True) * days / days.sum()
    is_closed = (rows == 0) & (rows.max(axis=1, keepdims=True) >= settings.closed_rows)
    return np.where(is_closed, 0, shrunken_mean(rows, even_share, 1, settings.prior_offers))
