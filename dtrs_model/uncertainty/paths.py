"""Paths of future demand, drawn from the model's own quantiles with a Gaussian copula.

A path gives an item's demand in each of some *steps*, which are spans of days. Steps and periods
cut each other into *pieces*. A piece that is a whole period has that period's quantiles. One with
the share f of a period's demand m, whose standard deviation is s, has

    mean = f m,   variance = (rho f^2 + (1 - rho) f) s^2,

since the share rho of the variance is a wrong level, and the rest is noise. It is then negative
binomial if it is a small count, and otherwise gamma.

Each piece is read at the normal score z = sqrt(r) level + sqrt(1 - r) noise, where r is the part of
its variance that is due to the level. The level is the same all along a path, so whole periods
correlate by rho. The scores of two stores correlate by c, as in sqrt(c) shared + sqrt(1 - c) own.

All items use the same table of scores, so an item's paths do not depend on the other items.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from dtrs_model.common.arrays import Bools, Floats
from dtrs_model.common.compiling import kernel
from dtrs_model.uncertainty.quantiles import KNOT_SCORES, MOST_CUBE_ROOT_VARIANCE

# The table of scores. With this many paths, four lie beyond the quantile 0.999. Past so many
# pieces, the rows of noise are used again, for other paths.
MOST_PATHS = 4096
NOISE_ROWS = 127
# A piece's quantiles are tabulated at these normal scores, and interpolated between them.
GRID = np.linspace(-4, 4, 129)
GRID_PROBABILITIES = ndtr(GRID)
GRID_WEIGHTS = np.exp(-(GRID**2) / 2) / np.exp(-(GRID**2) / 2).sum()
# A count with a lower mean is negative binomial even over a whole period. Its quantiles are whole
# numbers at a few probabilities, which say too little of its chance of one unit more.
SLOW_MEAN = 2.0
# A count whose standard deviation and mean are both smaller is negative binomial. Above that, a
# gamma is much the same, and is quicker to tabulate.
LARGEST_SMALL_COUNT = 30.0
# A negative binomial needs a variance above its mean. At this ratio it is all but a Poisson.
LEAST_DISPERSION = 1.001
# Quantiles are scaled to have the forecast as their mean. If that takes a larger factor, they have
# missed most of it, as for an item that is all but gone, and the moments are used instead.
LARGEST_SCALE = 2.0


class Marginals(NamedTuple):
    """The forecasts of some items. Days count from the start of the first period.

    The last period is open-ended. It stands for all that lies beyond the forecast.

    Attributes:
        starts: (periods,) the day on which each starts.
        mean, std: (items, periods) those of demand.
        knots: (items, periods, knots) its quantiles at `KNOTS`.
        cumulative: (items, days + 1) the demand that is expected before each day.
        later_rate: (items,) the demand a day after those days.
        rho: (items,) the correlation of its errors in different periods.
        by_piece: (items,) whether it sells in whole units.
    """

    starts: Floats
    mean: Floats
    std: Floats
    knots: Floats
    cumulative: Floats
    later_rate: Floats
    rho: Floats
    by_piece: Bools


@cache
def normal_scores(seed: int) -> Floats:
    """Return (1 + `NOISE_ROWS`, `MOST_PATHS`) independent scores. The first row is the level's.

    They are a scrambled Sobol sequence, so any first 2^k paths cover their range far more evenly
    than random ones would.
    """
    from scipy.stats.qmc import Sobol  # Slow to import, and only orders need it.

    points = Sobol(1 + NOISE_ROWS, seed=seed).random(MOST_PATHS)
    return np.ascontiguousarray(ndtri(np.clip(points.T, 1e-9, 1 - 1e-9)), np.float32)


@kernel
def expected_before(marginals: Marginals, item: int, day: float) -> float:
    """Return the demand that an item expects before a `day`, which may have a fraction."""
    cumulative = marginals.cumulative[item]
    last = len(cumulative) - 1
    if day >= last:
        return cumulative[last] + (day - last) * marginals.later_rate[item]
    whole = int(day)
    return cumulative[whole] + (day - whole) * (cumulative[whole + 1] - cumulative[whole])


@kernel
def scores_of_store(scores: Floats, store: int, correlation: float) -> Floats:
    """Return a table of `scores` that has this `correlation` with that of any other `store`."""
    np.random.seed(store)  # noqa: NPY002  (Numba keeps this state for each thread.)
    own = scores[:, np.random.permutation(scores.shape[1])]  # noqa: NPY002
    return np.float32(np.sqrt(correlation)) * scores + np.float32(np.sqrt(1 - correlation)) * own


@kernel
def draw(marginals: Marginals, item: int, days: Floats, scores: Floats, paths: int) -> Floats:
    """Return an item's (steps, paths) demand. The steps lie between the ascending `days`."""
    demand = np.zeros((len(days) - 1, paths), np.float32)
    starts = marginals.starts
    table = np.empty(len(GRID), np.float32)
    piece = 0
    for step in range(len(demand)):
        first = days[step]
        while first < days[step + 1]:
            period = np.searchsorted(starts, first, side="right") - 1
            end = days[step + 1]
            if period + 1 < len(starts):
                end = min(end, starts[period + 1])
            mean = expected_before(marginals, item, end) - expected_before(marginals, item, first)
            if mean > 1e-9:
                level_share = _tabulate(marginals, item, period, mean, table)
                shift, row = divmod(piece, len(scores) - 1)
                noise = scores[1 + row, :paths]
                if shift:
                    noise = np.concatenate((noise[shift:], noise[:shift]))
                is_count = marginals.by_piece[item]
                _add_draws(table, scores[0], noise, level_share, is_count, demand[step])
            piece += 1
            first = end
    return demand


