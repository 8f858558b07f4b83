"""What commands do to start sooner.

Imports make millions of lasting objects, and searching those for cycles takes seconds.
"""

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


def spare_the_collector() -> None:
    """Search for cycles seldom, and not at all on exit."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Never search for cycles among what the block imports."""
    gc.disable()
    known = len(sys.modules)
    try:
        yield
    finally:
        if len(sys.modules) > known:
            gc.freeze()
        gc.enable()
