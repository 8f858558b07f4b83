"""What commands do to start sooner."""

import atexit
import gc


def spare_the_collector() -> None:
    """Imports make millions of lasting objects. Searching them for cycles takes seconds."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
