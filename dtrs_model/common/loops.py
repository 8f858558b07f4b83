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
def mark(present: np.ndarray, keys: np.ndarray) -> None:
    for row in range(len(keys)):
        present[keys[row]] = True


@kernel
def add_digit(keys: np.ndarray, code: np.ndarray, size: int) -> None:
    """Append `code` to mixed-radix `keys`. A key is -1 once any of its codes is out of range."""
    for row in range(len(keys)):
        key, digit = keys[row], np.int64(code[row])
        keys[row] = key * size + digit if (key >= 0) & (digit >= 0) & (digit < size) else -1


@kernel
def locate(known: np.ndarray, keys: np.ndarray) -> None:
    """Replace each key by its place among the sorted `known`, or by -1.

    It gallops from the last find, since rows come nearly in order.
    """
    at, count = 0, len(known)
    for row in range(len(keys)):
        key = keys[row]
        if at + 1 < count:
            at += known[at + 1] <= key
        if key >= 0 and (at == count or known[at] != key):
            at = _gallop(known, key, at)
        keys[row] = at if at < count and known[at] == key else -1


@kernel
def _gallop(known: np.ndarray, key: int, at: int) -> int:
    low, high, step, count = at, at, 1, len(known)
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
    return low
