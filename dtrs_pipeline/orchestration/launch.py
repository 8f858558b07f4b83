"""Running the job in this process, recorded in the workspace's Dagster instance."""

import dagster as dg

from dtrs_pipeline.orchestration.definitions import build_definitions
from dtrs_pipeline.orchestration.names import JOB, Names
from dtrs_pipeline.orchestration.partitions import Partitions
from dtrs_pipeline.orchestration.resource import run_config
from dtrs_pipeline.runner.listener import Listener
from dtrs_pipeline.stages.arrivals import Months
from dtrs_pipeline.workspace.folder import Workspace

# The listener speaks to the terminal. Dagster's own log is kept for the UI.
QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def open_instance(workspace: Workspace) -> dg.DagsterInstance:
    return dg.DagsterInstance.from_config(str(workspace.dagster_home()))


def run_job(workspace: Workspace, months: Months, listener: Listener) -> dg.ExecuteInProcessResult:
    """Bring every asset up to date, with the months that are due as one range."""
    with open_instance(workspace) as instance:
        job = build_definitions(workspace.root, listener).resolve_job_def(JOB)
        config = QUIET | run_config(workspace.overrides)
        tags = Partitions(instance, workspace, Names()).tags_for(months)
        return job.execute_in_process(config, instance, raise_on_error=False, tags=tags)


def cause_of(result: dg.ExecuteInProcessResult) -> str:
    """Say why a run failed outside any stage's own work."""
    for event in result.all_events:
        if error := getattr(event.event_specific_data, "error", None):
            return (error.cause or error).message.strip()
    return "The run was stopped."
