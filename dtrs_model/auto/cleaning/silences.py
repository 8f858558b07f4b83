"""Runs of zeros that are too long for the rate of sale around them, and do not recur."""

from math import lgamma

import numpy as np

from dtrs_model.auto.points import Points
from dtrs_model.common.arrays import Bools, Floats, Ints, sum_by
from dtrs_model.common.compiling import kernel
from dtrs_model.panel.calendar import Calendar

# A run is no chance if the logarithm of its probability is below minus this.
SURPRISE = 9.0
# Where such runs are common, it is enough that chance is this many times less likely than they.
ODDS = 2.0
# The rate comes from this many months on each side: fewer for weeks and days.
WINDOW_MONTHS = 8
# With this share of zeros around it, a series sells in lumps, and that share is their chance.
LUMPY = 0.25
# That share borrows this many periods from the series whose sales are of a like size.
PRIOR_PERIODS = 3.0
# A run is a season or a closing day, if its like in other years or weeks sold under this share.
RECURS = 0.3
# Before any evidence, a period's variance is its mean, plus this times the mean's square.
PRIOR_DISPERSION = 0.3
# Running sums over the points that are not censored, and over all.
COUNT, ZEROS, SOLD, DUE, PAIRS, STEPS, ALL_SOLD, ALL_DUE = range(8)


def silences(points: Points, calendar: Calendar) -> Bools:
    """Tell which points lie in such runs."""
    window, found = round(calendar.graded([WINDOW_MONTHS])[0]), np.zeros(len(points.units), bool)
    arrays = points.starts, points.period, points.units, points.offset
    sums = np.zeros((points.lengths.max() + 1, 8))
    known, limit = (window, calendar.like_periods(), _lumpiness(points)), SURPRISE
    for _ in range(3):
        _find(*arrays, *known, limit, sums, found)
        runs = float(np.sum(found[1:] & ~found[:-1]))
        if (lower := np.log(ODDS * len(found) / max(runs - 2, 1e-9))) > limit - 0.3:
            break
        limit = lower
    return found


def _lumpiness(points: Points) -> Floats:
    """Return how often a zero follows a sale of at least 1, 2, 4, ... units."""
    sale = points.units > 0
    sale[points.starts[1:] - 1] = False
    size = np.clip(np.log2(points.units[sale]), 0, 31).astype(np.int8)
    zeros, sales = (
        sum_by(size, each, 32)[::-1].cumsum()[::-1]
        for each in (points.units[1:][sale[:-1]] <= 0, None)
    )
    return zeros / (sales + PRIOR_PERIODS)


@kernel
def _find(
    starts: Ints,
    period: Ints,
    units: Floats,
    offset: Floats,
    window: int,
    lags: Ints,
    lumpiness: Floats,
    limit: float,
    sums: Floats,
    found: Bools,
) -> None:
    for group in range(len(starts) - 1):
        a, b = starts[group], starts[group + 1]
        sold, censored = units[a:b], found[a:b]
        # One long stock-out makes a series look lumpy, and so hides the others from a first pass.
        again = True
        while again:
            _run_up(sold, offset[a:b], censored, sums)
            own, again, first = sums[: b - a + 1], False, 0
            while first < b - a:
                end = first
                while end < b - a and sold[end] <= 0 and not censored[end]:
                    end += 1
                if (
                    end > first
                    and _surprise(own, first, end, window, lumpiness) > limit
                    and not _recurs(own, period[a:b], first, end, window, lags)
                ):
                    again = True
                    for at in range(first, end):
                        censored[at] = True
                first = end + 1


@kernel
def _run_up(units: Floats, offset: Floats, censored: Bools, sums: Floats) -> None:
    for at in range(len(units)):
        now = sums[at + 1]
        for n in range(len(now)):
            now[n] = sums[at, n]
        now[ALL_SOLD] += units[at]
        now[ALL_DUE] += offset[at]
        if not censored[at]:
            now[COUNT] += 1
            now[ZEROS] += units[at] <= 0
            now[SOLD] += units[at]
            now[DUE] += offset[at]
            if at and not censored[at - 1]:
                # Steps from one period to the next show the noise, whatever the trend.
                change = np.sqrt(offset[at] / offset[at - 1])
                now[PAIRS] += 1
                now[STEPS] += (units[at] / change - units[at - 1] * change) ** 2 / 2


@kernel
def _surprise(sums: Floats, first: int, end: int, window: int, lumpiness: Floats) -> float:
    """Return minus the log chance of no sale, for negative binomial sales at an uncertain rate."""
    before, after = max(first - window, 0), min(end + window, len(sums) - 1)

    def around(column: int, gap: int) -> float:
        right = sums[after, column] - sums[min(end + gap, after), column]
        return sums[first, column] - sums[before, column] + right

    if around(SOLD, 0) <= 0:
        return 0.0
    mean, sales = around(SOLD, 0) / around(COUNT, 0), around(COUNT, 0) - around(ZEROS, 0)
    variance = (around(STEPS, 1) + mean + PRIOR_DISPERSION * mean**2) / (around(PAIRS, 1) + 1)
    dispersion, due = max(variance / mean, 1.001), sums[end, DUE] - sums[first, DUE]
    usual = lumpiness[int(min(max(np.log2(around(SOLD, 0) / sales) - 1, 0), 31))]
    zeros, sales = around(ZEROS, 0) + PRIOR_PERIODS * usual, sales + PRIOR_PERIODS * (1 - usual)
    least, both, run = np.inf, zeros + sales, end - first
    if zeros >= LUMPY * both:
        least = lgamma(zeros) - lgamma(zeros + run) + lgamma(both + run) - lgamma(both)
    for a, b in ((before, first), (end, after)):
        if sums[b, COUNT] > sums[a, COUNT]:
            orders = (sums[b, SOLD] - sums[a, SOLD]) * np.log(dispersion) / (dispersion - 1)
            least = min(least, orders * np.log1p(due / (sums[b, DUE] - sums[a, DUE])))
    return least


@kernel
def _recurs(sums: Floats, period: Ints, first: int, end: int, window: int, lags: Ints) -> bool:
    for cycle in lags:
        sold, due = 0.0, 0.0
        for lag in cycle:
            a = np.searchsorted(period, period[first] + lag)
            b = np.searchsorted(period, period[end - 1] + lag + 1)
            if b > a and (b <= first or a >= end):
                before, after = sums[max(a - window, 0)], sums[min(b + window, len(period))]
                units, offset = (
                    sums[b, ALL_SOLD] - sums[a, ALL_SOLD],
                    sums[b, ALL_DUE] - sums[a, ALL_DUE],
                )
                rate = after[ALL_SOLD] - before[ALL_SOLD] - units
                rate /= after[ALL_DUE] - before[ALL_DUE] - offset + 1e-9
                sold, due = sold + units, due + offset * rate
        if sold < RECURS * due:
            return True
    return False
