"""Business as usual: the offers to forecast when there is no plan, and the chance of each.

An offer is a product in a store under a promotion. Its chance of running some periods ahead is
the share of offers with a like record that did so, at earlier origins in the same history.
A seasonal product's offers count as steady ones, in the months that they ran a year before.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl
from scipy.optimize import brentq

from dtrs_model.common.arrays import Bools, Floats, Ints, stacked, sum_by
from dtrs_model.features.activity import GONE, active_after
from dtrs_model.panel.calendar import YEAR, Calendar
from dtrs_model.panel.grouping import Grouping, placed
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import SERIES, Layout
from dtrs_model.storage.schema import stored

# Months of sales that make an offer's record, and the most months back that an origin lies.
WINDOW, REACH = YEAR, 18
# Bands of months ahead, of months since a last sale, and of the share of periods with a sale.
AHEAD, IDLE, REGULARITY = [2, 3, 5, 8, 11], [1, 2, 3, 6], [0.1, 0.2, 0.35, 0.55, 0.8, 0.99]
# Each trait of a record divides those before it further. The last is the band of time ahead.
TRAITS = (4, len(IDLE) + 1, len(REGULARITY) + 1, 2, len(AHEAD) + 1)
CLASSES = int(np.prod(TRAITS[:-1]))
# A class of records borrows this many offers from its parent class.
PRIOR_OFFERS = 20
LEAST_CHANCE = 0.02
# Products with this share of the units do not end in one period in the usual course of things.
RANGE_CHANGE = 0.1
# With this many rows on one day of the week, and none on another, a store is closed on that.
CLOSED_ROWS = 8
STEADY = np.ravel_multi_index((0, 0, len(REGULARITY), 0), TRAITS[:-1])
OFF_SEASON_MONTHS, ALL_YEAR = 3, 2**YEAR - 1
# A shelf with a row in each of so many last periods is taken to have one in every period.
STEADY_PERIODS = 12


@stored(
    "offers", "offers", "record", "season", "chance", "origin", "by_weekday", "active", "steady"
)
@dataclass(frozen=True)
class Offers:
    """The `offers`, the class of each one's `record`, and `chance` by class and band ahead.

    Bit n of an offer's `season` says that it may run n months before the origin, year after year.
    By day, `by_weekday` is what the day of the week multiplies a chance by: (stores, 7).
    `active` multiplies each offer's chance too: see `_Ledger.active`. An offer is `steady` if its
    *shelf*, the offer whatever its promotion, has had a row in every period of late.
    """

    offers: Grouping
    record: Ints
    season: Ints
    chance: Floats
    origin: int
    by_weekday: Floats | None
    active: Floats | None
    steady: Bools | None

    @classmethod
    def learn(cls, history: History, layout: Layout, horizon: int) -> "Offers":
        span, calendar = history.origin - int(history.period.min()) + 1, history.calendar
        reach = min(calendar.span(REACH), horizon + calendar.span(6), span // 2)
        ledger = _Ledger(history, layout, min(calendar.span(WINDOW), span - reach), reach)
        ran, due, offers = (np.zeros((CLASSES, TRAITS[-1])) for _ in range(3))
        listed_units, known_units = np.zeros(TRAITS[-1]), np.zeros(TRAITS[-1])
        replaced, like = ledger.replaced(), np.zeros(np.prod(TRAITS[:2]))
        for back in range(reach, 0, -max(reach // 6, 1)):
            listed, record, volume, known = ledger.at(back)
            usual = ~replaced[listed]
            listed, record, volume = listed & ~replaced, record[usual], volume[usual]
            # One silence shows at several origins, and is still one case.
            like = np.maximum(like, ledger.silences(listed, record))
            places, sold = np.flatnonzero(listed), np.flatnonzero(known & ~replaced)
            volumes, counts = (np.bincount(record, each, CLASSES) for each in (volume, None))
            for ahead in range(1, min(back, horizon) + 1):
                band, then = int(np.digitize(ahead, calendar.graded(AHEAD))), back - ahead
                if ledger.ran[then].any():
                    ran[:, band] += np.bincount(
                        record, volume * ledger.ran[then].take(places), CLASSES
                    )
                    due[:, band] += volumes
                    offers[:, band] += counts
                    listed_units[band] += ledger.units[then].take(places).sum()
                    known_units[band] += ledger.units[then].take(sold).sum()

        chance = _shrunken_shares(ran, due, offers)
        listed, record, volume, _ = ledger.at(0)
        likely = chance.max(axis=1)[record] >= min(LEAST_CHANCE, chance[record].max(initial=0))
        by_class = np.bincount(record[likely], volume[likely], len(chance)).astype(float)
        for band in range(TRAITS[-1]):
            if listed_units[band] > 0:
                wanted = known_units[band] / listed_units[band] * (volume @ chance[record, band])
                chance[:, band] = _raised(chance[:, band], by_class, wanted)
            elif band and not offers[:, band].any():
                chance[:, band] = chance[:, band - 1]

        records, season = np.full(len(listed), STEADY, np.int16), ledger.seasons()
        records[listed] = record
        season[np.flatnonzero(listed)[likely]] = ALL_YEAR
        kept = season > 0
        cells = replace(ledger.cells, keys=ledger.cells.keys[kept])
        # The general odds of a silence count as far as the history has shown none like it.
        doubt = (PRIOR_OFFERS / (like + PRIOR_OFFERS))[records // np.prod(TRAITS[2:-1])]
        active = (1 - doubt * (1 - ledger.active())).astype(np.float32)
        more = (history.origin, _by_weekday(history), active[kept], ledger.steady()[kept])
        return cls(cells, records[kept], season[kept], chance, *more)

    @classmethod
    def joined(cls, parts: list["Offers"]) -> "Offers":
        """Join those of separate products. Each keeps its classes, which follow one another."""
        offers, group = Grouping.joined([part.offers for part in parts])
        records = [part.record.astype(np.int32) + n * CLASSES for n, part in enumerate(parts)]
        by_weekday = None
        if weeks := [part.by_weekday.T for part in parts if part.by_weekday is not None]:
            # A store without rows has 1 on every day.
            has_rows = ((factors := stacked(weeks, 1)) != 1).any(axis=1, keepdims=True)
            sums, counts = (factors * has_rows).sum(axis=0), has_rows.sum(axis=0)
            by_weekday = np.where(counts, sums / np.maximum(counts, 1), 1).T
        return cls(
            offers,
            placed(group, records),
            placed(group, [part.season for part in parts]),
            np.vstack([part.chance for part in parts]),
            parts[0].origin,
            by_weekday,
            placed(group, [part.active for part in parts if part.active is not None]),
            placed(group, [part.steady for part in parts if part.steady is not None]),
        )

    def __len__(self) -> int:
        return len(self.offers)

    @cached_property
    def shelves(self) -> Grouping:
        """The `current` offers, less their promotions."""
        return Grouping.of(self.current(), [n for n in self.offers.names if n != "promotion"])[0]

    def are_steady(self, codes: dict[str, Ints]) -> Bools:
        """Tell which of some known offers are `steady`."""
        offer = self.offers.find(codes)
        return np.zeros(len(offer), bool) if self.steady is None else self.steady[offer]

    @cached_property
    def typical_chance(self) -> float:
        """The median, over the rows that happen, of the chance that their shelf has a row."""
        if not len(self):
            return 1.0
        shelf = _shelves_of(self.offers)
        chance = np.minimum(sum_by(shelf, self.chance[self.record, 0]), 1)
        if self.steady is not None:
            chance[shelf[self.steady]] = 1
        return float(np.quantile(chance, 0.5, weights=chance + 1e-9, method="inverted_cdf"))

    def current(self) -> dict[str, Ints]:
        """Return the codes of the offers that are not likely to be gone."""
        chance = self.chance.max(axis=1)[self.record] * (1 if self.active is None else self.active)
        idle = np.unravel_index(self.record % CLASSES, TRAITS[:-1])[0] > 0
        kept = ~idle | (chance >= GONE)
        return {name: codes[kept] for name, codes in self.offers.codes().items()}

    def rows(
        self, ids: list[pl.Series], calendar: Calendar, ahead: int, some: slice = slice(None)
    ) -> pl.DataFrame:
        """Return `some` offers `ahead` periods after the history, with their `weight`.

        `ids` has the members of each mode.
        """
        (last_year,) = calendar.months_in(np.array([-ahead % calendar.span(YEAR)])).tolist()
        codes = replace(self.offers, keys=self.offers.keys[some]).codes()
        due = self.season[some] >> last_year & 1 > 0
        weight = self.chance[:, np.digitize(ahead, calendar.graded(AHEAD))].take(self.record[some])
        weight = weight * (1 if self.active is None else self.active[some])
        day = calendar.date(self.origin + ahead)
        if self.by_weekday is not None:
            factor = self.by_weekday[codes["store"], day.weekday()]
            weight, due = np.minimum(weight * factor, 1), due & (factor > 0)
        columns = [each.gather(codes[each.name][due]) for each in ids]
        return pl.DataFrame(columns).with_columns(date=day, weight=weight[due])


class _Ledger:
    """The recent rows as (periods back, offers) tables: whether each `ran`, and its `units`."""

    def __init__(self, history: History, layout: Layout, window: int, reach: int) -> None:
        recent = history[history.period > history.origin - window - reach]
        self.calendar = history.calendar
        self.cells, cell = Grouping.of(recent.codes, layout.ids)
        self.window, self.codes = window, self.cells.codes()
        self.series = Grouping.of(self.codes, SERIES)[1]
        self.ran = np.zeros((window + reach, len(self.cells)), dtype=bool)
        self.units = np.zeros(self.ran.shape, dtype=np.float32)
        self.ran[history.origin - recent.period, cell] = True
        self.units[history.origin - recent.period, cell] = np.maximum(recent.units, 0)
        self.seasonal = _seasonal_products(history)[self.codes["product"]]

    def active(self) -> Floats:
        """Return the chance that each offer's series, product and store still have rows."""
        found, units = np.ones(len(self.cells)), self.units.sum(axis=0)
        offers = [np.flatnonzero(each) for each in self.ran]
        for group in (self.series, *(self.codes[mode] for mode in SERIES)):
            ran = np.zeros((len(offers), int(group.max()) + 1), bool)
            for row, own in zip(ran, offers, strict=True):
                row[group.take(own)] = True
            size = sum_by(group, units) / np.maximum(ran.sum(axis=0), 1)
            found = np.minimum(found, active_after(ran, size, self.calendar.per_month)[group])
        return np.where(self.seasonal, 1, found)

    def steady(self) -> Bools:
        """Tell whose shelf had a row in each of the last periods that have any."""
        shelf = _shelves_of(self.cells)
        recent = [ran for ran in self.ran if ran.any()][:STEADY_PERIODS]
        return np.all([sum_by(shelf, ran) > 0 for ran in recent], axis=0)[shelf]

    def silences(self, listed: Bools, record: Ints) -> Floats:
        """Count the `listed` offers by their first two traits. A silent store or product is one."""
        idle, band, *_ = np.unravel_index(record, TRAITS[:-1])
        weight = np.ones(len(record))
        for mode, silent in zip(SERIES, np.divmod(idle, 2), strict=True):
            member = self.codes[mode][listed]
            weight = np.where(silent, np.minimum(weight, 1 / sum_by(member)[member]), weight)
        return sum_by(idle * TRAITS[1] + band, weight, int(np.prod(TRAITS[:2])))

    def replaced(self) -> Bools:
        """Find the offers of products that ended together, as when a range is given new codes."""
        product, count = self.codes["product"], len(self.ran)
        idle = np.full(product.max() + 1, count)
        np.minimum.at(idle, product, self.ran.argmax(axis=0))
        ended, size = idle[product], self.units.sum(axis=0) / np.maximum(self.ran.sum(axis=0), 1)
        there = self.ran[ended, np.arange(len(ended))] & ~self.seasonal
        lost = sum_by(ended, size * there, count) / (self.units.sum(axis=1) + 1e-9)
        lost[: self.calendar.span(OFF_SEASON_MONTHS)] = 0
        return lost[ended] > RANGE_CHANGE

    def seasons(self) -> Ints:
        """Return a bit for each month of the last year in which a seasonal product's offer ran."""
        year, bits = self.ran[: self.calendar.span(YEAR)], np.zeros(len(self.cells), np.int16)
        for back, ran in zip(
            self.calendar.months_in(np.arange(len(year))).tolist(), year, strict=True
        ):
            bits |= ran.astype(np.int16) << back
        return bits * self.seasonal

    def at(self, back: int) -> tuple[Bools, Ints, Floats, Bools]:
        """Describe the origin `back` periods ago, without the seasonal products.

        Returns:
            Which offers sold in the window; for those, the class of their record and their mean
            units; and which offers are of a product that sold in the window.
        """
        window = slice(back, back + self.window)
        ran, units = self.ran[window], self.units[window]
        sold = units > 0 if units.any() else ran
        listed = np.asarray(sold.any(axis=0))
        # Far quicker than `argmax` down the columns.
        steps = np.arange(1, self.window + 1, dtype=np.int16)[:, None]
        idle, oldest = self.window - (sold * steps[::-1]).max(axis=0), (sold * steps).max(axis=0)

        def least(values: Ints, group: Ints) -> Ints:
            found = np.full(group.max() + 1, values.max(), values.dtype)
            np.minimum.at(found, group, values)
            return found[group]

        store_idle, product_idle = (least(idle, self.codes[mode]) for mode in SERIES)
        age = -least(-np.maximum(oldest, 1), self.series)
        traits = (
            2 * (store_idle > 0) + (product_idle > 0),
            np.digitize(least(idle, self.series), self.calendar.graded(IDLE)),
            # The extra half period keeps a newcomer from counting as proven.
            np.digitize(
                sold.sum(axis=0, dtype=np.int16) / np.minimum(age + 0.5, self.window), REGULARITY
            ),
            idle > 0,
        )
        listed &= ~self.seasonal
        record = np.ravel_multi_index(tuple(trait[listed] for trait in traits), TRAITS[:-1])
        volume = units.sum(axis=0)[listed] / ran.sum(axis=0, dtype=np.int16)[listed] + 1e-9
        return listed, record, volume, (product_idle < self.window) & ~self.seasonal


