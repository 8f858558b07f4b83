"""The Dagster code location. `dtrs ui` loads it for the workspace in DTRS_WORKSPACE."""

import os
import warnings
from pathlib import Path

import dagster as dg

from dtrs_pipeline.listener import Listener
from dtrs_pipeline.orchestration.assets import WorkspaceResource, stage_asset
from dtrs_pipeline.stages.graph import STAGES

JOB = "forecast_sales"


def build_definitions(root: Path, listener: Listener | None = None) -> dg.Definitions:
    """Build the graph that the UI, the command line and the tests all run."""
    warnings.filterwarnings("ignore", category=dg.BetaWarning)
    job = dg.define_asset_job(JOB, description="From raw extracts to forecasts and intervals.")
    return dg.Definitions(
        assets=[stage_asset(stage, listener or Listener()) for stage in STAGES],
        jobs=[job],
        resources={"workspace": WorkspaceResource(root=str(root))},
        # Stages use every core themselves, and a process each would repeat seconds of imports.
        executor=dg.in_process_executor,
    )


@dg.definitions
def defs() -> dg.Definitions:
    return build_definitions(Path(os.environ.get("DTRS_WORKSPACE", "dtrs_workspace")).resolve())
