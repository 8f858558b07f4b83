"""The real command in a process of its own, which a test may kill or hold up."""

import gc
import multiprocessing
import os
import signal
import sys
import time
from pathlib import Path

# Children are forks of a server that has made the slow imports. It must not have Polars' threads.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        *("dagster", "dagster._core.storage.sqlite_storage", "dagster._core.execution.api"),
        *("great_expectations", "matplotlib.figure", "numba", "scipy.optimize", "pytest"),
        *("matplotlib.backends.backend_agg", "scipy.stats", "typer.testing", "xlsxwriter"),
    ]
)


def start(*arguments, at="", passing=0, wait_for=None):
    """Run `dtrs`. When it is about to rename a file from or to a path that holds `at`, for the
    time after the first `passing`, it gets SIGKILL, or else waits until there is a file `wait_for`.

    With a workspace as the only argument, its stages run without Dagster.
    """
    child = _CONTEXT.Process(target=_main, args=(list(map(str, arguments)), at, passing, wait_for))
    child.start()
    return child


def finish(child):
    child.join(240)
    child.kill()
    return child.exitcode


def _main(arguments, at, passing, wait_for):
    def on_event(event, details):
        nonlocal passing
        if at and event == "os.rename" and any(at in str(path) for path in details[:2]):
            passing -= 1
            if passing == -1 and wait_for is None:
                os.kill(os.getpid(), signal.SIGKILL)
            while passing == -1 and not Path(wait_for).exists():
                time.sleep(0.1)

    gc.freeze()
    gc.set_threshold(50_000)
    sys.addaudithook(on_event)
    import pytest

    from dtrs_pipeline.cli.main import app
    from tests.support import shortcuts
    from tests.support.pipeline import run_stages

    shortcuts.spare_repeated_work(pytest.MonkeyPatch())
    run_stages(Path(*arguments)) if len(arguments) == 1 else app(arguments)
