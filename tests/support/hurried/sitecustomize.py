"""On the path of the Dagster processes that a test starts."""

import gc
import os
import sys

gc.set_threshold(50_000)

if {"dagster", "dagster._daemon", "dagster_webserver", "--multiprocessing-fork"} & {*sys.orig_argv}:
    from dtrs_pipeline.orchestration.storage import connections_kept

    # For the life of the process.
    (connections := connections_kept()).__enter__()

if "--multiprocessing-fork" in sys.orig_argv and os.environ.get("DTRS_TEST_MEMORY"):
    import pytest

    from tests.support.shortcuts import spare_repeated_work

    spare_repeated_work(pytest.MonkeyPatch())

if "dagster._daemon" in sys.orig_argv:
    from dagster._daemon import controller

    # It has no setting for how often it tends backfills.
    controller.DEFAULT_DAEMON_INTERVAL_SECONDS = 2
