"""Running the real job from tests, and reading its events."""

import dagster as dg

from dtrs_pipeline.orchestration.graph import standalone_definitions
from dtrs_pipeline.orchestration.launch import QUIET, open_instance
from dtrs_pipeline.orchestration.names import MONTHS_ALONE
from dtrs_pipeline.orchestration.partitions import range_tags
from dtrs_pipeline.orchestration.resource import run_config
from dtrs_pipeline.workspace.folder import Workspace


def materialize(root, selection, months=None, settings=None):
    """Do what a click in the UI does: run the selected assets, over a range of months."""
    definitions = standalone_definitions(root)
    with open_instance(Workspace.open(root)) as instance:
        keys = months or instance.get_dynamic_partitions(MONTHS_ALONE)
        return dg.materialize(
            definitions.assets,
            QUIET | run_config(settings or {}),
            instance,
            definitions.resources,
            selection=selection,
            tags=range_tags(keys[0], keys[-1]),
            raise_on_error=False,
        )


def built(result):
    return {event.asset_key.path[0] for event in result.get_asset_materialization_events()}


def rebuilt(result):
    """Return the assets that did any work. The others only said that they were current."""
    events = result.get_asset_materialization_events()
    return {e.asset_key.path[0] for e in events if e.materialization.metadata["rebuilt"].value}


def checks_of(result, name):
    """Return the results of the check `name` by asset, and by month where there is one."""
    checks = (c for c in result.get_asset_check_evaluations() if c.check_name == name)
    return {check.partition or check.asset_key.path[0]: check for check in checks}


def failure_of(result):
    (event,) = result.get_step_failure_events()
    return event.event_specific_data.error.message
