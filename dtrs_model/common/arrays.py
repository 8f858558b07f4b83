"""Array types, and sorting and grouping by integer codes in little more memory than the result.

A *code* is a small integer that stands for a label, such as a store. A *key* combines a row's codes
into one integer, as the digits of a mixed-radix number. Arrays are (rows,) unless noted.
"""

import math
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import DTypeLike

Floats = np.ndarray[Any, np.dtype[np.floating[Any]]]
Ints = np.ndarray[Any, np.dtype[np.integer[Any]]]
Bools = np.ndarray[Any, np.dtype[np.bool_]]

# Floors that keep a denominator from being zero, and change no other value. `TINY` can still be
# squared without underflow.
TINY = 1e-150
SMALLEST = 1e-300

# Temporaries of this many rows stay in the processor's cache.
CHUNK_ROWS = 65_536
# Past this many rows, a compiled loop is worth its loading. It gives the same bits.
COMPILED_ROWS = 4 * CHUNK_ROWS
# A table over all possible keys is the quickest way to find the distinct ones. It may have this
# many entries for each row, so that its memory stays near that of the rows.
MAX_KEYS_PER_ROW = 4


def spans(count: int, size: int = CHUNK_ROWS) -> list[slice]:
    """Cut `count` rows into runs of at most `size`. No rows give one empty run."""
    return [slice(first, min(first + size, count)) for first in range(0, max(count, 1), size)]


def code_type(count: int) -> type[np.signedinteger[Any]]:
    """Return the narrowest type for `count` codes, with room for one more and for -1."""
    if count < 2**7 - 1:
        return np.int8
    return np.int16 if count < 2**15 - 1 else np.int32


def gather(values: np.ndarray, places: Ints, dtype: DTypeLike | None = None) -> np.ndarray:
    """Return values[places] as `dtype`, without a wide copy of either."""
    result = np.empty(len(places), dtype or values.dtype)
    if len(places) > COMPILED_ROWS:
        _loops().take(values, places, result)
    else:
        result[:] = values.take(places)
    return result


def located(sorted_keys: Ints, keys: Ints) -> Ints:
    """Return the place of each of `keys` among `sorted_keys`, or -1. It overwrites `keys`."""
    _loops().locate(sorted_keys, keys)
    return keys


def keys_in_range(codes: Sequence[Ints], sizes: Sequence[int]) -> Ints:
    """Like `combine`, but -1 for a row with a code that is negative or too large."""
    keys = np.zeros(len(codes[0]), np.int64)
    for code, size in zip(codes, sizes, strict=True):
        _loops().add_digit(keys, code, size)
    return keys


def sum_by(group: Ints, values: np.ndarray | None = None, count: int = 0) -> Floats:
    """Sum `values`, or count rows, by `group`. The result has at least `count` groups.

    It is `np.bincount` without its wide copies of both arrays.
    """
    count = max(int(group.max(initial=-1)) + 1, count)
    if len(group) <= COMPILED_ROWS:
        return np.bincount(group, values, count).astype(float, copy=False)
    if group.min() < 0:
        raise ValueError("A group is negative.")
    values = np.broadcast_to(1.0, len(group)) if values is None else values
    sums = np.zeros(count)
    _loops().add_by(sums, group, values)
    return sums


def stacked(arrays: Sequence[np.ndarray], blank: float) -> np.ndarray:
    """Stack arrays that differ in the length of their last axis, filling up with `blank`."""
    shape = (len(arrays), *arrays[0].shape[:-1], max(array.shape[-1] for array in arrays))
    result = np.full(shape, blank, arrays[0].dtype)
    for row, array in zip(result, arrays, strict=True):
        row[..., : array.shape[-1]] = array
    return result


def combine(codes: Sequence[Ints], sizes: Sequence[int], rows: slice = slice(None)) -> Ints:
    """Return the mixed-radix keys of some rows, the first code varying slowest."""
    keys = codes[0][rows].astype(np.int64)
    for code, size in zip(codes[1:], sizes[1:], strict=True):
        keys *= size
        keys += code[rows]
    return keys


