"""What commands do to start sooner, and to say why when they cannot."""

import atexit
import gc
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

COMPILING = "Compiling code for its first use, which may take a minute or two. It is kept."
# Sales of a new shape often need so many, for their types of integer.
FEW_KERNELS = 3


class _CompilingNotice(logging.Handler):
    """Speaks once, as soon as more than a few kernels have to be compiled."""

    count = 0

    def emit(self, record: logging.LogRecord) -> None:
        from dtrs_pipeline.cli.display import show_notice

        self.count += 1
        if self.count == FEW_KERNELS + 1:
            show_notice(COMPILING)


_NOTICE = _CompilingNotice()


def tell_of_compiling() -> None:
    """Have the command say so if it must wait for Numba."""
    log = logging.getLogger("dtrs_model.common.compiling")
    log.setLevel(logging.INFO)
    log.addHandler(_NOTICE)
    log.propagate = False


def start_side_process() -> None:
    """Have the other core import what gates and plots need, unless that is paid for already."""
    from dtrs_pipeline.gates.judge import prepare_to_judge
    from dtrs_pipeline.runner.drawing import prepare_to_draw
    from dtrs_pipeline.side_process import SIDE_PROCESS

    if "great_expectations" not in sys.modules:
        SIDE_PROCESS.start(prepare_to_judge, prepare_to_draw)


def spare_the_collector() -> None:
    """Search for cycles seldom, and not at all on exit.

    Imports make millions of lasting objects, and searching those takes seconds.
    """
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
