"""Array types, and sorting and grouping by integer codes in little more memory than the result."""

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

# Temporaries of this many rows stay in the processor's cache.
CHUNK_ROWS = 65_536
# Past this many rows, a compiled loop is worth its loading. It gives the same bits.
LONG = 4 * CHUNK_ROWS


def spans(count: int, size: int = CHUNK_ROWS) -> list[slice]:
    """Cut `count` rows into runs of at most `size`. No rows give one empty run."""
    return [slice(first, min(first + size, count)) for first in range(0, max(count, 1), size)]


def code_type(count: int) -> type[np.signedinteger[Any]]:
    """Return the narrowest type for `count` codes, with room for one more and for -1."""
    return np.int8 if count < 2**7 - 1 else np.int16 if count < 2**15 - 1 else np.int32


def gather(values: np.ndarray, places: Ints, dtype: DTypeLike | None = None) -> np.ndarray:
    """Return values[places] as `dtype`, without a wide copy of either."""
    result = np.empty(len(places), dtype or values.dtype)
    if len(places) > LONG:
        _loops().take(values, places, result)
    else:
        result[:] = values.take(places)
    return result


def located(known: Ints, keys: Ints) -> Ints:
    """Return the place of each of `keys` among the sorted `known`, or -1. `keys` are used up."""
    _loops().locate(known, keys)
    return keys


def keys_in_range(codes: Sequence[Ints], sizes: Sequence[int]) -> Ints:
    """Like `combine`, but -1 for a row with a code that is negative or too large."""
    keys = np.zeros(len(codes[0]), np.int64)
    for code, size in zip(codes, sizes, strict=True):
        _loops().add_digit(keys, code, size)
    return keys


def sum_by(group: Ints, values: np.ndarray | None = None, count: int = 0) -> Floats:
    """Like `np.bincount`, without its wide copies of both arrays."""
    count = max(int(group.max(initial=-1)) + 1, count)
    if len(group) <= LONG:
        return np.bincount(group, values, count).astype(float, copy=False)
    if group.min() < 0:
        raise ValueError("A group is negative.")
    values = np.broadcast_to(1.0, len(group)) if values is None else values
    _loops().add_by(sums := np.zeros(count), group, values)
    return sums


def stacked(arrays: Sequence[np.ndarray], blank: float) -> np.ndarray:
    """Stack arrays that differ in the length of their last axis, filling up with `blank`."""
    shape = (len(arrays), *arrays[0].shape[:-1], max(each.shape[-1] for each in arrays))
    result = np.full(shape, blank, arrays[0].dtype)
    for row, each in zip(result, arrays, strict=True):
        row[..., : each.shape[-1]] = each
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
    count, sizes = len(codes[0]), [int(code.max(initial=0)) + 1 for code in codes]
    if math.prod(sizes) >= 2**63:
        return np.lexsort(codes[::-1])
    if math.prod(sizes) << (bits := count.bit_length()) >= 2**63:
        return np.argsort(combine(codes, sizes), kind="stable")
    # With the row number as a last digit, a plain sort does the work of a far slower argsort.
    keys: Ints = np.empty(count, dtype=np.int64)
    for rows in spans(count):
        keys[rows] = combine(codes, sizes, rows) << bits | np.arange(rows.start, rows.stop)
    keys = _sorted(keys)
    keys &= (1 << bits) - 1
    return keys


def by_code(code: Ints, count: int) -> tuple[Ints, Ints]:
    """Return the stable order of rows by a `code` below 65,536, and where each run starts."""
    order = np.argsort(code.astype(np.uint8 if count <= 2**8 else np.uint16), kind="stable")
    return order, np.append(0, np.bincount(code, minlength=count).cumsum())


def run_starts(codes: Sequence[Ints]) -> Ints:
    """Return the rows at which any of `codes` changes, and the first."""
    opens = np.zeros(len(codes[0]), dtype=bool)
    opens[:1] = True
    for code in codes:
        opens[1:] |= code[1:] != code[:-1]
    return np.flatnonzero(opens)


def distinct(codes: Sequence[Ints], sizes: Sequence[int]) -> tuple[Ints, Ints]:
    """Return the sorted distinct keys of `codes`, and each row's place among them."""
    count, grid = len(codes[0]), math.prod(sizes)
    chunks, compiled = spans(count), count > LONG

    def keys_of(rows: slice) -> Ints:
        if not compiled:
            return combine(codes, sizes, rows)
        return keys_in_range([code[rows] for code in codes], sizes)

    # A table over all keys is the quickest way, but must not outgrow the rows.
    if grid > max(4 * count, CHUNK_ROWS):
        keys = _unique(np.concatenate([_unique(keys_of(rows)) for rows in chunks]))
        place = np.empty(count, code_type(len(keys)))
        for rows in chunks:
            own = keys_of(rows)
            place[rows] = located(keys, own) if compiled else keys.searchsorted(own)
        return keys, place
    present = np.zeros(grid, dtype=bool)
    whole = codes[0]
    if len(codes) > 1:
        whole = np.empty(count, np.int32 if grid < 2**31 else np.int64)
        for rows in chunks:
            whole[rows] = keys_of(rows)
    if compiled:
        _loops().mark(present, whole)
    else:
        present[whole] = True
    keys = np.flatnonzero(present)
    table = np.zeros(grid, code_type(len(keys)))
    table[keys] = np.arange(len(keys))
    return keys, gather(table, whole)


def numbered(values: Ints) -> tuple[Ints, Ints]:
    """Return the sorted distinct `values`, of a narrow range, and each one's place among them."""
    least, most = (int(values.min()), int(values.max())) if len(values) else (0, 0)
    keys, place = distinct([values - least], [most - least + 1])
    return keys + least, place


def determines(first: Ints, second: Ints) -> bool:
    """Whether rows that share their code `first` always share their code `second`."""
    mapping, chunks = np.empty(int(first.max(initial=0)) + 1, second.dtype), spans(len(first))
    for rows in chunks:
        mapping.put(first[rows], second[rows])
    return all(np.array_equal(mapping.take(first[rows]), second[rows]) for rows in chunks)


def _sorted(keys: Ints) -> Ints:
    """Sort with Polars. NumPy's AVX-512 sort takes over twice as long on AMD processors."""
    return pl.Series(keys).sort(multithreaded=False).to_numpy(writable=True)


def _unique(keys: Ints) -> Ints:
    keys = _sorted(keys[run_starts([keys])])
    return keys[run_starts([keys])]


def _loops() -> Any:
    return import_module("dtrs_model.common.loops")
