"""A second process, for libraries that are slow to import: it does so on the other core.

It answers the calls on its standard input until that ends, as it does with its parent. The worker
of an executor would outlive a parent that is killed, and hold up the exit of one that stops early.
"""

import gc
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, TypeVar
from weakref import finalize

Result = TypeVar("Result")


class SideProcess:
    """Makes one call at a time: in the other process while that lives, and otherwise in this."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def start(self, *preparations: Callable[[], object]) -> None:
        """Start the process unless it runs, and do not wait for its `preparations`."""
        if self._process is None:
            folders = os.pathsep.join(map(str, sys.path))
            with suppress(OSError):
                process = subprocess.Popen(
                    [sys.executable, "-P", __file__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | {"PYTHONPATH": folders, "OPENBLAS_NUM_THREADS": "1"},
                )
                finalize(self, _stop, process)
                _send(preparations, process.stdin)
                self._process = process

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Return `function(*arguments)`. Its module should be quick to import."""
        with self._lock:
            # It is taken out meanwhile, so that an interruption leaves no answer for the next call.
            process, self._process = self._process, None
            if process and process.stdout:
                # Whatever has stopped it will be raised here, if it is a fault of the call.
                with suppress(OSError, EOFError, pickle.UnpicklingError):
                    _send((function, arguments), process.stdin)
                    result: Result = pickle.load(process.stdout)
                    self._process = process
                    return result
            return function(*arguments)


SIDE_PROCESS = SideProcess()


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.communicate()


def _send(message: object, pipe: IO[bytes] | None) -> None:
    assert pipe is not None
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def _serve() -> None:
    calls, answers, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    # Imports make a million lasting objects, and searching them for cycles would be in vain.
    gc.disable()
    for prepare in pickle.load(calls):
        prepare()
    gc.freeze()
    gc.enable()
    with suppress(EOFError):
        while True:
            function, arguments = pickle.load(calls)
            _send(function(*arguments), answers)


if __name__ == "__main__":
    _serve()
