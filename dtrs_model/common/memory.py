"""Handing freed memory back to the system. Three allocators would else each keep their peak."""

import ctypes
import sys
from contextlib import suppress

import pyarrow as pa


def release_memory() -> None:
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux":
        # Only glibc has it.
        with suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)
