"""When freed memory goes back to the system."""

import ctypes
import sys
from contextlib import suppress

import pyarrow as pa

# glibc's options, and the highest values that it would give them by itself.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = (-1, 64 * 2**20), (-3, 32 * 2**20)


def reuse_memory() -> None:
    """Dask has its workers hand back every freed array at once, which doubles the time of a fit."""
    if sys.platform == "linux":
        with suppress(AttributeError):
            for option in (_TRIM_THRESHOLD, _MMAP_THRESHOLD):
                ctypes.CDLL(None).mallopt(*option)


def release_memory() -> None:
    """Three allocators would else each keep their peak."""
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux":
        # Only glibc has it.
        with suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)
