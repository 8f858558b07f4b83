"""A synthetic retail market, simulated week by week.

Its sales owe nothing to the DTRS equation. They are overdispersed counts around a rate that
multiplies store size, product appeal, local taste, season, life cycle, random drift, the lift of
each chain's promotions, and a dip in the week after one. Its numbers are made up to look plausible,
and none is fitted to real sales.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dtrs_model.common.arrays import Floats, Ints
from dtrs_pipeline.readers.sources.iri.format import CATEGORIES, PROMOTIONS, weeks_of

# The peak week of the year and the amplitude in log sales, where common sense knows them.
SEASONS = {"beer": (27, 0.3), "soup": (2, 0.45), "coffee": (49, 0.15), "hotdog": (26, 0.35)}
# The closing week of a store that stays open.
NEVER = 9998
# `PROMOTIONS` runs through five kinds of advertisement, three of display, and a price cut or none.
PROMOTION_SHAPE = (5, 3, 2)


@dataclass(frozen=True)
class Size:
    """`range_share` is how much of the range a store carries; `volume` a typical weekly rate."""

    years: range
    stores: int
    grocery_share: float
    markets: int
    categories: int
    products: int
    range_share: float
    volume: float

    def scaled(self, scale: float) -> "Size":
        """Keep the stores and months, with `scale` times the products and so the rows."""
        categories = max(round(self.categories * scale**0.5), 1)
        products = max(round(self.products * scale), 2 * categories)
        return replace(self, categories=categories, products=products)


SIZES = {
    "small": Size(range(2005, 2010), 24, 0.4, 6, 4, 200, range_share=0.55, volume=2.5),
    "paper": Size(range(2001, 2012), 471, 0.0, 50, 31, 43_631, range_share=0.04, volume=3.0),
}


@dataclass(frozen=True)
class Stores:
    """Arrays by store. A store reports from week `opened` to week `closed`."""

    key: Ints
    grocery: Ints
    market: Ints
    chain: Ints
    scale: Floats
    opened: Ints
    closed: Ints


@dataclass(frozen=True)
class Products:
    """Arrays by product of one category. `upc` is (products, 4): SY, GE, VEND and ITEM."""

    upc: Ints
    appeal: Floats
    cents: Ints
    launched: Ints
    delisted: Ints
    response: Floats


@dataclass(frozen=True)
class WeeklySales:
    """Weekly sales, as arrays by line. `promotion` indexes `PROMOTIONS`."""

    store: Ints
    week: Ints
    product: Ints
    promotion: Ints
    units: Ints


def all_weeks(size: Size) -> range:
    return range(weeks_of(size.years[0]).start, weeks_of(size.years[-1]).stop)


def draw_stores(size: Size, seed: int) -> Stores:
    """Draw the stores. About an eighth open during the history, and as many close."""
    random = np.random.default_rng([seed, 0])
    count = size.stores
    weeks = all_weeks(size)
    grocery = (np.arange(count) < size.grocery_share * count).astype(int)
    lot = random.permutation(count) / count
    middle = random.integers(weeks.start + 13, weeks.stop - 13, count)
    return Stores(
        key=random.choice(np.arange(200_000, 1_500_000), count, replace=False),
        grocery=grocery,
        market=random.permutation(count) % size.markets,
        chain=2 * random.integers(0, 2 + count // 100, count) + grocery,
        scale=random.lognormal(0, 0.45, count) * np.where(grocery, 3, 1),
        opened=np.where(lot < 0.12, middle, random.integers(435, weeks.start, count)),
        closed=np.where(lot > 0.87, middle, NEVER),
    )


def draw_products(size: Size, category: int, seed: int) -> Products:
    """Draw one category's products. About half are launched during the history."""
    random = np.random.default_rng([seed, 1, category])
    weeks = all_weeks(size)
    # Early categories are the larger ones, and the shares add up to the exact count.
    bounds = np.round(size.products * np.linspace(0, 1, size.categories + 1) ** 0.8).astype(int)
    number = np.arange(bounds[category], bounds[category + 1])
    count = len(number)
    private_label = random.random(count) < 0.12
    vendor = np.where(private_label, 99_998, random.choice(random.integers(1000, 90_000, 9), count))
    upc = np.column_stack([88 * private_label, 1 + 3 * private_label, vendor, 100 + number])
    # Reused barcodes differ in their generation alone.
    reused = np.arange(1, count, 25)
    upc[reused] = upc[reused - 1] + (0, 1, 0, 0)
    late = random.integers(weeks.start, weeks.stop - 4, count)
    launched = np.where(random.random(count) < 0.5, weeks.start - 200, late)
    life = 30 + random.exponential(400, count).astype(int)
    return Products(
        upc=upc,
        appeal=random.lognormal(0, 1.0, count),
        cents=10 * np.round(random.lognormal(3.6, 0.5, count)).astype(int) + 9,
        launched=launched,
        delisted=np.maximum(launched, weeks.start) + life,
        response=random.lognormal(0, 0.3, count),
    )


