"""The record of each offer at past origins: how lately and how regularly it sold.

Items have the same kind of record: they are the offers of a history without its promotions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from propcache import cached_property

from dtrs_model.auto.settings.offers import OfferSettings
from dtrs_model.common.arrays import Bools, Floats, Ints, sum_by
from dtrs_model.features.activity import SaleRecords
from dtrs_model.panel.absent import Absent
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import Grouping
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import SERIES

# The edges of two traits' bands, which model files depend on: months since a series' last sale
# (graded), and the share of periods with a sale. They are narrow where chances change fastest.
IDLE_EDGES = [1, 2, 3, 6]
REGULARITY_EDGES = [0.1, 0.2, 0.35, 0.55, 0.8, 0.99]


class Traits(NamedTuple):
    """The record of some offers. Each trait divides the classes of those before it further.

    Attributes:
        idle_members: 2 if its store sold nothing in the last period, plus 1 if its product did not.
        idle_band: The band of the time since its series last sold.
        regularity: The band of the share of periods in which it sold.
        is_idle: Whether it had no row in the last period. Zeros that were filled in are no rows
            here, since only a later sale has put them there.
    """

    idle_members: Ints
    idle_band: Ints
    regularity: Ints
    is_idle: Ints

    @classmethod
    def of_class(cls, record: Ints) -> "Traits":
        return cls(*np.unravel_index(record, TRAIT_SIZES))


TRAIT_SIZES = (4, len(IDLE_EDGES) + 1, len(REGULARITY_EDGES) + 1, 2)
CLASSES = int(np.prod(TRAIT_SIZES))
# The class of an offer that sells in every period.
STEADY_CLASS = np.ravel_multi_index((0, 0, len(REGULARITY_EDGES), 0), TRAIT_SIZES)


class Listing(NamedTuple):
    """The offers as they stood at one origin. Those of seasonal products are never listed.

    Attributes:
        is_listed: (offers,) whether it had sold within the span of a record.
        record, volume: (listed offers,) its class, and its mean units in a period that it ran.
        product_is_listed: (offers,) whether its product had.
    """

    is_listed: Bools
    record: Ints
    volume: Floats
    product_is_listed: Bools


class RecentOffers:
    """The recent rows as (periods back, offers) tables: whether each `ran`, and its `units`.

    Attributes:
        offers: The combinations of the `ids` that had a row.
        oldest_origin: How many periods back it lies.
        record_periods: How many periods up to an origin make an offer's record.
    """

    def __init__(
        self,
        history: History,
        ids: Sequence[str],
        horizon: int,
        absent: Absent,
        settings: OfferSettings,
    ) -> None:
        self.settings = settings
        self.absent = absent
        self.calendar = calendar = history.calendar
        periods = history.origin - int(history.period.min()) + 1
        self.oldest_origin = min(
            calendar.span(settings.oldest_origin_months),
            horizon + calendar.span(settings.extra_months),
            periods // 2,
        )
        self.record_periods = min(
            calendar.span(settings.record_months), periods - self.oldest_origin
        )
        depth = self.oldest_origin + self.record_periods

        rows = history[history.period > history.origin - depth]
        self.offers, offer = Grouping.of(rows.codes, ids)
        self.codes = self.offers.codes()
        _, self.series = Grouping.of(self.codes, SERIES)
        self.ran = np.zeros((depth, len(self.offers)), dtype=bool)
        self.ran[history.origin - rows.period, offer] = True
        self.units = np.zeros(self.ran.shape, dtype=np.float32)
        np.add.at(self.units, (history.origin - rows.period, offer), np.maximum(rows.units, 0))
        self.is_seasonal = _seasonal_products(history, settings)[self.codes["product"]]

    def at(self, back: int) -> Listing:
        """Class the offers by their record at the origin `back` periods ago."""
        length = self.record_periods
        ran = self.ran[back : back + length]
        units = self.units[back : back + length]
        sold = units > 0 if units.any() else ran
        is_listed = sold.any(axis=0) & ~self.is_seasonal

        # Periods since the last sale and the first. This is far quicker than `argmax` down columns.
        countdown = np.arange(length, 0, -1, dtype=np.int16)[:, None]
        idle = length - (sold * countdown).max(axis=0)
        age = np.maximum((sold * countdown[::-1]).max(axis=0), 1)

        store_idle = _least_in_group(idle, self.codes["store"])
        product_idle = _least_in_group(idle, self.codes["product"])
        series_idle = _least_in_group(idle, self.series)
        series_age = -_least_in_group(-age, self.series)
        periods_run = ran.sum(axis=0, dtype=np.int16)
        # The extra half period keeps a newcomer from counting as proven.
        regularity = sold.sum(axis=0, dtype=np.int16) / np.minimum(series_age + 0.5, length)
        traits = Traits(
            idle_members=2 * (store_idle > 0) + (product_idle > 0),
            idle_band=np.digitize(series_idle, self.calendar.graded(IDLE_EDGES)),
            regularity=np.digitize(regularity, REGULARITY_EDGES),
            is_idle=~sold[0] if self.absent == "zero" else ~ran[0],
        )
        return Listing(
            is_listed=is_listed,
            record=np.ravel_multi_index(tuple(trait[is_listed] for trait in traits), TRAIT_SIZES),
            volume=units.sum(axis=0)[is_listed] / periods_run[is_listed] + 1e-9,
            product_is_listed=(product_idle < length) & ~self.is_seasonal,
        )

    def chance_active(self) -> Floats:
        """Return the general odds that each offer's series, store and product are all active."""
        chance = np.ones(len(self.offers))
        for group in (self.series, self.codes["store"], self.codes["product"]):
            records = SaleRecords.of(*self._by_group(group))
            chance = np.minimum(chance, records.chance_active(self.calendar.per_month)[group])
        return np.where(self.is_seasonal, 1, chance)

    def own_chance(self) -> Floats:
        """Return the chance that each offer's series has a row, by its own gaps since it began."""
        ran, size = self._by_group(self.series)
        # A period without any row was not reported.
        ran = ran[ran.any(axis=1)]
        chance = SaleRecords.of(ran, size).chance_of_sale()
        has_gap = np.sum(ran[1:] & ~ran[:-1], axis=0) > 0
        return np.where(has_gap[self.series] & ~self.is_seasonal, chance[self.series], 1)

    def _by_group(self, group: Ints) -> tuple[Bools, Floats]:
        """Return (periods back, groups) whether each ran, and its mean units when it did."""
        ran = np.zeros((len(self.ran), int(group.max()) + 1), bool)
        for back, offers in enumerate(self._offers_by_period):
            ran[back, group.take(offers)] = True
        return ran, sum_by(group, self.units.sum(axis=0)) / np.maximum(ran.sum(axis=0), 1)

    @cached_property
    def _offers_by_period(self) -> list[Ints]:
        return [np.flatnonzero(ran) for ran in self.ran]

    def steady(self) -> Bools:
        """Tell which had a row in each of the last periods that have any."""
        last_periods = [ran for ran in self.ran if ran.any()][: self.settings.steady_periods]
        return np.all(last_periods, axis=0)

    def count_gaps(self, is_listed: Bools, record: Ints) -> Floats:
        """Count the listed offers by their first two traits. An idle store or product is one."""
        traits = Traits.of_class(record)
        cases = np.ones(len(record))
        for mode, is_idle in zip(SERIES, np.divmod(traits.idle_members, 2), strict=True):
            member = self.codes[mode][is_listed]
            cases = np.where(is_idle, np.minimum(cases, 1 / sum_by(member)[member]), cases)
        shape = TRAIT_SIZES[:2]
        cell = np.ravel_multi_index((traits.idle_members, traits.idle_band), shape)
        return sum_by(cell, cases, int(np.prod(shape))).reshape(shape)

    def replaced(self) -> Bools:
        """Find the offers of products that ended together, as when a range is given new codes."""
        # For each offer, how many periods back its product last ran.
        ended = _least_in_group(self.ran.argmax(axis=0), self.codes["product"])
        ran_to_the_end = self.ran[ended, np.arange(len(ended))] & ~self.is_seasonal
        size = self.units.sum(axis=0) / np.maximum(self.ran.sum(axis=0), 1)
        ending_units = sum_by(ended, size * ran_to_the_end, len(self.ran))
        ending_share = ending_units / (self.units.sum(axis=1) + 1e-9)
        ending_share[: self.calendar.span(self.settings.off_season_months)] = 0
        return ending_share[ended] > self.settings.range_change_share

    def seasons(self) -> Ints:
        """Return a bit for each month of the last year in which a seasonal product's offer ran."""
        last_year = self.ran[: self.calendar.span(YEAR)]
        months_back = self.calendar.months_in(np.arange(len(last_year))).tolist()
        bits = np.zeros(len(self.offers), np.int16)
        for month, ran in zip(months_back, last_year, strict=True):
            bits |= ran.astype(np.int16) << month
        return bits * self.is_seasonal


def items_of(offer_codes: dict[str, Ints]) -> tuple[Grouping, Ints]:
    """Group offers by all their codes but the promotion."""
    return Grouping.of(offer_codes, [name for name in offer_codes if name != "promotion"])


def _least_in_group(values: Ints, group: Ints) -> Ints:
    """Replace each value with the least of its group."""
    least = np.full(group.max() + 1, values.max(), values.dtype)
    np.minimum.at(least, group, values)
    return least[group]


def _seasonal_products(history: History, settings: OfferSettings) -> Bools:
    """Find the products that kept to much the same part of each of the last two years."""
    recent = history.last(2 * YEAR)
    ran = np.zeros((2 * YEAR, int(history.codes["product"].max()) + 1), dtype=bool)
    ran[history.calendar.months_in(history.origin - recent.period), recent.codes["product"]] = True
    years_run = ran.reshape(2, YEAR, -1).sum(axis=0)
    # The months of the year in which each ran in neither year, in one, and in both.
    neither, one, both = ((years_run == count).sum(axis=0) for count in range(3))
    has_off_season = neither >= settings.off_season_months
    return has_off_season & (both > 0) & (both >= settings.seasonal_overlap * one)
