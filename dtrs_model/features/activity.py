"""The chance that an item which has fallen silent is still on sale."""

import numpy as np
from scipy.special import betaln

from dtrs_model.common.arrays import Bools, Floats

# Sales break off in this share of months. Of those breaks, this share is for good, and the rest
# last so many months on average.
BREAKS, FOR_GOOD, BREAK_MONTHS = 0.03, 0.1, 1.2
# With a lower chance, an item is neither ranked nor recommended.
GONE = 0.1


def chance_active(months: Floats, by_chance: Floats | float = 0.0) -> Floats:
    """Weigh the causes of so many `months` without a sale: chance, a passing break, or an end.

    `by_chance` is the probability of that silence at the item's own rate.
    """
    passing = BREAKS * (1 - FOR_GOOD) * np.exp(-months / BREAK_MONTHS)
    active = (1 - BREAKS) * by_chance + passing
    return np.where(months > 0, active / (active + BREAKS * FOR_GOOD), 1)


def active_after(sold: Bools, size: Floats, per_month: float) -> Floats:
    """Return each item's chance from (periods back, items) flags of a sale, the latest first.

    Its own rate is the share of periods with a sale up to its last, and is known only so well.
    The larger the `size` of its sales, the less likely is a gap that it has not yet shown.
    """
    silence, sales = sold.argmax(axis=0), sold.sum(axis=0) + 0.5
    gaps = len(sold) - sold[::-1].argmax(axis=0) - silence - sold.sum(axis=0)
    gaps = gaps + 0.5 / np.maximum(size, 1)
    by_chance = np.exp(betaln(sales, gaps + silence) - betaln(sales, gaps))
    return chance_active(silence / per_month, by_chance)
