"""Great Expectations itself: in this process or, run as a script, in one of its own.

Its import takes as long as all other imports of a run, so a second core is worth having for it.
The script answers the requests on its standard input until that ends, as it does with its parent.
It imports nothing of dtrs, and so starts at once.
"""

import gc
import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any
from weakref import finalize

import lazy_loader

# For a rule's number, the places of the rows that break it, or else why it could not be run.
Verdicts = dict[int, list[int] | str]


class Judge:
    """Runs suites, one at a time, since a Great Expectations context has one active batch."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def start_process(self) -> None:
        """Have later suites run in another process, unless the import here is paid for already."""
        if self._process is None and "great_expectations" not in sys.modules:
            with suppress(OSError):
                self._process = subprocess.Popen(
                    [sys.executable, "-P", __file__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                )
                finalize(self, _stop, self._process)

    def verdicts(self, table: Any, rules: list[Any], parameters: dict[str, float]) -> Verdicts:
        """Hold an Arrow `table` to `rules`, which may name `parameters`."""
        request = (table, rules, parameters)
        with self._lock:
            # It is taken out meanwhile, so that an interruption leaves no answer for the next call.
            process, self._process = self._process, None
            if process and process.stdin and process.stdout:
                # Whatever has stopped it will be raised here, if it is a fault of the request.
                with suppress(OSError, EOFError, pickle.UnpicklingError):
                    _send(request, process.stdin)
                    verdicts: Verdicts = pickle.load(process.stdout)
                    self._process = process
                    return verdicts
            return _verdicts(*request)


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.communicate()


def _send(message: object, pipe: Any) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def _verdicts(table: Any, rules: list[Any], parameters: dict[str, float]) -> Verdicts:
    numbered = [rule | {"meta": {"number": number}} for number, rule in enumerate(rules)]
    batch = _batch_definition().get_batch({"dataframe": table.to_pandas(date_as_object=False)})
    suite = _library().ExpectationSuite(name="contract", expectations=numbered)
    outcome = batch.validate(suite, result_format="COMPLETE", expectation_parameters=parameters)
    verdicts: Verdicts = {}
    for result in outcome.results:
        number = result.expectation_config.meta["number"]
        offenders = result.result.get("unexpected_index_list")
        verdicts[number] = [] if result.success else offenders or str(result.exception_info)
    return verdicts


def _library() -> Any:
    """Great Expectations takes seconds to import, so only a running gate pays for it."""
    os.environ.setdefault("GX_ANALYTICS_ENABLED", "false")
    try:
        Path.home()
    except RuntimeError:
        # It asks for a home on import, and a container's user may have none. Nothing is kept there.
        os.environ["HOME"] = os.devnull
    return import_module("great_expectations")


@cache
def _batch_definition() -> Any:
    gx = _library()
    from great_expectations.data_context.types import base
    from great_expectations.execution_engine import pandas_execution_engine

    # Otherwise every table is hashed for a marker that we never read, at five times the cost.
    pandas_execution_engine.HASH_THRESHOLD = 0
    config = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        progress_bars=base.ProgressBarsConfig(globally=False),
        analytics_enabled=False,
    )
    context = gx.get_context(project_config=config, mode="ephemeral")
    asset = context.data_sources.add_pandas("stages").add_dataframe_asset("table")
    return asset.add_batch_definition_whole_dataframe("whole")


def _spare_unused_imports() -> None:
    """These are a third of the time. Only a process that does nothing else can go without them."""
    # Great Expectations takes this to mean that it is not installed, and then offers no SQL.
    sys.modules["sqlalchemy"] = None  # type: ignore[assignment]
    # Only rules about distributions use it.
    vars(import_module("scipy"))["stats"] = lazy_loader.load("scipy.stats", suppress_warning=True)


def _serve() -> None:
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    # The import makes a million lasting objects, and searching them for cycles would be in vain.
    gc.disable()
    _spare_unused_imports()
    _batch_definition()
    gc.freeze()
    gc.enable()
    with suppress(EOFError):
        while True:
            _send(_verdicts(*pickle.load(sys.stdin.buffer)), answers)


if __name__ == "__main__":
    _serve()
