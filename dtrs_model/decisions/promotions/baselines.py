"""The level at which each item sold at each time, from its nearby periods without a deal.

With m the model's pattern of seasons, drivers and rivals, and y the units,

    level[t] = sum(w y) / sum(w m)    over the item's rows s,    w = trust[s] 0.5^(|t - s| / h).

A deal's own sales have next to no trust, so the level does not rest on any fitted lift. The
half-life h is the one that best predicts each trusted row from all the others.
"""

from typing import NamedTuple

import numpy as np

from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.common.compiling import kernel
from dtrs_model.panel.history import History

# The candidates for h: from a level that moves within weeks to one that hardly does.
HALF_LIFE_MONTHS = (0.25, 0.5, 1, 2, 4, 8)


class Levels(NamedTuple):
    """(rows,) the level, and what it rests on.

    Attributes:
        level: What multiplies the pattern.
        periods: The sum of w: as many periods without a deal as the level is worth.
        dispersion: The variance of the item's sales around their baseline, for each unit of it.
    """

    level: Floats
    periods: Floats
    dispersion: Floats


def levels_of(history: History, item: Ints, pattern: Floats, trust: Floats) -> Levels:
    """Smooth a `history` whose rows are in the order of their `item` and period."""
    units = np.maximum(history.units, 0).astype(float)
    half_lives = np.array(HALF_LIFE_MONTHS) * history.calendar.per_month

    def around(values: Floats, half_life: float) -> Floats:
        return _sums_of_others(item, history.period, trust * values, 0.5 ** (1 / half_life))

    def left_out(half_life: float) -> Floats:
        return pattern * around(units, half_life) / (around(pattern, half_life) + 1e-300)

    # Each item's errors count as those of Poisson sales would.
    mean_units = (sum_by(item, trust * units) / sum_by(item, trust))[item]
    weight = trust / (mean_units + 1e-9)
    half_life = min(half_lives, key=lambda each: weight @ (units - left_out(each)) ** 2)

    squares = sum_by(item, trust * (units - left_out(half_life)) ** 2)
    dispersion = squares / (sum_by(item, trust * units) + 1e-300)
    level = around(units, half_life) + trust * units
    level /= around(pattern, half_life) + trust * pattern + 1e-300
    return Levels(level, around(np.ones(len(item)), half_life), dispersion[item])


@kernel
def _sums_of_others(item: Ints, period: Ints, values: Floats, decay: float) -> Floats:
    """Sum for each row its item's other `values`, each times `decay` to the periods between."""
    sums = np.zeros(len(values))
    for step in (1, -1):
        total = 0.0
        for count in range(1, len(values)):
            row = count if step == 1 else len(values) - 1 - count
            near = row - step
            if item[row] == item[near]:
                gap = abs(period[row] - period[near])
                total = (total + values[near]) * (decay if gap == 1 else decay**gap)
            else:
                total = 0.0
            sums[row] += total
    return sums
