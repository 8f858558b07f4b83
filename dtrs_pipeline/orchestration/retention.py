"""Deleting a workspace's old runs, which take about 2 MB each."""

from pathlib import Path

import dagster as dg

from dtrs_pipeline.orchestration.names import Names
from dtrs_pipeline.stages.data.panel import MONTHLY_PANEL

# So that a long backlog does not hold up one run.
MOST_AT_ONCE = 50


def prune_runs(instance: dg.DagsterInstance, names: Names, keep: int) -> None:
    """Keep the job's last runs, and any that the UI needs to show an asset or a month as built."""
    ours = dg.RunsFilter(job_name=names.job)
    if not keep or instance.get_runs_count(ours) <= keep:
        return
    latest = instance.get_latest_materialization_events(names.keys.values()).values()
    needed = {event.run_id for event in latest if event}
    panel = names.key(MONTHLY_PANEL.name)
    for month in instance.get_dynamic_partitions(names.months):
        wanted = dg.AssetRecordsFilter(panel, asset_partitions=[month])
        needed |= {event.run_id for event in instance.fetch_materializations(wanted, 1).records}
    # Dagster lists the latest first.
    older = instance.get_runs(ours)[keep:]
    unneeded = [run for run in older if run.is_finished and run.run_id not in needed]
    for run in unneeded[-MOST_AT_ONCE:]:
        instance.delete_run(run.run_id)
        # With SQLite, Dagster empties the run's own file but leaves it at its size.
        if shard := getattr(instance.event_log_storage, "path_for_shard", None):
            for ending in ("", "-wal", "-shm"):
                Path(shard(run.run_id) + ending).unlink(missing_ok=True)
