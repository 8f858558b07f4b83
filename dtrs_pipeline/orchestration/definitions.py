"""The Dagster code location. `dtrs ui` loads it for the workspace in DTRS_WORKSPACE."""

import os
import warnings
from pathlib import Path

import dagster as dg

from dtrs_model import InputError
from dtrs_pipeline.orchestration.assets import JOB, stage_asset
from dtrs_pipeline.orchestration.automation import extracts_sensor, forecast_schedule
from dtrs_pipeline.orchestration.resource import workspace_resource
from dtrs_pipeline.runner.listener import Listener
from dtrs_pipeline.settings import AutomationSettings, Settings
from dtrs_pipeline.stages.graph import STAGES
from dtrs_pipeline.workspace.folder import Workspace


def build_definitions(root: Path, listener: Listener | None = None) -> dg.Definitions:
    """Build the graph that the UI, the command line and the tests all run."""
    for unsettled in (dg.BetaWarning, dg.PreviewWarning):
        warnings.filterwarnings("ignore", category=unsettled)
    try:
        settings = Workspace(root).settings()
    except InputError:
        # The graph must load for a run or a tick to report what is wrong.
        settings = Settings(automation=AutomationSettings(start=False))
    automation, period = settings.automation, settings.forecast.period
    job = dg.define_asset_job(JOB, description="From raw extracts to a published set of outputs.")
    return dg.Definitions(
        assets=[stage_asset(stage, listener or Listener()) for stage in STAGES],
        jobs=[job],
        schedules=[forecast_schedule(root, JOB, automation, period)],
        sensors=[extracts_sensor(root, JOB, automation)],
        resources={"workspace": workspace_resource(root)},
        # Stages use every core themselves, and a process each would repeat seconds of imports.
        executor=dg.in_process_executor,
    )


@dg.definitions
def defs() -> dg.Definitions:
    return build_definitions(Path(os.environ.get("DTRS_WORKSPACE", "dtrs_workspace")).resolve())
