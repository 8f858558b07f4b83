"""A log-linear regression with a fixed effect for each short window of each series.

    E[units] = level[series, window] * offset * exp(x' b[group])

So a covariate is judged only against the periods near it, and no trend can take its credit. The
levels are never stored: centring x within each window removes them (the within estimator). The
variance is Tweedie, and each pass gives the sums for one step of reweighted least squares.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dtrs_model.auto.log_scale import to_log_scale
from dtrs_model.auto.settings.drivers import WindowSettings
from dtrs_model.common.arrays import Floats, Ints, run_starts
from dtrs_model.common.compiling import kernel
from dtrs_model.common.simd import LANES, aligned_lanes, filled4, load4, store
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES

# A product's windows in all stores form a cluster. Clusters are hashed into this many buckets, to
# bound memory. Unrelated ones that share a bucket add nothing to its square on average.
_BUCKETS = 2**16
# A group's rows are multiplied out about this many at a time, which stay in the processor's cache.
_BATCH_ROWS = 128
# x' b is held within this, so that a wild step cannot overflow.
_LARGEST_EXPONENT = 8


@dataclass(frozen=True)
class WindowSums:
    """The sums of one pass. With x centred, w a row's weight and e its relative error:

    Attributes:
        gram: (groups, k, k) sum(w x x').
        score: (groups, k) sum(w e x).
        squared_scores: (2, k) the sum of squares of the scores of windows, and of those of
            clusters. They give cluster-robust estimates of the noise.
    """

    gram: Floats
    score: Floats
    squared_scores: Floats


class Windows:
    """A history's rows, cut into windows. Window n has the rows from starts[n] to starts[n + 1]."""

    def __init__(self, history: History, settings: WindowSettings, volume_power: float) -> None:
        self.history = history
        self.settings = settings
        self.volume_power = volume_power
        self.recency = history.recency(settings.half_life_months)
        length = round(history.calendar.graded([settings.months])[0])
        windows_back = (history.origin - history.period) // length
        first = run_starts([*(history.codes[mode] for mode in SERIES), windows_back])
        self.starts = np.append(first, len(history))
        self.first_rows = history[first]
        product = self.first_rows.codes["product"].astype(np.int64)
        self._bucket = (product * (windows_back.max() + 1) + windows_back[first]) % _BUCKETS

    def level(self, offset: Floats) -> Floats:
        """Return for each row the factor that scales `offset` to the sales of its window."""
        sold = np.add.reduceat(self.history.units, self.starts[:-1])
        return np.repeat(sold / np.add.reduceat(offset, self.starts[:-1]), np.diff(self.starts))

    def centred(self, values: Floats, weight: Floats) -> Floats:
        """Return `values` less their weighted mean in each window."""
        first = self.starts[:-1]
        means = np.add.reduceat(weight * values, first) / (np.add.reduceat(weight, first) + 1e-30)
        return values - np.repeat(means, np.diff(self.starts))

    def with_covariates(self, covariates: dict[str, Floats]) -> "Windows":
        """Return the same windows, of rows that have further `covariates`."""
        windows = copy(self)
        windows.history = replace(self.history, covariates=self.history.covariates | covariates)
        return windows

    def normal_equations(
        self,
        design: Callable[[Rows], Floats],
        offset: Floats,
        group: Ints,
        coefficients: Floats,
        rough: bool = False,
        sampled: bool = False,
    ) -> WindowSums:
        """Pass over the rows once, a chunk at a time.

        Args:
            design: Gives the (k, rows) x of some rows.
            group: (windows,) whose coefficients each window has.
            coefficients: (groups, k) the present b.
            rough: Take errors on a log scale, so that a first step does not overshoot.
            sampled: Read only about `settings.sample_rows` of a long history.
        """
        groups, k = coefficients.shape
        # The kernel takes whole vectors of columns.
        width = k + -k % LANES
        gram = np.zeros((groups, width, width))
        score = np.zeros((groups, width))
        squares = np.zeros(width)
        bucket_scores = np.zeros((self._bucket.max() + 1, width))
        group = group.astype(np.intp)
        for first, end in self._chunks(sampled):
            chunk = slice(self.starts[first], self.starts[end])
            starts = self.starts[first : end + 1] - self.starts[first]
            rows = self.history[chunk]
            x = design(rows)
            effects = _linear_predictor(starts, group[first:end], x, coefficients)
            root_weight, error = self._weights_and_errors(
                starts, rows.units, offset[chunk], effects, self.recency[chunk], rough
            )
            windows = starts, group[first:end], self._bucket[first:end]
            _accumulate(*windows, x, root_weight, error, gram, score, squares, bucket_scores)
        lower = gram[:, :k, :k]
        symmetric = np.where(np.tri(k, dtype=bool), lower, lower.swapaxes(1, 2))
        squared_scores = np.array([squares, np.einsum("ij,ij->j", bucket_scores, bucket_scores)])
        return WindowSums(symmetric, score[:, :k], squared_scores[:, :k])

    def _chunks(self, sampled: bool) -> list[tuple[int, int]]:
        """Return the first window of each chunk that is to be read, and that after its last."""
        rows = len(self.history)
        marks = np.append(np.arange(0, rows, self.settings.chunk_rows), rows)
        chunks = list(pairwise(np.unique(self.starts.searchsorted(marks))))
        return chunks[:: max(rows // self.settings.sample_rows, 1)] if sampled else chunks

    def _weights_and_errors(
        self,
        starts: Ints,
        units: Floats,
        offset: Floats,
        effects: Floats,
        recency: Floats,
        rough: bool,
    ) -> tuple[Floats, Floats]:
        """Return the root of each row's weight, and its relative error from its window's level.

        This is no kernel, since NumPy takes logarithms and exponentials many at a time.
        """
        first, lengths = starts[:-1], np.diff(starts)
        log_mean = np.log(np.maximum(offset, np.float32(1e-30)))
        log_mean = log_mean + np.clip(effects, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        weight = np.exp(self.volume_power * log_mean).astype(float)
        ratio = np.maximum(units, 0, dtype=float) * np.exp(-log_mean)
        level = np.add.reduceat(weight * ratio, first) / np.add.reduceat(weight, first)
        ratio = ratio / np.maximum(level, 1e-200).repeat(lengths)
        ratio = np.minimum(ratio, self.settings.largest_ratio)
        weight *= (recency[starts[1:] - 1] * level**self.volume_power).repeat(lengths)
        error = to_log_scale(ratio, self.settings.rough_offset) if rough else ratio - 1
        return np.sqrt(weight), error


@kernel
def _linear_predictor(starts: Ints, group: Ints, x: Floats, coefficients: Floats) -> Floats:
    """Return x' b for each row, working through a run of one group's windows at a time."""
    result = np.zeros(x.shape[1], np.float32)
    first = 0
    for window in range(len(group)):
        if window + 1 == len(group) or group[window + 1] != group[window]:
            end = starts[window + 1]
            for column in range(len(x)):
                slope = np.float32(coefficients[group[window], column])
                for row in range(np.uint64(first), np.uint64(end)):
                    result[row] += slope * x[column, row]
            first = end
    return result


@kernel
def _accumulate(
    starts: Ints,
    groups: Ints,
    buckets: Ints,
    x: Floats,
    root_weight: Floats,
    error: Floats,
    gram: Floats,
    score: Floats,
    squares: Floats,
    bucket_scores: Floats,
) -> None:
    """Add some windows to the sums of `WindowSums`, which are the last four arguments.

    A batch of one group's rows is copied out, centred by window, scaled by `root_weight`, and then
    multiplied by itself. A row takes up several SIMD `vectors`. tests/model/auto/test_windows.py
    has the same sums in plain NumPy.
    """
    vectors = len(squares) // LANES
    batch = aligned_lanes((_BATCH_ROWS + np.diff(starts).max()) * vectors, LANES).reshape(
        -1, len(squares)
    )
    batch[:] = 0
    centre = aligned_lanes(vectors, LANES)
    window_score = aligned_lanes(vectors, LANES)
    first = 0
    while first < len(groups):
        group = groups[first]
        first_row = starts[first]
        end = first + 1
        while end < len(groups) and groups[end] == group and starts[end] - first_row < _BATCH_ROWS:
            end += 1
        for column in range(np.uint64(len(x))):
            for n in range(np.uint64(starts[end] - first_row)):
                batch[n, column] = x[column, np.uint64(first_row) + n]

        for window in range(first, end):
            rows = range(starts[window], starts[window + 1])
            for v in range(vectors):
                store(centre, v, filled4(0.0))
                store(window_score, v, filled4(0.0))

            # The mean is taken of changes from the leading row, so a constant centres to exactly 0.
            lead = (starts[window] - first_row) * vectors
            total_weight = 1e-300
            for row in rows:
                place = (row - first_row) * vectors
                weight = root_weight[np.uint64(row)] ** 2
                total_weight += weight
                for v in range(vectors):
                    change = load4(batch, place + v) - load4(batch, lead + v)
                    store(centre, v, load4(centre, v) + filled4(weight) * change)
            for v in range(vectors):
                mean_change = load4(centre, v) * filled4(1 / total_weight)
                store(centre, v, load4(batch, lead + v) + mean_change)

            for row in rows:
                place = (row - first_row) * vectors
                root = root_weight[np.uint64(row)]
                scaled_error = filled4(root * error[np.uint64(row)])
                for v in range(vectors):
                    scaled_x = (load4(batch, place + v) - load4(centre, v)) * filled4(root)
                    store(batch, place + v, scaled_x)
                    store(window_score, v, load4(window_score, v) + scaled_x * scaled_error)

            for v in range(vectors):
                term = load4(window_score, v)
                in_group = group * vectors + v
                in_bucket = buckets[window] * vectors + v
                store(score, in_group, load4(score, in_group) + term)
                store(squares, v, load4(squares, v) + term * term)
                store(bucket_scores, in_bucket, load4(bucket_scores, in_bucket) + term)
        _add_outer_products(batch, starts[end] - first_row, gram[group])
        first = end


@kernel
def _add_outer_products(rows: Floats, count: int, gram: Floats) -> None:
    """Add those of the first `count` rows, in the 4 by 4 tiles that hold the lower triangle."""
    vectors = rows.shape[1] // LANES
    for tile_row in range(vectors):
        i = np.uint64(LANES * tile_row)
        for tile_column in range(tile_row + 1):
            place = LANES * tile_row * vectors + tile_column
            a = load4(gram, place)
            b = load4(gram, place + vectors)
            c = load4(gram, place + 2 * vectors)
            d = load4(gram, place + 3 * vectors)
            for n in range(np.uint64(count)):
                x = load4(rows, np.intp(n) * vectors + tile_column)
                a += filled4(rows[n, i]) * x
                b += filled4(rows[n, i + np.uint64(1)]) * x
                c += filled4(rows[n, i + np.uint64(2)]) * x
                d += filled4(rows[n, i + np.uint64(3)]) * x
            store(gram, place, a)
            store(gram, place + vectors, b)
            store(gram, place + 2 * vectors, c)
            store(gram, place + 3 * vectors, d)
