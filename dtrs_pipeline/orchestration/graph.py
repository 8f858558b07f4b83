"""A workspace as Dagster definitions, which merge into any project."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import dagster as dg

from dtrs_model import InputError
from dtrs_pipeline.orchestration.assets import stage_asset
from dtrs_pipeline.orchestration.automation import Watch, extracts_sensor, forecast_schedule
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
    """
    one = str | dg.AssetKey | dg.AssetSpec | dg.AssetsDefinition
    sources: Any = [upstream] if isinstance(upstream, one) else upstream
    keys = [
        key
        for each in sources
        for key in (sorted(each.keys) if isinstance(each, dg.AssetsDefinition) else [each])
    ]
    watch = Watch(
        Path(workspace).resolve(),
        Names(prefix, is_guest=True),
        tuple(dg.AssetDep(key).asset_key for key in keys),
    )
    return _definitions(watch, Listener())


def standalone_definitions(root: Path, listener: Listener | None = None) -> dg.Definitions:
    """Return the definitions of a workspace that has the process and the deployment to itself."""
    _ignore_unsettled_features()
    return _definitions(Watch(root, Names()), listener or Listener())


def _definitions(watch: Watch, listener: Listener) -> dg.Definitions:
    """Build the graph that the UI, the command line and the tests all run."""
    try:
        settings = Workspace.open(watch.root).settings()
    except InputError:
        # The graph must load for a run or a tick to report what is wrong.
        settings = Settings(automation=AutomationSettings(start=False))
    automation, names = settings.automation, watch.names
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
