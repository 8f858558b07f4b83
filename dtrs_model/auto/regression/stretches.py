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
from dtrs_model.common.simd import LANES, aligned_lanes, filled4, load4, store, total
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES

# A stretch is this many months. Shorter periods have shorter ones: 13 weeks, or 46 days.
STRETCH_MONTHS = 5
HALF_LIFE_MONTHS = 12
# One row moves the fit no more than if it had sold this many times what was expected.
LARGEST_RATIO = 10.0
BUCKETS = 2**16
# A group's rows are multiplied out about this many at a time.
PENDING_ROWS = 128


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
        # Whole vectors of columns.
        coefficients = np.pad(coefficients, ((0, 0), (0, -size % LANES)))
        gram, score = np.zeros((groups, size, size)), np.zeros(coefficients.shape)
        squares, buckets = np.zeros(len(score[0])), np.zeros((self.bucket.max() + 1, len(score[0])))
        group = group.astype(np.intp)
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
        both = np.array([squares, np.einsum("ij,ij->j", buckets, buckets)])
        return Sums(gram, score[:, :size], both[:, :size])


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
    """Centre each stretch's rows, and scale them by the roots of their weights, in `pending`."""
    size, vectors, longest = len(design), len(squares) // LANES, np.diff(starts).max()
    pending = aligned_lanes((PENDING_ROWS + longest) * vectors).reshape(-1, len(squares))
    pending[:] = 0
    ratio, weight, centre = np.empty(longest), np.empty(longest), aligned_lanes(vectors)
    count, before, tile = 0, group[0], aligned_lanes(LANES)
    for stretch in range(len(group)):
        a, length, at = (
            starts[stretch],
            starts[stretch + 1] - starts[stretch],
            np.intp(group[stretch]),
        )
        if at != before or count > PENDING_ROWS:
            _add_products(pending, count, tile, gram[before])
            count, before = 0, group[stretch]
        # Taken from the first row, so that a constant column is exactly zero.
        steady, moves = 0.0, False
        for i in range(np.uint64(size)):
            first = design[i, np.uint64(a)]
            steady += first * coefficients[at, i]
            for n in range(np.uint64(length)):
                change = design[i, np.uint64(a) + n] - first
                pending[np.uint64(count) + n, i] = change
                moves |= change != 0
        if not moves:
            continue
        sold, weights = 0.0, 0.0
        for n in range(length):
            effect = filled4(0.0)
            for v in range(vectors):
                effect += load4(pending, (count + n) * vectors + v) * load4(
                    coefficients, at * vectors + v
                )
            log_mean = log_offset[a + n] + min(max(steady + total(effect), -8.0), 8.0)
            weight[n] = np.exp(VOLUME_POWER * log_mean)
            ratio[n] = max(units[a + n], 0) * np.exp(-log_mean)
            sold, weights = sold + weight[n] * ratio[n], weights + weight[n]
        if sold == 0:
            continue
        for v in range(vectors):
            sums = filled4(0.0)
            for n in range(length):
                sums += filled4(weight[n]) * load4(pending, (count + n) * vectors + v)
            store(centre, v, sums * filled4(1 / weights))
        level = sold / weights
        scale = recency[a + length - 1] * np.exp(VOLUME_POWER * np.log(level))
        for n in range(length):
            seen = min(ratio[n] / level, LARGEST_RATIO)
            weight[n] = np.sqrt(scale * weight[n])
            ratio[n] = weight[n] * (1.3 * np.log((seen + 0.3) / 1.3) if rough else seen - 1)
        for v in range(vectors):
            own, into = filled4(0.0), bucket[stretch] * vectors + v
            for n in range(length):
                place = (count + n) * vectors + v
                x = (load4(pending, place) - load4(centre, v)) * filled4(weight[n])
                store(pending, place, x)
                own += x * filled4(ratio[n])
            store(score, at * vectors + v, load4(score, at * vectors + v) + own)
            store(squares, v, load4(squares, v) + own * own)
            store(buckets, into, load4(buckets, into) + own)
        count += length
    _add_products(pending, count, tile, gram[before])


@kernel
def _add_products(rows: Floats, count: int, tile: Floats, gram: Floats) -> None:
    """Add the first `count` rows' outer products to the lower triangle, four by four."""
    vectors = rows.shape[1] // LANES if count else 0
    for v in range(vectors):
        i = np.uint64(LANES * v)
        for w in range(v + 1):
            a, b, c, d = filled4(0.0), filled4(0.0), filled4(0.0), filled4(0.0)
            for n in range(np.uint64(count)):
                x = load4(rows, np.intp(n) * vectors + w)
                a += filled4(rows[n, i]) * x
                b += filled4(rows[n, i + np.uint64(1)]) * x
                c += filled4(rows[n, i + np.uint64(2)]) * x
                d += filled4(rows[n, i + np.uint64(3)]) * x
            store(tile, 0, a)
            store(tile, 1, b)
            store(tile, 2, c)
            store(tile, 3, d)
            for m in range(min(LANES, len(gram) - LANES * v)):
                for lane in range(LANES if w < v else m + 1):
                    gram[np.uint64(LANES * v + m), np.uint64(LANES * w + lane)] += tile[m, lane]
