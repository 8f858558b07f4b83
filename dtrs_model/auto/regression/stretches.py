"""A log-linear regression in which each short stretch of a series has a level of its own.

So a covariate is judged only against the periods near it, and no trend can take its credit. The
variance is Tweedie, and each pass gives the sums for a step of reweighted least squares.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dtrs_model.auto.weights import VOLUME_POWER
from dtrs_model.common.arrays import CHUNK_ROWS, Floats, Ints, run_starts
from dtrs_model.common.compiling import kernel
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES

# A stretch is this many months. Shorter periods have shorter ones: 13 weeks, or 46 days.
STRETCH_MONTHS = 5
HALF_LIFE_MONTHS = 12
# One row moves the fit no more than if it had sold this many times what was expected.
LARGEST_RATIO = 10.0
BUCKETS = 2**16


@dataclass(frozen=True)
class Sums:
    """A pass's (groups, k, k) `gram` and (groups, k) `score`, and its squared scores.

    `squares` is (2, k): summed by stretch, and by a product's stretch in all stores together.
    """

    gram: Floats
    score: Floats
    squares: Floats


class Stretches:
    def __init__(self, history: History) -> None:
        self.history, self.recency = history, history.recency(HALF_LIFE_MONTHS)
        length = round(history.calendar.graded([STRETCH_MONTHS])[0])
        number = (history.origin - history.period) // length
        first = run_starts([*(history.codes[mode] for mode in SERIES), number])
        self.starts, self.first = np.append(first, len(history)), history[first]
        # Unrelated stretches that share a bucket add nothing to its square on average.
        product = self.first.codes["product"].astype(np.int64)
        self.bucket = (product * (number.max() + 1) + number[first]) % BUCKETS

    def level(self, offset: Floats) -> Floats:
        """Return for each row what scales `offset` to the sales of its stretch."""
        sold, due = (np.add.reduceat(x, self.starts[:-1]) for x in (self.history.units, offset))
        return np.repeat(sold / due, np.diff(self.starts))

    def sums(
        self,
        design: Callable[[Rows], Floats],
        offset: Floats,
        group: Ints,
        coefficients: Floats,
        rough: bool,
    ) -> Sums:
        """Pass over the rows at the (groups, k) `coefficients`. `group` is by stretch.

        A `rough` pass takes errors on a log scale, so that a first step does not overshoot.
        """
        groups, size = coefficients.shape
        gram, score = np.zeros((groups, size, size)), np.zeros((groups, size))
        squares, buckets = np.zeros(size), np.zeros((BUCKETS, size))
        marks = np.append(np.arange(0, len(self.history), CHUNK_ROWS), len(self.history))
        for a, b in pairwise(np.unique(self.starts.searchsorted(marks))):
            rows = self.history[chunk := slice(self.starts[a], self.starts[b])]
            _accumulate(
                *(self.starts[a : b + 1] - self.starts[a], group[a:b], self.bucket[a:b]),
                *(design(rows), rows.units, offset[chunk], self.recency[chunk], coefficients),
                *(rough, gram, score, squares, buckets),
            )
        gram += np.tril(gram, -1).swapaxes(1, 2)
        return Sums(gram, score, np.array([squares, (buckets**2).sum(axis=0)]))


@kernel
def _accumulate(
    starts: Ints,
    group: Ints,
    bucket: Ints,
    design: Floats,
    units: Floats,
    offset: Floats,
    recency: Floats,
    coefficients: Floats,
    rough: bool,
    gram: Floats,
    score: Floats,
    squares: Floats,
    buckets: Floats,
) -> None:
    size = design.shape[1]
    mean, weight = np.empty(len(units)), np.empty(len(units))
    centre, own, x = np.empty(size), np.empty(size), np.empty(size)
    for stretch in range(len(group)):
        a, b, at = starts[stretch], starts[stretch + 1], group[stretch]
        sold, total = 0.0, 0.0
        centre[:], own[:] = 0, 0
        for row in range(a, b):
            effect = 0.0
            for i in range(size):
                effect += design[row, i] * coefficients[at, i]
            mean[row] = offset[row] * np.exp(min(max(effect, -8.0), 8.0))
            weight[row] = mean[row] ** VOLUME_POWER
            sold += weight[row] * max(units[row], 0) / mean[row]
            total += weight[row]
            for i in range(size):
                centre[i] += weight[row] * design[row, i]
        if b - a < 2 or sold == 0:
            continue
        level = sold / total
        scale = recency[b - 1] * level**VOLUME_POWER
        for row in range(a, b):
            ratio = min(max(units[row], 0) / (level * mean[row]), LARGEST_RATIO)
            error = 1.3 * np.log((ratio + 0.3) / 1.3) if rough else ratio - 1
            for i in range(size):
                x[i] = design[row, i] - centre[i] / total
                weighted = scale * weight[row] * x[i]
                own[i] += weighted * error
                for j in range(i + 1):
                    gram[at, i, j] += weighted * x[j]
        for i in range(size):
            score[at, i] += own[i]
            squares[i] += own[i] ** 2
            buckets[bucket[stretch], i] += own[i]