def lexical_order(codes: Sequence[Ints]) -> Ints:
    """Return the stable order that sorts rows by `codes`, the first varying slowest."""
    count = len(codes[0])
    sizes = [int(code.max(initial=0)) + 1 for code in codes]
    row_bits = count.bit_length()
    if math.prod(sizes) >= 2**63:
        return np.lexsort(codes[::-1])
    if math.prod(sizes) << row_bits >= 2**63:
        return np.argsort(combine(codes, sizes), kind="stable")
    # With the row number as a last digit, a plain sort does the work of a far slower argsort.
    keys: Ints = np.empty(count, dtype=np.int64)
    for rows in spans(count):
        keys[rows] = combine(codes, sizes, rows) << row_bits | np.arange(rows.start, rows.stop)
    keys = _sorted(keys)
    keys &= (1 << row_bits) - 1
    return keys


def by_code(code: Ints, count: int) -> tuple[Ints, Ints]:
    """Sort rows by a `code` below `count`, which is at most 65,536.

    Returns:
        The stable order, and (count + 1,) where each code's run starts in it.
    """
    # NumPy sorts integers of up to 16 bits by radix, in linear time.
    order = np.argsort(code.astype(np.uint8 if count <= 2**8 else np.uint16), kind="stable")
    return order, np.append(0, np.bincount(code, minlength=count).cumsum())


def run_starts(codes: Sequence[Ints]) -> Ints:
    """Return the rows at which any of `codes` changes, and the first."""
    is_start = np.zeros(len(codes[0]), dtype=bool)
    is_start[:1] = True
    for code in codes:
        is_start[1:] |= code[1:] != code[:-1]
    return np.flatnonzero(is_start)


def distinct(codes: Sequence[Ints], sizes: Sequence[int]) -> tuple[Ints, Ints]:
    """Return the sorted distinct keys of `codes`, and each row's place among them."""
    count = len(codes[0])
    possible_keys = math.prod(sizes)
    chunks = spans(count)
    compiled = count > COMPILED_ROWS

    def keys_of(rows: slice) -> Ints:
        if not compiled:
            return combine(codes, sizes, rows)
        return keys_in_range([code[rows] for code in codes], sizes)

    # With too many possible keys for a table: sort, and then search.
    if possible_keys > max(MAX_KEYS_PER_ROW * count, CHUNK_ROWS):
        keys = _unique(np.concatenate([_unique(keys_of(rows)) for rows in chunks]))
        place = np.empty(count, code_type(len(keys)))
        for rows in chunks:
            row_keys = keys_of(rows)
            place[rows] = located(keys, row_keys) if compiled else keys.searchsorted(row_keys)
        return keys, place

    row_keys = codes[0]
    if len(codes) > 1:
        row_keys = np.empty(count, np.int32 if possible_keys < 2**31 else np.int64)
        for rows in chunks:
            row_keys[rows] = keys_of(rows)
    present = np.zeros(possible_keys, dtype=bool)
    if compiled:
        _loops().mark(present, row_keys)
    else:
        present[row_keys] = True
    keys = np.flatnonzero(present)
    place_of_key = np.zeros(possible_keys, code_type(len(keys)))
    place_of_key[keys] = np.arange(len(keys))
    return keys, gather(place_of_key, row_keys)


def numbered(values: Ints) -> tuple[Ints, Ints]:
    """Return the sorted distinct `values`, of a narrow range, and each one's place among them."""
    least, most = (int(values.min()), int(values.max())) if len(values) else (0, 0)
    keys, place = distinct([values - least], [most - least + 1])
    return keys + least, place


def determines(first: Ints, second: Ints) -> bool:
    """Whether rows that share their code `first` always share their code `second`."""
    mapping = np.empty(int(first.max(initial=0)) + 1, second.dtype)
    chunks = spans(len(first))
    for rows in chunks:
        mapping.put(first[rows], second[rows])
    return all(np.array_equal(mapping.take(first[rows]), second[rows]) for rows in chunks)


def _sorted(keys: Ints) -> Ints:
    """Sort with Polars. NumPy's AVX-512 sort takes over twice as long on AMD processors."""
    return pl.Series(keys).sort(multithreaded=False).to_numpy(writable=True)


def _unique(keys: Ints) -> Ints:
    """Like `np.unique`. Repeats that are adjacent go first, which leaves less to sort."""
    keys = _sorted(keys[run_starts([keys])])
    return keys[run_starts([keys])]


def _loops() -> Any:
    """Import the compiled loops on first use, so that short arrays never wait for Numba."""
    return import_module("dtrs_model.common.loops")
