"""The test for runs of zeros that are too long for the rate of sale around them, and do not recur.

An item that sells 50 a week and then nothing for three weeks was almost surely out of stock. One
that sells one a month was not.
"""

from math import lgamma
from typing import NamedTuple

import numpy as np

from dtrs_model.auto.points import SalesPoints
from dtrs_model.auto.settings.cleaning import ZeroRunSettings
from dtrs_model.common.arrays import Bools, Floats, Ints, sum_by
from dtrs_model.common.compiling import kernel
from dtrs_model.panel.calendar import Calendar

# The columns of a series' running sums. The first six skip the points that are already flagged.
# PAIRS counts neighbouring points, and STEPS sums half their squared differences.
COUNT, ZEROS, UNITS, EXPECTED, PAIRS, STEPS, ALL_UNITS, ALL_EXPECTED = range(8)
_COLUMNS = 8
# Sales are classed by size, in powers of two.
_SIZE_CLASSES = 32
# The formula for the chance of no sale is 0 / 0 at a dispersion of 1, which is Poisson's.
_LEAST_DISPERSION = 1.001


class _RunTest(NamedTuple):
    """What the kernels need. The last four are as in `ZeroRunSettings`.

    Attributes:
        window: The points on each side of a run that give its rate.
        lags: (cycles, k) the distances to the same time in other years or weeks.
        zero_chance: (size classes,) how often a zero follows a sale of at least 1, 2, 4, ... units.
    """

    window: int
    lags: Ints
    zero_chance: Floats
    prior_dispersion: float
    prior_points: float
    lumpy_share: float
    recurring_share: float


def in_improbable_runs(points: SalesPoints, calendar: Calendar, settings: ZeroRunSettings) -> Bools:
    """Tell which points lie in such runs.

    Where the panel clearly has many stock-outs, a run is sooner taken for one. So the test is
    repeated, at the threshold that the runs found so far suggest.
    """
    test = _RunTest(
        window=round(calendar.graded([settings.window_months])[0]),
        lags=calendar.like_periods(),
        zero_chance=_zero_chance_by_size(points, settings.prior_points),
        prior_dispersion=settings.prior_dispersion,
        prior_points=settings.prior_points,
        lumpy_share=settings.lumpy_share,
        recurring_share=settings.recurring_share,
    )
    flagged = np.zeros(len(points.units), bool)
    sums = np.zeros((points.lengths.max() + 1, _COLUMNS))
    threshold = settings.threshold
    for _ in range(settings.most_rounds):
        series = points.starts, points.period, points.units, points.expected
        _flag_runs(*series, test, threshold, sums, flagged)
        runs = float(np.sum(flagged[1:] & ~flagged[:-1]))
        real_runs = max(runs - settings.chance_runs, 1e-9)
        relaxed = np.log(settings.least_odds * len(flagged) / real_runs)
        if relaxed > threshold - settings.least_relaxation:
            break
        threshold = relaxed
    return flagged


def _zero_chance_by_size(points: SalesPoints, prior_points: float) -> Floats:
    """Return `_RunTest.zero_chance`, over all series."""
    is_sale = points.units > 0
    # Nothing follows a series' last point.
    is_sale[points.starts[1:] - 1] = False
    size = np.clip(np.log2(points.units[is_sale]), 0, _SIZE_CLASSES - 1).astype(np.int8)
    zero_follows = points.units[1:][is_sale[:-1]] <= 0
    zeros = sum_by(size, zero_follows, _SIZE_CLASSES)[::-1].cumsum()[::-1]
    sales = sum_by(size, count=_SIZE_CLASSES)[::-1].cumsum()[::-1]
    return zeros / (sales + prior_points)


@kernel
def _flag_runs(
    starts: Ints,
    period: Ints,
    units: Floats,
    expected: Floats,
    test: _RunTest,
    threshold: float,
    workspace: Floats,
    flagged: Bools,
) -> None:
    """Add to `flagged` the runs whose chance is below exp(-threshold), unless they recur."""
    for group in range(len(starts) - 1):
        points = slice(starts[group], starts[group + 1])
        sold = units[points]
        flags = flagged[points]
        sums = workspace[: len(sold) + 1]
        # One long stock-out makes a series look lumpy, and so hides the others from a first pass.
        has_changed = True
        while has_changed:
            has_changed = False
            _running_sums(sold, expected[points], flags, sums)
            first = 0
            while first < len(sold):
                end = first
                while end < len(sold) and sold[end] <= 0 and not flags[end]:
                    end += 1
                if (
                    end > first
                    and _minus_log_chance(sums, first, end, test) > threshold
                    and not _recurs(sums, period[points], first, end, test)
                ):
                    has_changed = True
                    for point in range(first, end):
                        flags[point] = True
                first = end + 1


