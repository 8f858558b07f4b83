"""The code location of one workspace alone. `dtrs ui` loads it for DTRS_WORKSPACE."""

import os
from pathlib import Path

import dagster as dg

from dtrs_pipeline.orchestration.graph import standalone_definitions


@dg.definitions
def defs() -> dg.Definitions:
    root = Path(os.environ.get("DTRS_WORKSPACE", "dtrs_workspace")).resolve()
    # With no host, clicks and backfills too can run in one process.
    alone = dg.Definitions(executor=dg.in_process_executor)
    return dg.Definitions.merge(standalone_definitions(root), alone)
