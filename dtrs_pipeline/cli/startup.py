"""What commands do to start sooner."""

import atexit
import gc


def spare_the_collector() -> None:
    """Search for cycles seldom, and not at all on exit.

    Imports make millions of lasting objects, and searching those takes seconds.
    """
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
