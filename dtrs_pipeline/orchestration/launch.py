"""Running the job in this process, recorded in the workspace's Dagster instance."""

from datetime import date

import dagster as dg

from dtrs_pipeline.listener import Listener
from dtrs_pipeline.orchestration.definitions import JOB, build_definitions
from dtrs_pipeline.orchestration.partitions import range_tags, register_months
from dtrs_pipeline.workspace.folder import Workspace

# The listener speaks to the terminal. Dagster's own log is kept for the UI.
QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def open_instance(workspace: Workspace) -> dg.DagsterInstance:
    return dg.DagsterInstance.from_config(str(workspace.dagster_home()))


def run_job(
    workspace: Workspace, months: list[date], listener: Listener
) -> dg.ExecuteInProcessResult:
    """Build every asset, with `months` of the panel as one range."""
    with open_instance(workspace) as instance:
        keys = register_months(instance, months)
        job = build_definitions(workspace.root, listener).resolve_job_def(JOB)
        tags = range_tags(keys[0], keys[-1])
        return job.execute_in_process(QUIET, instance, raise_on_error=False, tags=tags)
