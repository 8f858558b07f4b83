"""Partition a table that is too large for memory into blocks of rows, by way of the disk.

The table arrives in batches. `spill` writes each as an Arrow IPC file with one record batch per
block, and `read_block` then gathers a block from all the files.
"""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa

from dtrs_model.common.arrays import Ints, by_code

# The columns of a table, by name. All are (rows,).
Arrays = dict[str, np.ndarray]


def spill(arrays: Arrays, block: Ints, count: int, path: Path) -> Path:
    """Write `arrays` to `path`, and return it. `block` is each row's, of `count` blocks."""
    order, starts = by_code(block, count)
    rows = pa.record_batch({name: values.take(order) for name, values in arrays.items()})
    with pa.ipc.new_file(str(path), rows.schema) as writer:
        for first, end in pairwise(starts):
            writer.write_batch(rows.slice(first, end - first))
    return path


def read_block(paths: Sequence[Path], number: int) -> Arrays:
    """Return the rows of block `number` from all the files, in the order of their arrival."""
    pieces = [pa.ipc.open_file(pa.memory_map(str(path))).get_batch(number) for path in paths]
    return {
        name: np.concatenate([piece[name].to_numpy(zero_copy_only=False) for piece in pieces])
        for name in pieces[0].schema.names
    }
