"""Trading days: a month with five Fridays sells differently from one with five Sundays."""

from dataclasses import replace
from itertools import product

import numpy as np

from dtrs_model.auto.state_space.dynamics import Dynamics, surprises
from dtrs_model.auto.state_space.kalman import SCALE_ROWS
from dtrs_model.auto.state_space.series import Series
from dtrs_model.common.arrays import Floats

_WORKDAYS = np.array([1, 1, 1, 1, 1, -2.5, -2.5])
# Candidate prior spreads of an extra day's effect: on working days together, and on each its own.
# A day is 3% of a month, and the day of a weekly delivery is 23%.
_TOGETHER, _APART = (1e-6, 0.004, 0.012), (1e-6, 0.005, 0.015, 0.04, 0.1)


def fit_weekdays(series: Series, dynamics: Dynamics, importance: Floats) -> Floats:
    """Return (series, 7) effects of an extra weekday, by generalised least squares.

    They are shrunk under the prior with the most evidence, which may be that there are none.
    """
    columns, extra = [], series.span.calendar.extra_weekdays(series.span.numbers)
    for values in (*extra[series.period].T, series.value):
        errors, variances = surprises(replace(series, value=np.ascontiguousarray(values)), dynamics)
        columns.append(errors / np.sqrt(variances))
    whitened = np.column_stack(columns)
    sums = np.stack([series.totals(whitened * column[:, None]) for column in columns], axis=1)
    gram, pull, squares = sums[:, :7, :7], sums[:, :7, 7:], sums[:, 7, 7] + 1e-12
    pooled = np.exp(np.average(np.log(squares / series.lengths), weights=importance))
    rows, squares = series.lengths + SCALE_ROWS, squares + SCALE_ROWS * pooled
    scale = (squares / rows)[:, None, None]

    def attempt(together: float, apart: float) -> tuple[float, Floats]:
        prior = together**2 * np.outer(_WORKDAYS, _WORKDAYS) + apart**2 * np.eye(7)
        system = np.eye(7) + prior @ gram / scale
        effects = np.linalg.solve(system, prior @ pull / scale)
        left = 1 - np.sum(effects * pull, axis=(1, 2)) / squares
        return -importance @ (np.linalg.slogdet(system)[1] + rows * np.log(left)), effects[:, :, 0]

    return max((attempt(*spreads) for spreads in product(_TOGETHER, _APART)), key=lambda a: a[0])[1]
