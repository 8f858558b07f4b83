"""The compiled loops behind `arrays`, which imports them, and Numba, only for long arrays."""

import numpy as np

from dtrs_model.common.compiling import kernel


@kernel
def add_by(sums: np.ndarray, group: np.ndarray, values: np.ndarray) -> None:
    for row in range(len(group)):
        sums[np.uint64(group[row])] += values[row]


@kernel
def take(values: np.ndarray, places: np.ndarray, result: np.ndarray) -> None:
    for row in range(len(places)):
        result[row] = values[places[row]]


@kernel
def search(known: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Like `np.searchsorted`. It gallops from the last find, since rows come nearly in order."""
    places, at, count = np.empty(len(keys), np.int64), 0, len(known)
    for row in range(len(keys)):
        key, low, high, step = keys[row], at, at, 1
        if at < count and known[at] < key:
            low, high = at + 1, at + 1
            while high < count and known[high] < key:
                low, high, step = high + 1, min(high + step, count), 4 * step
        else:
            while low > 0 and known[low - 1] >= key:
                high, low, step = low - 1, max(low - step, 0), 4 * step
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if known[middle] < key else (low, middle)
        places[row] = at = low
    return places
