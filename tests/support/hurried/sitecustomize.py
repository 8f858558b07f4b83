"""On the path of the Dagster processes that a test starts."""

import sys

if {"dagster", "dagster._daemon", "dagster_webserver", "--multiprocessing-fork"} & {*sys.orig_argv}:
    from dagster_storage import hurry_dagsters_storage

    hurry_dagsters_storage()

if "dagster._daemon" in sys.orig_argv:
    from dagster._daemon import controller

    # It has no setting for how often it tends backfills.
    controller.DEFAULT_DAEMON_INTERVAL_SECONDS = 2
