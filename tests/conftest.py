import gc
import logging
import os
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from hypothesis import settings

from tests.support.machine import keep_temporary_files_in_memory, limit_threads
from tests.support.memory import SHARED_MEMORY

limit_threads()
keep_temporary_files_in_memory()

pytest_plugins = ["tests.support.workspaces"]

# As in `dtrs run`. With Dagster loaded, frequent searches for cycles take a tenth of the time.
gc.set_threshold(50_000)
# What a command prints must not depend on which kernels are cached.
logging.getLogger("dtrs_model.common.compiling").disabled = True

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

# The folders of `make test-fast`. Every test outside them runs the pipeline.
FAST = [Path(__file__).parent / name for name in ("model", "pipeline/readers", "pipeline/gates")]


def pytest_configure(config):
    # Workers inherit it. It ends with the run, so that no result outlasts the code that made it.
    if not hasattr(config, "workerinput"):
        folder = TemporaryDirectory(prefix="dtrs-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ[SHARED_MEMORY] = str(Path(folder.name, "memory.db"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if not any(item.path.is_relative_to(folder) for folder in FAST):
            item.add_marker("pipeline")
    # The longest tests start first, or else they would end alone.
    items.sort(key=lambda item: "an_engineer" not in item.name)
