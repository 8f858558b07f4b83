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
from dtrs_model.common.simd import LANES, aligned_lanes, filled4, load4, store
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES

# A stretch is this many months. Shorter periods have shorter ones: 13 weeks, or 46 days.
STRETCH_MONTHS = 5
HALF_LIFE_MONTHS = 12
# One row moves the fit no more than if it had sold this many times what was expected.
LARGEST_RATIO = 10.0
BUCKETS = 2**16
SAMPLE_ROWS = 250_000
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
        sampled: bool = False,
    ) -> Sums:
        """Pass over the rows at the (groups, k) `coefficients`. `group` is by stretch.

        `design` gives the (k, rows) values of some rows.
        A `rough` pass takes errors on a log scale, so that a first step does not overshoot.
        A `sampled` one reads about `SAMPLE_ROWS` of a long history.
        """
        groups, size = coefficients.shape
        # Whole vectors of columns.
        width = size + -size % LANES
        gram, score = np.zeros((groups, width, width)), np.zeros((groups, width))
        squares, buckets = np.zeros(width), np.zeros((self.bucket.max() + 1, width))
        group = group.astype(np.intp)
        marks = np.append(np.arange(0, len(self.history), CHUNK_ROWS), len(self.history))
        chunks = list(pairwise(np.unique(self.starts.searchsorted(marks))))
        for a, b in chunks[:: max(sampled * len(self.history) // SAMPLE_ROWS, 1)]:
            rows = self.history[chunk := slice(self.starts[a], self.starts[b])]
            starts, columns = self.starts[a : b + 1] - self.starts[a], design(rows)
            effects = _effects(starts, group[a:b], columns, coefficients)
            weighed = _weighed(
                starts, rows.units, offset[chunk], effects, self.recency[chunk], rough
            )
            sums = gram, score, squares, buckets
            _accumulate(starts, group[a:b], self.bucket[a:b], columns, *weighed, *sums)
        lower = gram[:, :size, :size]
        gram = np.where(np.tri(size, dtype=bool), lower, lower.swapaxes(1, 2))
        both = np.array([squares, np.einsum("ij,ij->j", buckets, buckets)])
        return Sums(gram, score[:, :size], both[:, :size])


def _weighed(
    starts: Ints, units: Floats, offset: Floats, effects: Floats, recency: Floats, rough: bool
) -> tuple[Floats, Floats]:
    """Return the root of each row's weight, and its relative error from its stretch's level.

    NumPy takes logarithms and exponentials many at a time, where a kernel would go one by one.
    """
    log_mean = np.log(np.maximum(offset, np.float32(1e-30))) + np.clip(effects, -8, 8)
    weight, lengths = np.exp(VOLUME_POWER * log_mean).astype(float), np.diff(starts)
    ratio = np.maximum(units, 0, dtype=float) * np.exp(-log_mean)
    level = np.add.reduceat(weight * ratio, starts[:-1]) / np.add.reduceat(weight, starts[:-1])
    seen = np.minimum(ratio / np.maximum(level, 1e-200).repeat(lengths), LARGEST_RATIO)
    weight *= (recency[starts[1:] - 1] * level**VOLUME_POWER).repeat(lengths)
    return np.sqrt(weight), 1.3 * np.log((seen + 0.3) / 1.3) if rough else seen - 1


@kernel
def _effects(starts: Ints, group: Ints, design: Floats, coefficients: Floats) -> Floats:
    """Multiply each row by its group's coefficients, a run of one group at a time."""
    effects, first = np.zeros(design.shape[1], np.float32), 0
    for stretch in range(len(group)):
        if stretch + 1 == len(group) or group[stretch + 1] != group[stretch]:
            end = starts[stretch + 1]
            for i in range(len(design)):
                slope = np.float32(coefficients[group[stretch], i])
                for row in range(np.uint64(first), np.uint64(end)):
                    effects[row] += slope * design[i, row]
            first = end
    return effects


@kernel
def _accumulate(
    starts: Ints,
    group: Ints,
    bucket: Ints,
    design: Floats,
    root: Floats,
    error: Floats,
    gram: Floats,
    score: Floats,
    squares: Floats,
    buckets: Floats,
) -> None:
    """Centre each stretch's rows, and scale them by the `root` of their weights, in `pending`."""
    vectors, longest = len(squares) // LANES, np.diff(starts).max()
    pending = aligned_lanes((PENDING_ROWS + longest) * vectors).reshape(-1, len(squares))
    pending[:] = 0
    first, centre, own = 0, aligned_lanes(vectors), aligned_lanes(vectors)
    while first < len(group):
        at, a, end = group[first], starts[first], first + 1
        while end < len(group) and group[end] == at and starts[end] - a < PENDING_ROWS:
            end += 1
        for i in range(np.uint64(len(design))):
            for n in range(np.uint64(starts[end] - a)):
                pending[n, i] = design[i, np.uint64(a) + n]
        for stretch in range(first, end):
            rows, weights = range(starts[stretch], starts[stretch + 1]), 1e-300
            # Taken from the first row, so that a constant column is exactly zero.
            lead = (starts[stretch] - a) * vectors
            for v in range(vectors):
                store(centre, v, filled4(0.0))
                store(own, v, filled4(0.0))
            for row in rows:
                place, weight = (row - a) * vectors, root[np.uint64(row)] ** 2
                weights += weight
                for v in range(vectors):
                    change = load4(pending, place + v) - load4(pending, lead + v)
                    store(centre, v, load4(centre, v) + filled4(weight) * change)
            for v in range(vectors):
                store(centre, v, load4(pending, lead + v) + load4(centre, v) * filled4(1 / weights))
            for row in rows:
                place, scale = (row - a) * vectors, root[np.uint64(row)]
                pull = filled4(scale * error[np.uint64(row)])
                for v in range(vectors):
                    x = (load4(pending, place + v) - load4(centre, v)) * filled4(scale)
                    store(pending, place + v, x)
                    store(own, v, load4(own, v) + x * pull)
            for v in range(vectors):
                into, sums = bucket[stretch] * vectors + v, load4(own, v)
                store(score, at * vectors + v, load4(score, at * vectors + v) + sums)
                store(squares, v, load4(squares, v) + sums * sums)
                store(buckets, into, load4(buckets, into) + sums)
        _add_products(pending, starts[end] - a, gram[at])
        first = end


@kernel
def _add_products(rows: Floats, count: int, gram: Floats) -> None:
    """Add the first `count` rows' outer products, in the tiles that hold the lower triangle."""
    vectors = rows.shape[1] // LANES
    for v in range(vectors):
        i = np.uint64(LANES * v)
        for w in range(v + 1):
            place = LANES * v * vectors + w
            a, b = load4(gram, place), load4(gram, place + vectors)
            c, d = load4(gram, place + 2 * vectors), load4(gram, place + 3 * vectors)
            for n in range(np.uint64(count)):
                x = load4(rows, np.intp(n) * vectors + w)
                a += filled4(rows[n, i]) * x
                b += filled4(rows[n, i + np.uint64(1)]) * x
                c += filled4(rows[n, i + np.uint64(2)]) * x
                d += filled4(rows[n, i + np.uint64(3)]) * x
            store(gram, place, a)
            store(gram, place + vectors, b)
            store(gram, place + 2 * vectors, c)
            store(gram, place + 3 * vectors, d)
