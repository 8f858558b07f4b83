"""The compiled loops behind `arrays`, which imports them, and Numba, only for long arrays."""

import numpy as np

from dtrs_model.common.compiling import kernel

# A galloping search multiplies its step by this. More reaches a far key sooner, and leaves a longer
# range to bisect.
GALLOP_FACTOR = 4


@kernel
def add_by(sums: np.ndarray, group: np.ndarray, values: np.ndarray) -> None:
    """Add the (rows,) `values` to the (groups,) `sums` of their (rows,) `group`."""
    for row in range(len(group)):
        sums[np.uint64(group[row])] += values[row]


@kernel
def take(values: np.ndarray, places: np.ndarray, result: np.ndarray) -> None:
    """Write values[places] into `result`, which is (rows,) as `places` is."""
    for row in range(len(places)):
        result[row] = values[places[row]]


@kernel
def mark(present: np.ndarray, keys: np.ndarray) -> None:
    """Set present[keys] to True."""
    for row in range(len(keys)):
        present[keys[row]] = True


@kernel
def add_digit(keys: np.ndarray, code: np.ndarray, size: int) -> None:
    """Append `code` to mixed-radix `keys`. A key is -1 once any of its codes is out of range."""
    for row in range(len(keys)):
        key = keys[row]
        digit = np.int64(code[row])
        keys[row] = key * size + digit if (key >= 0) & (digit >= 0) & (digit < size) else -1


@kernel
def locate(sorted_keys: np.ndarray, keys: np.ndarray) -> None:
    """Replace each of the (rows,) `keys` by its place among `sorted_keys`, or by -1.

    Rows come nearly in order, so each search begins at the place of the last.
    """
    count = len(sorted_keys)
    at = 0
    for row in range(len(keys)):
        key = keys[row]
        # The usual case is the same place or the next. Adding the condition spares a branch.
        if at + 1 < count:
            at += sorted_keys[at + 1] <= key
        if key >= 0 and (at == count or sorted_keys[at] != key):
            at = _galloping_search(sorted_keys, key, at)
        keys[row] = at if at < count and sorted_keys[at] == key else -1


@kernel
def _galloping_search(sorted_keys: np.ndarray, key: int, at: int) -> int:
    """Find the first place with `key` or more: take growing steps from `at`, and then bisect."""
    count = len(sorted_keys)
    low = high = at
    step = 1
    if at < count and sorted_keys[at] < key:
        low = high = at + 1
        while high < count and sorted_keys[high] < key:
            low = high + 1
            high = min(high + step, count)
            step *= GALLOP_FACTOR
    else:
        while low > 0 and sorted_keys[low - 1] >= key:
            high = low - 1
            low = max(low - step, 0)
            step *= GALLOP_FACTOR
    while low < high:
        middle = (low + high) // 2
        if sorted_keys[middle] < key:
            low = middle + 1
        else:
            high = middle
    return low
