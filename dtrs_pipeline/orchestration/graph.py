"""A workspace as Dagster definitions, which merge into any project."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import dagster as dg

from dtrs_model import InputError
from dtrs_pipeline.orchestration.assets import stage_asset
from dtrs_pipeline.orchestration.automation import (
    WatchedWorkspace,
    extracts_sensor,
    forecast_schedule,
)
from dtrs_pipeline.orchestration.names import Names
from dtrs_pipeline.orchestration.resource import workspace_resource
from dtrs_pipeline.runner.listener import Listener
from dtrs_pipeline.settings import AutomationSettings, Settings
from dtrs_pipeline.stages.graph import STAGES
from dtrs_pipeline.workspace.folder import Workspace


def build_definitions(
    workspace: str | Path, prefix: str | None = None, upstream: Iterable[Any] = ()
) -> dg.Definitions:
    """Return a workspace's assets, job, schedule and sensor, for `Definitions.merge`.

    Args:
        workspace: The folder that `dtrs run` has made.
        prefix: Leads every asset key and name, so that workspaces can share a deployment.
        upstream: The host's assets that the sales come from, or their keys.

    Returns:
        Definitions that leave the host its own executor, resources and partitions.

    Example:
        >>> import dagster as dg
        >>> north = build_definitions("north", prefix="north", upstream=["warehouse_sales"])
        >>> defs = dg.Definitions.merge(dg.Definitions(), north)
        >>> defs.resolve_job_def("north_forecast_sales").name
        'north_forecast_sales'
    """
    names = Names(prefix, is_guest=True)
    watch = WatchedWorkspace(Path(workspace).resolve(), names, _asset_keys(upstream))
    return _definitions(watch, Listener())


def standalone_definitions(root: Path, listener: Listener | None = None) -> dg.Definitions:
    """Return the definitions of a workspace that has the process and the deployment to itself."""
    _ignore_unsettled_features()
    return _definitions(WatchedWorkspace(root, Names()), listener or Listener())


def _definitions(watch: WatchedWorkspace, listener: Listener) -> dg.Definitions:
    """Build the graph that the UI, the command line and the tests all run."""
    try:
        settings = Workspace.open(watch.root).settings()
    except InputError:
        # The graph must load for a run or a tick to report what is wrong.
        settings = Settings(automation=AutomationSettings(start=False))
    automation = settings.automation
    names = watch.names
    with warnings.catch_warnings():
        _ignore_unsettled_features()
        job = dg.define_asset_job(
            names.job,
            list(names.keys.values()),
            description="From raw extracts to a published set of outputs.",
            # Stages use every core themselves, and a process each would repeat seconds of imports.
            executor_def=dg.in_process_executor,
        )
        return dg.Definitions(
            assets=[stage_asset(stage, names, watch.upstream, listener) for stage in STAGES],
            jobs=[job],
            schedules=[forecast_schedule(watch, automation, settings.forecast.period)],
            sensors=[extracts_sensor(watch, automation)],
            resources={names.resource: workspace_resource(watch.root, names)},
        )


def _ignore_unsettled_features() -> None:
    """Backfill policies are in beta, and checks by partition in preview. Dagster is pinned."""
    for category in (dg.BetaWarning, dg.PreviewWarning):
        warnings.filterwarnings("ignore", category=category)


def _asset_keys(assets: Any) -> tuple[dg.AssetKey, ...]:
    """Return the keys of one asset or of several, in any form that Dagster takes."""
    if isinstance(assets, str | dg.AssetKey | dg.AssetSpec | dg.AssetsDefinition):
        assets = [assets]
    keys = []
    for asset in assets:
        if isinstance(asset, dg.AssetsDefinition):
            keys += sorted(asset.keys)
        else:
            keys.append(dg.AssetDep(asset).asset_key)
    return tuple(keys)
