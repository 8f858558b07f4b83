"""Dealing the rows of a large table out to a file for each block, in one pass."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Ints
from dtrs_model.common.tables import batches
from dtrs_model.common.workers import behind

Arrays = dict[str, np.ndarray]


def spill(
    rows: pl.LazyFrame,
    convert: Callable[[pl.DataFrame], Arrays],
    block_of: Callable[[Arrays], Ints],
    paths: Sequence[Path],
) -> np.dtype:
    """Append each converted row to the file of its block, and return the type of those records."""
    record = np.dtype([])

    def append(arrays: Arrays) -> None:
        nonlocal record
        record = record if record.names else np.dtype([(n, a.dtype) for n, a in arrays.items()])
        block = block_of(arrays).astype(np.uint16)
        order, ends = np.argsort(block, kind="stable"), np.bincount(block).cumsum()
        records = np.empty(len(order), record)
        for name, values in arrays.items():
            records[name] = values.take(order)
        for path, part in zip(paths, np.split(records, ends[:-1]), strict=False):
            with path.open("ab") as file:
                file.write(part.tobytes())

    with behind(append) as hand_over:
        for batch in batches(rows):
            hand_over(convert(batch))
    return record


def read_spilled(path: Path, record: np.dtype) -> Arrays:
    records = np.fromfile(path, record)
    return {name: np.ascontiguousarray(records[name]) for name in record.names or ()}