def _shelves_of(offers: Grouping) -> Ints:
    return Grouping.of(offers.codes(), [name for name in offers.names if name != "promotion"])[1]


def _seasonal_products(history: History) -> Bools:
    """Find the products that kept to much the same part of each of the last two years."""
    recent = history.last(2 * YEAR)
    ran = np.zeros((2 * YEAR, int(history.codes["product"].max()) + 1), dtype=bool)
    ran[history.calendar.months_in(history.origin - recent.period), recent.codes["product"]] = True
    years = ran.reshape(2, YEAR, -1).sum(axis=0)
    neither, one, both = ((years == count).sum(axis=0) for count in range(3))
    return (neither >= OFF_SEASON_MONTHS) & (both > 0) & (both >= 2 * one)


def _by_weekday(history: History) -> Floats | None:
    """Compare each store's rows on each day of the week. One that is always closed then has 0."""
    recent = history.last(WINDOW)
    if (week := recent.calendar.cycles(periods := recent.periods).get("day_of_week")) is None:
        return None
    stores, day = int(history.codes["store"].max()) + 1, np.searchsorted(periods, recent.period)
    cell = recent.codes["store"].astype(np.int64) * week.size + week.position[day]
    rows = np.bincount(cell, minlength=stores * week.size).reshape(stores, -1)
    # Chances were learnt on the days on which any store reported.
    days = np.bincount(week.position, minlength=week.size)
    due = rows.sum(axis=1, keepdims=True) * days / days.sum()
    never = (rows == 0) & (rows.max(axis=1, keepdims=True) >= CLOSED_ROWS)
    return np.where(never, 0, (rows + PRIOR_OFFERS) / (due + PRIOR_OFFERS))


