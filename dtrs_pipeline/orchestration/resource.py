"""The workspace as a Dagster resource: held for a whole run, with that run's own settings."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import dagster as dg
from pydantic import BaseModel

from dtrs_model import InputError
from dtrs_pipeline.orchestration.names import Names
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.arrivals import SEEN
from dtrs_pipeline.stages.data.migrations import with_held_mapping
from dtrs_pipeline.workspace.files import write_atomically
from dtrs_pipeline.workspace.folder import LAST_RUN, Workspace

# Holds the id of the run that has the lock. Found without the lock, it names a run that died.
RUNNING = ".running"
LAUNCHED = [dg.DagsterRunStatus[name] for name in ("STARTING", "STARTED", "CANCELING")]
# A live run takes the workspace well within this time, unless another holds it.
STARTING_SECONDS = 120


def workspace_resource(root: Path, names: Names) -> dg.ResourceDefinition:
    """Return the resource through which a run's assets get the workspace, locked and migrated."""

    @dg.resource(
        config_schema=_fields(Settings),
        description=f"The workspace {root}. Settings given here override dtrs.toml for one run.",
    )
    def workspace(context: dg.InitResourceContext) -> Iterator[Workspace]:
        assert context.instance is not None
        try:
            opened = replace(Workspace.open(root), overrides=context.resource_config)
            opened.settings()
        except InputError as error:
            raise dg.Failure(str(error), allow_retries=False) from None
        with opened.exclusive(wait=True):
            (opened / LAST_RUN).unlink(missing_ok=True)
            run_id = context.run.run_id if context.run else ""
            close_dead_run(opened, context.instance, names, run_id)
            # Any fault in the sales is for the first stage to report.
            with suppress(InputError):
                with_held_mapping(opened, opened.settings(), dg.get_dagster_logger().warning)
            write_atomically(opened / RUNNING, run_id)
            try:
                yield opened
            finally:
                (opened / RUNNING).unlink(missing_ok=True)

    return workspace


def run_config(overrides: dict[str, Any]) -> dict[str, Any]:
    """Return the configuration that gives a run these settings, outside any host project."""
    return {"resources": {Names().resource: {"config": overrides}}}


def close_dead_run(
    workspace: Workspace, instance: dg.DagsterInstance, names: Names, live: str | None = None
) -> None:
    """Mark a run that was killed as failed, and leave its files for the sensor to try again.

    Dagster would show it as running for ever, and queue every later run behind it.
    """
    if not (workspace / RUNNING).exists():
        return
    with workspace.exclusive(wait=False):
        # The run may have ended before the lock was free.
        if not (workspace / RUNNING).exists():
            return
        run = instance.get_run_by_id((workspace / RUNNING).read_text())
        # Where each step has a process, a run outlives the one that was killed.
        if run and not run.is_finished and run.run_id != live and names.owns(run):
            instance.report_run_failed(run, "The run's process was killed.")
        (workspace / SEEN).unlink(missing_ok=True)
        (workspace / RUNNING).unlink()


def close_stalled_runs(workspace: Workspace, instance: dg.DagsterInstance, job: str) -> None:
    """Mark as failed the runs of `job` that were stopped before they took the workspace."""
    if instance.run_monitoring_enabled:
        return  # The host's launcher may be slow, and it has its own limit.
    before = datetime.fromtimestamp(time.time() - STARTING_SECONDS, UTC)
    stalled = dg.RunsFilter(job_name=job, statuses=LAUNCHED, updated_before=before)
    if instance.get_runs(stalled, limit=1):
        with workspace.exclusive(wait=False):
            for run in instance.get_runs(stalled):
                instance.report_run_failed(run, "The run's process was stopped.")


def _fields(section: type[BaseModel]) -> dict[str, dg.Field]:
    """Mirror the settings, so that the Launchpad completes and explains them. Pydantic checks."""
    fields = {}
    for name, field in section.model_fields.items():
        nested = isinstance(field.default, BaseModel)
        kind = _fields(type(field.default)) if nested else Any
        fields[name] = dg.Field(kind, is_required=False, description=field.description)
    fields.pop("format", None)
    return fields
