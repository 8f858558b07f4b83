"""Moving averages along (groups, years, places) tables, whose years lie end to end."""

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from dtrs_model.common.arrays import Bools, Floats, Ints

# A value counts as a peak if it is this many mean deviations off, which is 2.4 standard deviations.
PEAK_DEVIATIONS = 3


def mean_size(values: Floats, seen: Bools) -> Floats:
    """Return each group's (groups, 1, 1) mean absolute value."""
    total = np.abs(values).sum(axis=(1, 2), keepdims=True)
    return total / seen.sum(axis=(1, 2), keepdims=True, dtype=np.float32)


def moving_median(values: Floats, width: int) -> Floats:
    """Return the median of an odd `width` of periods around each."""
    half = width // 2
    padded = np.pad(values.reshape(len(values), -1), [(0, 0), (half, half)], "reflect")
    # SciPy is quick only along a flat array. The padding keeps the groups apart.
    medians = median_filter(padded.ravel(), width).reshape(padded.shape)
    return medians[:, half:-half].reshape(values.shape)


def moving_mean(values: np.ndarray, width: int) -> Floats:
    """Return the mean of a `width` of periods around each."""
    flat = values.reshape(len(values), -1).astype(np.float32)
    return uniform_filter1d(flat, width, axis=1).reshape(values.shape)


def less_level(values: Floats, seen: Bools, width: int) -> Floats:
    """Take off a moving mean in which peaks count as the median around them.

    A plain mean would rise under a peak, and a plain median is noisier.
    """
    medians = moving_median(values, width)
    deviations = (values - medians) * seen
    is_peak = np.abs(deviations) > PEAK_DEVIATIONS * mean_size(deviations, seen)
    without_peaks = np.where(is_peak, medians, values) * seen
    level = moving_mean(without_peaks, width) / np.maximum(moving_mean(seen, width), 1 / width)
    return (values - level) * seen


def less_cycle(values: Floats, seen: Bools, position: Ints) -> Floats:
    """Take off the mean at each (years, places) `position` of a cycle, such as the week.

    Peaks count as the median there, so that a yearly one is not taken for its time of the month.
    """
    result = np.zeros_like(values)
    for number in np.unique(position):
        there = position == number
        is_seen = seen[:, there]
        deviations = (values[:, there] - _seen_median(values[:, there], is_seen)) * is_seen
        count = np.maximum(is_seen.sum(axis=1, keepdims=True), 1)
        limit = PEAK_DEVIATIONS * np.abs(deviations).sum(axis=1, keepdims=True) / count
        mean = np.sum(deviations * (np.abs(deviations) <= limit), axis=1, keepdims=True) / count
        result[:, there] = (deviations - mean) * is_seen
    return result


def _seen_median(values: Floats, seen: Bools) -> Floats:
    """Return the (groups, 1) median of the (groups, k) `values` that were `seen`, or 0."""
    in_order = np.sort(np.where(seen, values, np.inf), axis=1)
    count = seen.sum(axis=1, keepdims=True)
    return np.where(count > 0, np.take_along_axis(in_order, count // 2, axis=1), 0)
