"""The general odds that an item which has stopped selling is still on sale.

They are a prior, and owe nothing to how the history's other items fared. Two estimates start from
them and add that evidence, each for its own way in which sales can stop:

    auto/parts/availability.py  The rows go on, but are zeros. It learns how long such runs last
                                (Kaplan-Meier), and its chance is part of the `forecast`.
    forecasting/offers.py       The rows stop. It counts how often offers with a like record ran
                                again, and its chance is the row's `weight`.

The first needs each run's length and whether it ended. The second cannot know those, since a
missing row may be a promotion that did not run, so it works with frequencies instead.
"""

import numpy as np
from scipy.special import betaln

from dtrs_model.common.arrays import Bools, Floats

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


def active_after(sold: Bools, size: Floats, per_month: float) -> Floats:
    """Return each item's `chance_active`, from (periods back, items) flags of a sale.

    An item's chance of a sale in a period has a Beta(a, b) posterior, from the periods with and
    without one between its first sale and its last. So n periods since then without a sale have

        by_chance = B(a, b + n) / B(a, b)

    The larger the `size` of its sales, the less prior weight has a gap that it has not yet shown.
    """
    idle = sold.argmax(axis=0)
    before_first_sale = sold[::-1].argmax(axis=0)
    sales = sold.sum(axis=0)
    gaps = len(sold) - before_first_sale - idle - sales
    a = sales + _PRIOR_PERIODS
    b = gaps + _PRIOR_PERIODS / np.maximum(size, 1)
    by_chance = np.exp(betaln(a, b + idle) - betaln(a, b))
    return chance_active(idle / per_month, by_chance)
