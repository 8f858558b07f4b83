"""Running the job in this process, recorded in the workspace's Dagster instance."""

from collections.abc import Collection
from datetime import date

import dagster as dg

from dtrs_pipeline.orchestration.graph import standalone_definitions
from dtrs_pipeline.orchestration.names import JOB, Names
from dtrs_pipeline.orchestration.partitions import Partitions
from dtrs_pipeline.orchestration.resource import run_config
from dtrs_pipeline.orchestration.storage import connections_kept
from dtrs_pipeline.runner.listener import Listener
from dtrs_pipeline.workspace.folder import Workspace

# The listener speaks to the terminal. Dagster's own log is kept for the UI.
QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def open_instance(workspace: Workspace) -> dg.DagsterInstance:
    return dg.DagsterInstance.from_config(str(workspace.dagster_home()))


def run_job(
    workspace: Workspace, listener: Listener, stages: Collection[str] | None = None
) -> dg.ExecuteInProcessResult:
    """Bring the assets of `stages` up to date, by default all.

    The run names no months, since it finds those that are due.
    """
    keys = Names().keys
    is_whole = stages is None or set(stages) == set(keys)
    selection = None if is_whole else [keys[stage] for stage in stages or ()]
    with connections_kept(), open_instance(workspace) as instance:
        job = standalone_definitions(workspace.root, listener).resolve_job_def(JOB)
        config = QUIET | run_config(workspace.overrides)
        return job.execute_in_process(
            config, instance, raise_on_error=False, asset_selection=selection
        )


def offer_months(workspace: Workspace, months: list[date]) -> None:
    """Give the workspace's instance `months` as partitions, so that the UI can start a run."""
    with open_instance(workspace) as instance:
        Partitions(instance, workspace, Names()).offer(months)


def cause_of(result: dg.ExecuteInProcessResult) -> str:
    """Say why a run failed outside any stage's own work."""
    for event in result.all_events:
        if error := getattr(event.event_specific_data, "error", None):
            cause = error.cause or error
            if cause.cls_name == dg.DagsterExecutionInterruptedError.__name__:
                return "The run was interrupted. Run it again to go on from there."
            return cause.message.strip()
    return "The run was stopped."
