"""On the path of a test's Dagster daemon, which has no setting for how often it tends backfills."""

import sys

if "dagster._daemon" in sys.orig_argv:
    from dagster._daemon import controller

    controller.DEFAULT_DAEMON_INTERVAL_SECONDS = 5