@kernel
def _running_sums(units: Floats, expected: Floats, flagged: Bools, sums: Floats) -> None:
    """Make sums[n] the sums over a series' first n points."""
    for point in range(len(units)):
        row = sums[point + 1]
        for column in range(len(row)):
            row[column] = sums[point, column]
        row[ALL_UNITS] += units[point]
        row[ALL_EXPECTED] += expected[point]
        if not flagged[point]:
            row[COUNT] += 1
            row[ZEROS] += units[point] <= 0
            row[UNITS] += units[point]
            row[EXPECTED] += expected[point]
            if point and not flagged[point - 1]:
                # Steps from one period to the next show the noise, whatever the trend.
                change = np.sqrt(expected[point] / expected[point - 1])
                row[PAIRS] += 1
                row[STEPS] += (units[point] / change - units[point - 1] * change) ** 2 / 2


@kernel
def _minus_log_chance(sums: Floats, first: int, end: int, test: _RunTest) -> float:
    """Return -log P(no sale from `first` up to `end`), by the most lenient of three estimates.

    Two come from the windows before and after the run. Sales are negative binomial, with a variance
    of d times their mean. That is a Poisson number of orders, log(d) / (d - 1) for each unit. With
    their rate known only from the window (a gamma posterior):

        -log P = orders in the window * log(1 + expected in the run / expected in the window)

    The third is for a series that sells in lumps. Each period is a zero with some chance, which has
    a beta posterior from both windows.
    """
    before = max(first - test.window, 0)
    after = min(end + test.window, len(sums) - 1)

    def around(column: int, skipped: int) -> float:
        """Sum over both windows. A pair that reaches back into the run is `skipped`."""
        later = sums[after, column] - sums[min(end + skipped, after), column]
        return sums[first, column] - sums[before, column] + later

    units = around(UNITS, 0)
    if units <= 0:
        return 0.0
    result = np.inf

    sales = around(COUNT, 0) - around(ZEROS, 0)
    # The prior is that of sales of at least half this series' usual size.
    size_class = int(min(max(np.log2(units / sales) - 1, 0), _SIZE_CLASSES - 1))
    prior_chance = test.zero_chance[size_class]
    alpha = around(ZEROS, 0) + test.prior_points * prior_chance
    beta = sales + test.prior_points * (1 - prior_chance)
    total = alpha + beta
    if alpha >= test.lumpy_share * total:
        run = end - first
        result = lgamma(alpha) - lgamma(alpha + run) + lgamma(total + run) - lgamma(total)

    mean = units / around(COUNT, 0)
    variance = (around(STEPS, 1) + mean + test.prior_dispersion * mean**2) / (around(PAIRS, 1) + 1)
    dispersion = max(variance / mean, _LEAST_DISPERSION)
    expected_in_run = sums[end, EXPECTED] - sums[first, EXPECTED]
    for left, right in ((before, first), (end, after)):
        if sums[right, COUNT] > sums[left, COUNT]:
            sold = sums[right, UNITS] - sums[left, UNITS]
            orders = sold * np.log(dispersion) / (dispersion - 1)
            expected_in_window = sums[right, EXPECTED] - sums[left, EXPECTED]
            result = min(result, orders * np.log1p(expected_in_run / expected_in_window))
    return result


@kernel
def _recurs(sums: Floats, period: Ints, first: int, end: int, test: _RunTest) -> bool:
    """Tell whether the same periods of other years, or of other weeks, also sold little."""
    for cycle in test.lags:
        sold = 0.0
        usual = 0.0
        for lag in cycle:
            left = np.searchsorted(period, period[first] + lag)
            right = np.searchsorted(period, period[end - 1] + lag + 1)
            overlaps_the_run = right > first and left < end
            if right <= left or overlaps_the_run:
                continue
            units = sums[right, ALL_UNITS] - sums[left, ALL_UNITS]
            expected = sums[right, ALL_EXPECTED] - sums[left, ALL_EXPECTED]
            before = sums[max(left - test.window, 0)]
            after = sums[min(right + test.window, len(period))]
            rate_around = after[ALL_UNITS] - before[ALL_UNITS] - units
            rate_around /= after[ALL_EXPECTED] - before[ALL_EXPECTED] - expected + 1e-9
            sold += units
            usual += expected * rate_around
        if sold < test.recurring_share * usual:
            return True
    return False