def _shrunken_shares(ran: Floats, due: Floats, offers: Floats) -> Floats:
    """Return ran / due by class and band, with thin classes pulled toward their parents."""
    shares = np.ones([1] * len(TRAITS))
    for depth in range(len(TRAITS) + 1):
        finer = tuple(range(depth, len(TRAITS)))
        a, b, count = (x.reshape(TRAITS).sum(axis=finer, keepdims=True) for x in (ran, due, offers))
        prior = PRIOR_OFFERS if depth else 1e-6
        shares = (count * a / np.maximum(b, 1e-30) + prior * shares) / (count + prior)
    return np.minimum(shares, 1).reshape(ran.shape)


def _raised(chance: Floats, volume: Floats, wanted: float) -> Floats:
    """Raise all odds alike, until the expected volume is `wanted`.

    Known products also sell through offers that have never run. Those have no row, so the rows
    that there are carry their share, and totals stay unbiased. Silent products and stores do not.
    """

    selling = np.unravel_index(np.arange(len(chance)), TRAITS[:-1])[0] == 0

    def at(factor: float) -> Floats:
        odds = np.where(selling, factor, 1)
        return np.minimum(odds * chance / (1 + (odds - 1) * chance), 1)

    def gap(factor: float) -> float:
        return float(volume @ at(factor) - wanted)

    # Where the rows are all but certain, they cannot stand in for others at any odds.
    most = 5.0
    return chance if gap(1) >= 0 else at(most if gap(most) <= 0 else brentq(gap, 1, most))