def log_lifts(category: int, seed: int) -> Floats:
    """Return the true log lift of each promotion, for a product whose `response` is 1."""
    feature, display, cut = np.unravel_index(np.arange(len(PROMOTIONS)), PROMOTION_SHAPE)
    ads, stands, prices = np.random.default_rng([seed, 2, category]).uniform(0.7, 1.3, 3)
    by_feature = np.array([0, 0.1, 0.25, 0.4, 0.55])
    by_display = np.array([0, 0.25, 0.45])
    return ads * by_feature[feature] + stands * by_display[display] + prices * 0.35 * cut


def simulate(
    size: Size, stores: Stores, products: Products, category: int, seed: int
) -> Iterator[WeeklySales]:
    """Yield a category's sales, a year at a time."""
    random = np.random.default_rng([seed, 3, category])
    # The chance that a store carries a product. Later arrays run over the pairs that are carried.
    reach = size.range_share * np.outer(stores.scale**0.3, products.appeal**0.5)
    store, product = np.nonzero(random.random(reach.shape) < reach)
    regional = random.lognormal(0, 0.3, (size.markets, len(products.appeal)))
    taste = regional[stores.market[store], product] * random.lognormal(0, 0.35, len(store))
    base = size.volume * stores.scale[store] * products.appeal[product] * taste
    first = np.maximum(stores.opened[store], products.launched[product])
    last = np.minimum(stores.closed[store], products.delisted[product])
    peak, amplitude = SEASONS.get(
        CATEGORIES[category], (random.uniform(0, 52), random.uniform(0, 0.2))
    )
    amplitudes = amplitude * random.uniform(0.5, 1.5, len(products.appeal))
    lifts = log_lifts(category, seed)

    # Two AR(1) drifts in log sales: of each product everywhere, and of each product in a store.
    fashion = np.zeros(len(amplitudes))
    local = np.zeros(len(store))
    promotion = np.zeros(len(store), dtype=int)
    for year in size.years:
        lines = []
        for week in weeks_of(year):
            fashion = 0.995 * fashion + random.normal(0, 0.025, len(fashion))
            season = amplitudes * np.cos(2 * np.pi * (week - weeks_of(year).start - peak) / 52.18)
            ramp = np.clip((week - products.launched + 2) / 10, 0, 1)
            fade = np.clip((products.delisted - week + 2) / 16, 0, 1)
            reporting = random.random(size.stores) > 0.004
            live = np.flatnonzero((first <= week) & (week <= last) & reporting[store])
            live_store = store[live]
            live_product = product[live]

            local[live] = 0.98 * local[live] + random.normal(0, 0.04, len(live))
            had_price_cut = promotion[live] % 2 == 1
            dip = np.where(had_price_cut, 0.9, 1.0)
            promotion[live] = _promotions(
                random, stores.chain[live_store], live_product, products.appeal
            )
            effect = lifts[promotion[live]] * products.response[live_product] + local[live]
            by_product = ramp * fade * np.exp(fashion + season)
            rate = base[live] * dip * by_product[live_product] * np.exp(effect)
            # A Poisson count with a gamma rate is negative binomial.
            units = np.minimum(random.poisson(rate * random.gamma(12, 1 / 12, len(live))), 9999)
            columns = (live_store, np.full(len(live), week), live_product, promotion[live], units)
            lines.append(np.stack(columns)[:, units > 0])
        yield WeeklySales(*np.hstack(lines))


def _promotions(random: np.random.Generator, chain: Ints, product: Ints, appeal: Floats) -> Ints:
    """Chains set price cuts and advertisements for all their stores. Displays are up to each."""
    shape = (chain.max(initial=0) + 1, len(appeal))
    cut = random.random(shape) < np.minimum(0.12 * appeal**0.3, 0.4)
    advertised = random.random(shape) < np.where(cut, 0.4, 0.015)
    feature = advertised * random.choice([1, 2, 3, 4], shape, p=[0.08, 0.55, 0.3, 0.07])
    cut, feature = cut[chain, product], feature[chain, product]
    shown = random.random(len(chain)) / np.where(cut, 0.25, 0.015)
    display = (shown < 1).astype(int) + (shown < 0.35)
    return feature * 6 + display * 2 + cut
