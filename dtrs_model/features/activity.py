"""The general odds that an item which has stopped selling is still on sale.

They are a prior, and owe nothing to how the history's other items fared. Two estimates start from
them and add that evidence, each for its own way in which sales can stop:

    auto/parts/availability.py  The rows go on, but are zeros. It learns how long such runs last
                                (Kaplan-Meier), and its chance is part of the `forecast`.
    forecasting/offer_fits.py   The rows stop. It counts how often offers with a like record ran
                                again, and its chance is the row's `weight`.

The first needs each run's length and whether it ended. The second cannot know those, since a
missing row may be a promotion that did not run, so it works with frequencies instead.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from dtrs_model.common.arrays import Bools, Floats, Ints

# Sales break off in this share of months. Of those breaks, a share is for good, and the rest last
# so many months on average. Set by judgement: together they leave a steady seller about one chance
# in ten after five months without a sale.
BREAK_CHANCE = 0.03
FOR_GOOD_SHARE = 0.1
MEAN_BREAK_MONTHS = 1.2
# With a lower chance, an item is neither ranked nor recommended, since it has very likely ended.
GONE = 0.1
# Half a period with a sale and half a period without: Jeffreys' prior for the chance of a sale.
_PRIOR_PERIODS = 0.5


def chance_active(months: Floats, by_chance: Floats | float = 0.0) -> Floats:
    """Return the chance that an item is on sale after so many `months` without a sale.

    Bayes' rule weighs three causes: chance, a passing break, and an end. `by_chance` is the
    probability of so long a gap at the item's own rate of sale.
    """
    no_break = (1 - BREAK_CHANCE) * by_chance
    passing_break = BREAK_CHANCE * (1 - FOR_GOOD_SHARE) * np.exp(-months / MEAN_BREAK_MONTHS)
    ended = BREAK_CHANCE * FOR_GOOD_SHARE
    active = no_break + passing_break
    return np.where(months > 0, active / (active + ended), 1)


class SaleRecords(NamedTuple):
    """Each item's chance of a sale in a period has a Beta(`a`, `b`) posterior.

    That comes from the periods with and without one between its first sale and its last. Since
    then it has been `idle` for n periods, which has the probability

        by_chance = B(a, b + n) / B(a, b)
    """

    a: Floats
    b: Floats
    idle: Ints

    @classmethod
    def of(cls, sold: Bools, size: Floats) -> "SaleRecords":
        """Take (periods back, items) flags of a sale.

        The larger the `size` of an item's sales, the less prior weight has a gap not yet shown.
        """
        idle = sold.argmax(axis=0)
        before_first_sale = sold[::-1].argmax(axis=0)
        sales = sold.sum(axis=0)
        gaps = len(sold) - before_first_sale - idle - sales
        return cls(sales + _PRIOR_PERIODS, gaps + _PRIOR_PERIODS / np.maximum(size, 1), idle)

    def chance_active(self, per_month: float) -> Floats:
        """Return the chance that each is still on sale."""
        return chance_active(self.idle / per_month, self._by_chance())

    def chance_of_sale(self) -> Floats:
        """Return each one's chance of a sale in a period, if it is still on sale.

        The idle periods count against it, unless they were a break::

            chance = a / (a + b + idle periods * P(no break))
        """
        by_chance = self._by_chance()
        chance_periods = self.idle * by_chance / (by_chance + BREAK_CHANCE)
        return self.a / (self.a + self.b + chance_periods)

    def _by_chance(self) -> Floats:
        return np.exp(betaln(self.a, self.b + self.idle) - betaln(self.a, self.b))