@kernel
def _tabulate(marginals: Marginals, item: int, period: int, mean: float, table: Floats) -> float:
    """Fill `table` with the quantiles of a piece at `GRID`, and return its r."""
    rho = marginals.rho[item]
    is_count = marginals.by_piece[item]
    share = mean / max(marginals.mean[item, period], 1e-9)
    level_share = rho * share / (rho * share + 1 - rho)
    is_slow = is_count and mean < SLOW_MEAN
    if abs(share - 1) < 1e-4 and not is_slow:
        _from_knots(marginals.knots[item, period], table)
        if _scale_to(mean, table) <= LARGEST_SCALE:
            return level_share

    period_variance = marginals.std[item, period] ** 2
    variance = (rho * share**2 + (1 - rho) * share) * period_variance
    if is_count:
        # Part of a period keeps its share of the Poisson noise, and a slow seller has all of it.
        variance = max(variance, min(mean, max(share * period_variance, SLOW_MEAN)))
    if is_count and variance >= 0.99 * mean and max(mean, variance**0.5) < LARGEST_SMALL_COUNT:
        _negative_binomial(mean, variance, table)
    else:
        _gamma(mean, variance, table)
    return level_share


@kernel
def _from_knots(knots: Floats, table: Floats) -> None:
    above = 1
    for place in range(len(GRID)):
        while above < len(knots) - 1 and KNOT_SCORES[above] < GRID[place]:
            above += 1
        slope = (knots[above] - knots[above - 1]) / (KNOT_SCORES[above] - KNOT_SCORES[above - 1])
        table[place] = max(knots[above] + slope * (GRID[place] - KNOT_SCORES[above]), 0)


@kernel
def _scale_to(mean: float, table: Floats) -> float:
    """Scale the quantiles until they have this `mean`, and return the factor."""
    total = 1e-30
    for place in range(len(GRID)):
        total += GRID_WEIGHTS[place] * table[place]
    table *= np.float32(mean / total)
    return mean / total


@kernel
def _gamma(mean: float, variance: float, table: Floats) -> None:
    """As in `approximate_gamma_quantile`, which cannot be called from compiled code."""
    c = min(variance / (9 * mean**2), MOST_CUBE_ROOT_VARIANCE)
    for place in range(len(GRID)):
        table[place] = max(1 - c + GRID[place] * np.sqrt(c), 0) ** 3
    _scale_to(mean, table)


@kernel
def _negative_binomial(mean: float, variance: float, table: Floats) -> None:
    """Step through P(k + 1) = P(k) (1 - p) (k + r) / (k + 1), from P(0) = p^r."""
    p = mean / max(variance, LEAST_DISPERSION * mean)
    r = mean * p / (1 - p)
    count = 0
    probability = p**r
    below = probability
    for place in range(len(GRID)):
        while below < GRID_PROBABILITIES[place] and probability > 1e-15:
            probability *= (1 - p) * (count + r) / (count + 1)
            below += probability
            count += 1
        table[place] = count


@kernel
def _add_draws(
    table: Floats, level: Floats, noise: Floats, level_share: float, is_count: bool, demand: Floats
) -> None:
    """Add to (paths,) `demand` the quantile at each path's score."""
    steps_per_score = (len(GRID) - 1) / (GRID[-1] - GRID[0])
    on_level = np.float32(np.sqrt(level_share) * steps_per_score)
    on_noise = np.float32(np.sqrt(1 - level_share) * steps_per_score)
    middle = np.float32((len(GRID) - 1) / 2)
    last = np.float32(len(GRID) - 1.001)
    for path in range(len(demand)):
        place = middle + on_level * level[path] + on_noise * noise[path]
        place = min(max(place, np.float32(0)), last)
        below = np.uint32(place)
        low = table[below]
        units = low + (place - np.float32(below)) * (table[below + np.uint32(1)] - low)
        demand[path] += np.rint(units) if is_count else units
