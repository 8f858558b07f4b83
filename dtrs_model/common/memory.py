"""When freed memory goes back to the system."""

import ctypes
import sys
from contextlib import suppress

import pyarrow as pa

# Options of glibc's `mallopt`: the number of each, and the highest value that glibc would give it.
_TRIM_THRESHOLD = (-1, 64 * 2**20)
_MMAP_THRESHOLD = (-3, 32 * 2**20)


def reuse_memory() -> None:
    """Have this process keep freed memory for its next arrays.

    Dask has its workers hand back every freed array at once, which doubles the time of a fit.
    """
    if sys.platform == "linux":
        with suppress(AttributeError):
            for option in (_TRIM_THRESHOLD, _MMAP_THRESHOLD):
                ctypes.CDLL(None).mallopt(*option)


def release_memory() -> None:
    """Hand freed memory back to the system. Otherwise each allocator would keep its own peak."""
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux":
        # Only glibc has it.
        with suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)
