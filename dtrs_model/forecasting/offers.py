"""Business as usual: the offers to forecast when there is no plan, and the chance of each.

An *offer* is a product in a store under a promotion, and an *item* the same whatever its promotion.
Items are classed by their record (`offer_records.py`), and `offer_fits.py` learns each class's
chance of having a row some periods ahead.

    weight = chance[class, periods ahead] * chance that it is still active * weekday factor * share

The share is the chance that the offer runs, given that its item has a row.

A seasonal product's items count as steady ones, in the months that they sold a year before.
`features/activity.py` says how this differs from the other chance of being on sale.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from propcache import cached_property

from dtrs_model.common.arrays import Bools, Floats, Ints, stacked, sum_by
from dtrs_model.features.activity import GONE
from dtrs_model.forecasting.offer_records import (
    CLASSES,
    Traits,
    items_of,
)
from dtrs_model.panel.calendar import YEAR, Calendar
from dtrs_model.panel.grouping import UNSEEN, Grouping, placed
from dtrs_model.storage.schema import stored

# The edges of the bands of months ahead (graded), which model files depend on. They are narrow at
# first, where chances change fastest.
AHEAD_EDGES = [2, 3, 5, 8, 11]
AHEAD_BANDS = len(AHEAD_EDGES) + 1


@stored(
    "offers",
    *("offers", "record", "season", "chance", "origin", "by_weekday", "active", "steady", "share"),
)
@dataclass(frozen=True)
class Offers:
    """The `offers` that may run after `origin`.

    Attributes:
        record: (offers,) the class of each one's item. Before format 7, it was the offer's own.
        season: (offers,) bit n says that it may run n months before the origin, year after year.
        chance: (classes, bands ahead) the chance of a row.
        by_weekday: By day, the (stores, 7) factor of each day of the week.
        active: (offers,) the chance by the general odds that it has not ended, as far as the
            classes' chances cannot tell. Old model files lack it.
        steady: (offers,) whether its item has had a row in every period of late. They lack it too.
        share: (offers, bands ahead) the chance that it runs if its item has a row. None for 1.
    """

    offers: Grouping
    record: Ints
    season: Ints
    chance: Floats
    origin: int
    by_weekday: Floats | None
    active: Floats | None
    steady: Bools | None
    share: Floats | None

    @classmethod
    def joined(cls, blocks: list["Offers"]) -> "Offers":
        """Join those of separate products. Each keeps its classes, which follow one another."""
        offers, group = Grouping.joined([block.offers for block in blocks])
        records = [block.record.astype(np.int32) + n * CLASSES for n, block in enumerate(blocks)]
        by_weekday = [block.by_weekday for block in blocks if block.by_weekday is not None]
        shares = [block.share for block in blocks if block.share is not None]
        return cls(
            offers=offers,
            record=placed(group, records),
            season=placed(group, [block.season for block in blocks]),
            chance=np.vstack([block.chance for block in blocks]),
            origin=blocks[0].origin,
            by_weekday=_mean_weekday_factors(by_weekday) if by_weekday else None,
            active=placed(group, [block.active for block in blocks if block.active is not None]),
            steady=placed(group, [block.steady for block in blocks if block.steady is not None]),
            share=placed(group, shares) if shares else None,
        )

    def __len__(self) -> int:
        return len(self.offers)

    def of_items(self, items: Grouping) -> "Offers":
        """Keep the offers of some stores' products."""
        kept = items.find(self.offers.codes()) != UNSEEN
        by_offer = {
            name: getattr(self, name) for name in ("record", "season", "active", "steady", "share")
        }
        chosen = {name: values[kept] for name, values in by_offer.items() if values is not None}
        return replace(self, offers=replace(self.offers, keys=self.offers.keys[kept]), **chosen)

    @cached_property
    def current_items(self) -> Grouping:
        """The items of the `current` offers."""
        items, _ = items_of(self.current())
        return items

    def are_steady(self, codes: dict[str, Ints]) -> Bools:
        """Tell which of some known offers are `steady`."""
        offer = self.offers.find(codes)
        return np.zeros(len(offer), bool) if self.steady is None else self.steady[offer]

    @cached_property
    def typical_chance(self) -> float:
        """The median, over the rows that happen, of the chance that their item has a row."""
        if not len(self):
            return 1.0
        _, item = items_of(self.offers.codes())
        chance = np.minimum(sum_by(item, self.chance[self.record, 0]), 1)
        if self.share is not None:
            chance[item] = self.chance[self.record, 0]
        if self.steady is not None:
            chance[item[self.steady]] = 1
        return float(np.quantile(chance, 0.5, weights=chance + 1e-9, method="inverted_cdf"))

    def current(self) -> dict[str, Ints]:
        """Return the codes of the offers that are not likely to be gone."""
        chance = self.chance.max(axis=1)[self.record]
        if self.active is not None:
            chance = chance * self.active
        members_are_selling = Traits.of_class(self.record % CLASSES).idle_members == 0
        kept = members_are_selling | (chance >= GONE)
        return {name: codes[kept] for name, codes in self.offers.codes().items()}

    def rows(
        self, ids: list[pl.Series], calendar: Calendar, ahead: int, some: slice = slice(None)
    ) -> pl.DataFrame:
        """Return `some` offers `ahead` periods after the history, with their `weight`.

        `ids` has the members of each mode.
        """
        codes = replace(self.offers, keys=self.offers.keys[some]).codes()
        # How long before the origin the same time of year last came.
        (months_back,) = calendar.months_in(np.array([-ahead % calendar.span(YEAR)])).tolist()
        may_run = (self.season[some] >> months_back) & 1 == 1
        band = ahead_band(ahead, calendar)
        weight = self.chance[:, band].take(self.record[some])
        if self.active is not None:
            weight = weight * self.active[some]
        day = calendar.date(self.origin + ahead)
        if self.by_weekday is not None:
            factor = self.by_weekday[codes["store"], day.weekday()]
            weight = np.minimum(weight * factor, 1)
            may_run &= factor > 0
        if self.share is not None:
            weight = weight * self.share[some, band]
        columns = [members.gather(codes[members.name][may_run]) for members in ids]
        return pl.DataFrame(columns).with_columns(date=day, weight=weight[may_run])


def with_odds_times(chance: Floats, factor: float) -> Floats:
    """Multiply the odds of (..., classes, bands ahead) chances by a `factor`.

    The classes of idle stores and products are left as they are, since those start no new offers.
    """
    is_selling = Traits.of_class(np.arange(CLASSES)).idle_members == 0
    factors = np.where(is_selling, factor, 1)[:, None]
    return np.minimum(factors * chance / (1 + (factors - 1) * chance), 1)


def ahead_band(ahead: int, calendar: Calendar) -> int:
    """Return the band of a period that lies so far `ahead`."""
    return int(np.digitize(ahead, calendar.graded(AHEAD_EDGES)))


def _mean_weekday_factors(by_block: list[Floats]) -> Floats:
    """Average the blocks' (stores, 7) factors, each store's over those in which it has rows."""
    factors = stacked([block.T for block in by_block], 1)
    # A store without rows has 1 on every day.
    has_rows = (factors != 1).any(axis=1, keepdims=True)
    blocks = has_rows.sum(axis=0)
    return np.where(blocks, (factors * has_rows).sum(axis=0) / np.maximum(blocks, 1), 1).T
