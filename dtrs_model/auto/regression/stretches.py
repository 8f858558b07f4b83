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

        `design` gives the (k, rows) values of some rows.
        A `rough` pass takes errors on a log scale, so that a first step does not overshoot.
        """
        groups, size = coefficients.shape
        gram, score = np.zeros((groups, size, size)), np.zeros((groups, size))
        squares, buckets = np.zeros(size), np.zeros((BUCKETS, size))
        marks = np.append(np.arange(0, len(self.history), CHUNK_ROWS), len(self.history))
        for a, b in pairwise(np.unique(self.starts.searchsorted(marks))):
            rows = self.history[chunk := slice(self.starts[a], self.starts[b])]
            due = np.maximum(offset[chunk], np.float32(1e-30))
            _accumulate(
                *(self.starts[a : b + 1] - self.starts[a], group[a:b], self.bucket[a:b]),
                *(design(rows), rows.units, np.log(due), self.recency[chunk], coefficients),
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
    log_offset: Floats,
    recency: Floats,
    coefficients: Floats,
    rough: bool,
    gram: Floats,
    score: Floats,
    squares: Floats,
    buckets: Floats,
) -> None:
    size = len(design)
    ratio, weight = np.empty(len(units)), np.empty(len(units))
    varied, centre, own, x = (
        np.empty(size, np.uint64),
        np.empty(size),
        np.empty(size),
        np.empty(size),
    )
    for stretch in range(len(group)):
        a, b, at = np.uint64(starts[stretch]), np.uint64(starts[stretch + 1]), group[stretch]
        # Most columns are constant within a stretch, and then add nothing to the sums.
        count, steady = 0, 0.0
        for i in range(size):
            first, moves = design[i, a], False
            for row in range(a, b):
                moves |= design[i, row] != first
            varied[count] = i
            count += moves
            steady += 0.0 if moves else first * coefficients[at, i]
        if not count:
            continue
        sold, total = 0.0, 0.0
        for n in range(count):
            centre[n], own[n] = 0, 0
        for row in range(a, b):
            effect = steady
            for n in range(count):
                effect += design[varied[n], row] * coefficients[at, varied[n]]
            log_mean = log_offset[row] + min(max(effect, -8.0), 8.0)
            weight[row] = np.exp(VOLUME_POWER * log_mean)
            ratio[row] = max(units[row], 0) * np.exp(-log_mean)
            sold, total = sold + weight[row] * ratio[row], total + weight[row]
            for n in range(count):
                centre[n] += weight[row] * design[varied[n], row]
        if sold == 0:
            continue
        level, sums = sold / total, gram[at]
        scale = recency[starts[stretch + 1] - 1] * level**VOLUME_POWER
        for n in range(count):
            centre[n] /= total
        for row in range(a, b):
            seen = min(ratio[row] / level, LARGEST_RATIO)
            error = 1.3 * np.log((seen + 0.3) / 1.3) if rough else seen - 1
            for n in range(count):
                x[n] = design[varied[n], row] - centre[n]
                weighted = scale * weight[row] * x[n]
                own[n] += weighted * error
                for m in range(n + 1):
                    sums[varied[n], varied[m]] += weighted * x[m]
        for n in range(count):
            score[at, varied[n]] += own[n]
            squares[varied[n]] += own[n] ** 2
            buckets[bucket[stretch], varied[n]] += own[n]
