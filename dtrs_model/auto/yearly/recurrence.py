"""How much of what a table of years shows will come again, judged by how well it has recurred.

A *cell* is one group at one place of the year, and has a value for each year. With d their mean,
and s2 its error variance from how the years scatter, the cell's effect is

    effect = Z * d,     Z = t2 / (t2 + s2)

That is credibility, as in shrinkage.py, and t2 is the variance of true effects. But peaks are
sparse: most cells have none, and a few are huge. So t2 is estimated in several *neighbourhoods* of
the cell, from itself alone to the whole table, and the largest estimate holds. Over N cells,

    t2 / s2 = (sum(d**2 / s2) - q) / N

where q is a quantile of the chi-squared distribution with N degrees of freedom: what noise alone
would seldom pass.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import chdtri

from dtrs_model.auto.settings.yearly import RecurrenceSettings
from dtrs_model.auto.shrinkage import credibility, shrunken_mean
from dtrs_model.auto.yearly.smoothing import mean_size
from dtrs_model.common.arrays import Bools, Floats, Ints


class Recurrence(NamedTuple):
    """What the years show of each of (groups, places).

    Attributes:
        mean: d.
        statistic: d**2 / s2, which is about 1 for noise.
        has_repeats: Whether it was seen in more than one year.
        width: The number of adjacent places that share their noise, since they were smoothed.
    """

    mean: Floats
    statistic: Floats
    has_repeats: Bools
    width: int

    @classmethod
    def of(
        cls, values: Floats, seen: Bools, settings: RecurrenceSettings, width: int = 1
    ) -> "Recurrence":
        """Average the years of a (groups, years, places) table."""
        years = seen.sum(axis=1, dtype=np.float32)
        freedom = np.maximum(years - 1, 0)
        plain_mean = values.sum(axis=1) / np.maximum(years, 1)
        squares = np.sum(seen * (values - plain_mean[:, None]) ** 2, axis=1)
        noise = _noise_variance(squares, freedom, mean_size(values, seen)[:, 0], settings)

        # One odd year makes no peak, and spoils none.
        typical = _typical(values, seen)
        leeway = settings.leeway_sds * np.sqrt(noise) + settings.leeway_share * np.abs(typical)
        limited = np.clip(values, (typical - leeway)[:, None], (typical + leeway)[:, None])

        ages = np.arange(values.shape[1], dtype=np.float32)[::-1, None]
        weight = seen * 0.5 ** (ages / settings.half_life_years)
        weight /= weight.sum(axis=1, keepdims=True) + 1e-30
        mean = np.sum(weight * limited, axis=1)

        # A cell whose years scatter more than the rest is judged partly by its own scatter.
        own_noise = shrunken_mean(squares, freedom, noise, settings.prior_years)
        # In a series with many deals, two may well fall on the same place by chance.
        one_offs = (values - typical[:, None]) * seen * (years[:, None] > 1)
        upward, downward = (_one_sided_variance(sign * one_offs, years) for sign in (1, -1))
        like_noise = np.where(mean > 0, upward, downward)
        variance = np.maximum(np.maximum(noise, own_noise), like_noise)
        error_variance = variance * np.sum(weight**2, axis=1)
        return cls(mean, mean**2 / (error_variance + 1e-30), years > 1, width)

    def clear_share(self, settings: RecurrenceSettings, once_share: Floats | float) -> Floats:
        """Return Z by the cell alone, or with the places beside it.

        A cell that was seen only once has shown no recurrence, and gets `once_share` of that.
        """
        alone = excess(self.statistic, 1, settings.clear_chance)
        run = settings.run_places
        capped = np.minimum(self.statistic, settings.largest_statistic)
        in_run = run * uniform_filter1d(capped, run * self.width, axis=1, mode="wrap")
        share = credibility(np.maximum(alone, excess(in_run, run, settings.clear_chance)), 1)
        return np.where(self.has_repeats, share, once_share * share)

    def pooled_share(self, settings: RecurrenceSettings) -> Floats:
        """Return Z by the cell's place in all groups, by its group's places, or by all cells."""
        # Capped, since a few large effects must not vouch for all the small ones.
        capped = np.minimum(self.statistic, settings.largest_statistic) * self.has_repeats
        cells = self.has_repeats
        by_place = excess(capped.sum(axis=0), cells.sum(axis=0), settings.pooled_chance)
        by_group = excess(
            capped.sum(axis=1) / self.width, cells.sum(axis=1) / self.width, settings.pooled_chance
        )
        overall = excess(capped.sum() / self.width, cells.sum() / self.width, 0.5)
        # With one group, a place has no peers to speak for it.
        by_place *= len(capped) > 1
        return credibility(np.maximum(np.maximum(by_place, by_group[:, None]), overall), 1)


def excess(total: Floats, count: Floats | Ints | float, chance: float) -> Floats:
    """Return t2 / s2 of a neighbourhood, from the `total` statistic of its `count` cells.

    For noise alone, the result is above 0 with that `chance`.
    """
    count = np.maximum(count, 1)
    counts, place = np.unique(count, return_inverse=True)
    quantile = chdtri(counts, chance)[place].reshape(np.shape(count))
    return (np.maximum(total - quantile, 0) / count).astype(np.float32)


def _noise_variance(
    squares: Floats, freedom: Floats, size: Floats, settings: RecurrenceSettings
) -> Floats:
    """Return each group's (groups, 1) variance from year to year.

    Args:
        squares, freedom: (groups, places) the sum of squares of a cell's years around their mean,
            and its degrees of freedom.
        size: (groups, 1) the mean absolute value. It stands in where few places were seen twice.
    """
    total = _robust_total(squares)
    repeats = freedom.sum(axis=1, keepdims=True)
    lacking = np.maximum(settings.least_repeats - repeats, 1e-6)
    variance = shrunken_mean(total, repeats, np.pi / 2 * size**2, lacking)
    return variance + settings.least_noise**2


def _one_sided_variance(deviations: Floats, years: Floats) -> Floats:
    """Return the (groups, 1) variance of symmetric noise with such positive `deviations`."""
    squares = np.sum(np.maximum(deviations, 0) ** 2, axis=1)
    count = np.sum(years * (years > 1), axis=1, keepdims=True)
    return 2 * _robust_total(squares) / np.maximum(count, 1)


def _robust_total(squares: Floats) -> Floats:
    """Sum each group's places. The worst may be a freak, so it counts as the second worst."""
    second_worst = np.partition(squares, -2, axis=1)[:, -2:-1]
    return np.minimum(squares, second_worst).sum(axis=1, keepdims=True)


def _typical(values: Floats, seen: Bools) -> Floats:
    """Return the median of each cell's last three years. Of two, it is what they agree on."""
    years_back = np.flip(np.flip(seen, axis=1).cumsum(axis=1, dtype=np.int8), axis=1) * seen
    last, second, third = (np.sum(values * (years_back == n), axis=1) for n in (1, 2, 3))
    # A missing year counts as no effect, unless the last is all there is.
    median = np.clip(third, np.minimum(last, second), np.maximum(last, second))
    return np.where(years_back.max(axis=1) == 1, last, median)
