"""Dealing the rows of a large table out to blocks on disk, a batch at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dtrs_model.common.arrays import Ints, by_code

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Spilled:
    """A file with one batch's columns end to end. In each, block n's rows begin at `starts[n]`."""

    path: Path
    types: dict[str, np.dtype]
    starts: Ints


def spill(arrays: Arrays, block: Ints, count: int, path: Path) -> Spilled:
    """Write `arrays` in the order of each row's `block`, of which there are `count`."""
    order, starts = by_code(block, count)
    with path.open("wb") as file:
        for values in arrays.values():
            file.write(values.take(order).data)
    return Spilled(path, {name: values.dtype for name, values in arrays.items()}, starts)


def read_block(batches: Sequence[Spilled], number: int) -> Arrays:
    """Return the rows of one block from all `batches`."""
    ends = np.cumsum([each.starts[number + 1] - each.starts[number] for each in batches])
    arrays = {name: np.empty(ends[-1], kind) for name, kind in batches[0].types.items()}
    for batch, first, end in zip(batches, [0, *ends], ends, strict=False):
        with batch.path.open("rb", buffering=0) as file:
            column = 0
            for values in arrays.values():
                file.seek(column + batch.starts[number] * values.itemsize)
                if file.readinto(values[first:end].data) < values[first:end].nbytes:
                    raise OSError(f"{batch.path} is cut short.")
                column += batch.starts[-1] * values.itemsize
    return arrays
