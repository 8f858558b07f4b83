"""The code location of one workspace alone. `dtrs ui` loads it for DTRS_WORKSPACE."""

import os
import warnings
from pathlib import Path

import dagster as dg

from dtrs_pipeline.orchestration.automation import Watch
from dtrs_pipeline.orchestration.graph import definitions_for
from dtrs_pipeline.orchestration.names import JOB, Names
from dtrs_pipeline.runner.listener import Listener

__all__ = ["JOB", "build_definitions", "defs"]


def build_definitions(root: Path, listener: Listener | None = None) -> dg.Definitions:
    """Inside another project, use `dtrs_pipeline.build_definitions` instead."""
    for unsettled in (dg.BetaWarning, dg.PreviewWarning):
        warnings.filterwarnings("ignore", category=unsettled)
    return definitions_for(Watch(root, Names()), listener or Listener())


@dg.definitions
def defs() -> dg.Definitions:
    root = Path(os.environ.get("DTRS_WORKSPACE", "dtrs_workspace")).resolve()
    # With no host, clicks and backfills too can run in one process.
    alone = dg.Definitions(executor=dg.in_process_executor)
    return dg.Definitions.merge(build_definitions(root), alone)
