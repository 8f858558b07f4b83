"""The share of future sales that will come from products which are not known yet.

A product that sells h periods ahead, and is not known today, is then under h periods old. So that
share is taken to be what products under that age had of last year's sales.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.settings.offers import OfferSettings
from dtrs_model.auto.shrinkage import credibility
from dtrs_model.common.arrays import Floats, Ints, stacked, sum_by
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.history import History
from dtrs_model.storage.schema import stored

# A category's own share counts for half if this many launches were to be expected among its
# products. It trades a category's own pace against the luck of a few launches. Set by judgement.
PRIOR_LAUNCHES = 5


@stored("launch_shares", "young_units", "all_units", "launches", "products")
@dataclass(frozen=True)
class LaunchShares:
    """Sums by category. Those of separate products add up.

    Attributes:
        young_units: (categories, periods ahead) what products under that age sold in the last year.
        all_units: The same, of all products. Both leave out the periods in which the history was
            too short to tell such an age.
        launches, products: (categories,) how many began in the last year, and sold in it.
    """

    young_units: Floats
    all_units: Floats
    launches: Floats
    products: Floats

    @classmethod
    def learn(cls, history: History, horizon: int, settings: OfferSettings) -> "LaunchShares":
        calendar = history.calendar
        start = int(history.period.min())
        # A first sale before this may be a slow seller's, which was there all along.
        known_until = start + min(calendar.span(YEAR), (history.origin - start + 1) // 2) - 1
        has_sale = history.units > 0
        product = history.codes["product"][has_sale]
        period = history.period[has_sale]
        units = history.units[has_sale]
        first_sale = np.full(int(history.codes["product"].max()) + 1, history.origin + 1)
        np.minimum.at(first_sale, product, period)
        is_launch = (first_sale > known_until) & (first_sale <= history.origin)
        is_launch &= ~_in_a_new_range(first_sale, product, period, units, history, settings)

        category_of = np.zeros(len(first_sale), np.int64)
        category_of[history.codes["product"]] = history.codes.get("category", 0)
        categories = int(category_of.max()) + 1
        year = calendar.span(YEAR)
        is_recent = period > history.origin - year
        product = product[is_recent]
        period = period[is_recent]
        units = units[is_recent]

        def by_category_and_ahead(rows: slice | np.ndarray, ahead: Ints) -> Floats:
            """Sum rows by a number of periods from 0 to the horizon, which stands for any more."""
            cell = category_of[product[rows]] * (horizon + 1) + np.clip(ahead, 0, horizon)
            return sum_by(cell, units[rows], categories * (horizon + 1)).reshape(categories, -1)

        # A row counts up to as many periods ahead as it lies past `known_until`. A launch's row is
        # young from one more than its age on.
        reach = period - known_until
        of_launch = is_launch[product]
        age = (period - first_sale[product])[of_launch]
        by_reach = by_category_and_ahead(slice(None), reach)
        young = by_category_and_ahead(of_launch, age)
        young -= by_category_and_ahead(of_launch, reach[of_launch])
        has_sold = sum_by(product, count=len(first_sale)) > 0
        is_new = is_launch & (first_sale > history.origin - year)
        return cls(
            young_units=np.maximum(young.cumsum(axis=1)[:, :-1], 0),
            all_units=by_reach[:, ::-1].cumsum(axis=1)[:, -2::-1],
            launches=sum_by(category_of, is_new, categories),
            products=sum_by(category_of, has_sold, categories),
        )

    @classmethod
    def joined(cls, blocks: list["LaunchShares"]) -> "LaunchShares":
        """Join those of separate products."""
        by_field = zip(*(vars(block).values() for block in blocks), strict=True)
        return cls(*(stacked([sums.T for sums in each], 0).sum(axis=0).T for each in by_field))

    def shares(self, periods: int) -> Floats:
        """Return the (categories, periods) shares, each shrunk toward that of all categories.

        Further ahead than the history could show, known products go on losing theirs at the same
        rate.
        """
        seen = int((self.all_units.sum(axis=0) > 0).sum())
        if not seen:
            return np.zeros((len(self.products), periods))
        young = self.young_units[:, :seen]
        total = self.all_units[:, :seen]
        overall = young.sum(axis=0) / total.sum(axis=0)
        of_category = np.where(total > 0, young / np.maximum(total, 1e-30), overall)
        expected_launches = self.products * self.launches.sum() / self.products.sum()
        weight = credibility(expected_launches, PRIOR_LAUNCHES)[:, None]
        shares = np.minimum(weight * of_category + (1 - weight) * overall, 1)
        ahead = np.arange(1, periods + 1)
        nearest = np.minimum(ahead, seen)
        return 1 - (1 - shares[:, nearest - 1]) ** (ahead / nearest)


def _in_a_new_range(
    first_sale: Ints,
    product: Ints,
    period: Ints,
    units: Floats,
    history: History,
    settings: OfferSettings,
) -> np.ndarray:
    """Find the products that began together, as when a range is given new codes.

    The offers do not expect such a range to end, so no new one must be expected either.
    """
    start = int(history.period.min())
    periods = history.origin - start + 2
    is_early = period - first_sale[product] < history.calendar.span(settings.off_season_months)
    early_units = sum_by(first_sale[product[is_early]] - start, units[is_early], periods)
    running = np.append(0, sum_by(period - start, units, periods).cumsum())
    ends = np.minimum(
        np.arange(periods) + history.calendar.span(settings.off_season_months), periods
    )
    is_range = early_units > settings.range_change_share * (running[ends] - running[:-1])
    return is_range[first_sale - start]
