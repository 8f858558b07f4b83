"""The schedule and the sensor. Both go by the files and records, never by the calendar.

Dagster cuts a tick off after a minute, so neither reads any sales.
"""

from dataclasses import dataclass
from pathlib import Path

import dagster as dg
from dagster._core.execution.backfill import BulkActionsFilter, BulkActionStatus

from dtrs_model import InputError
from dtrs_model.panel.calendar import Calendar, Period
from dtrs_pipeline.orchestration.names import Names
from dtrs_pipeline.orchestration.partitions import Partitions
from dtrs_pipeline.orchestration.resource import LAUNCHED, close_dead_run, close_stalled_runs
from dtrs_pipeline.release import release
from dtrs_pipeline.runner.freshness import RefusedInputError, current_records, damaged_file
from dtrs_pipeline.settings import CRONS, AutomationSettings
from dtrs_pipeline.stages.data.arrivals import Arrivals, last_run_start
from dtrs_pipeline.stages.data.extracts import RAW_EXTRACTS, READER
from dtrs_pipeline.stages.data.panel import panel_months
from dtrs_pipeline.stages.graph import PUBLISHED_OUTPUTS
from dtrs_pipeline.workspace.files import digest
from dtrs_pipeline.workspace.folder import Workspace

SENSOR = "new_extracts"
# A run's tags: why it was started, and a digest of the files that it was started for.
REASON_TAG = "dtrs/reason"
DELIVERY_TAG = "dtrs/delivery"
UNDER_WAY = [dg.DagsterRunStatus.QUEUED, *LAUNCHED]
# So that files which kill a run, as by filling the memory, do not do so for ever.
MOST_TRIES = 5
Decision = dg.RunRequest | dg.SkipReason


@dataclass(frozen=True)
class WatchedWorkspace:
    """A workspace, its names, and the host's assets that its sales come from."""

    root: Path
    names: Names
    upstream: tuple[dg.AssetKey, ...] = ()


def forecast_schedule(
    watch: WatchedWorkspace, settings: AutomationSettings, period: Period
) -> dg.ScheduleDefinition:
    statuses = dg.DefaultScheduleStatus

    @dg.schedule(
        settings.cron or CRONS[period],
        name=watch.names.prefixed(f"{Calendar(period).adjective}_forecast"),
        job_name=watch.names.job,
        execution_timezone=settings.timezone,
        default_status=statuses.RUNNING if settings.start else statuses.STOPPED,
    )
    def schedule(context: dg.ScheduleEvaluationContext) -> Decision:
        """Builds the months that are missing or have changed, retrains, and publishes."""
        return _decide(watch, context.instance, only_new_files=False)

    return schedule


def extracts_sensor(watch: WatchedWorkspace, settings: AutomationSettings) -> dg.SensorDefinition:
    statuses = dg.DefaultSensorStatus
    # It looks four times in the quiet time, but at least twice a minute.
    seconds = int(min(max(settings.quiet_seconds / 4, 1), 30))

    @dg.sensor(
        watch.names.job,
        name=watch.names.prefixed(SENSOR),
        minimum_interval_seconds=seconds,
        default_status=statuses.RUNNING if settings.start else statuses.STOPPED,
    )
    def sensor(context: dg.SensorEvaluationContext) -> Decision:
        """Does the same as the schedule when files arrive, once they have stopped changing."""
        return _decide(watch, context.instance, only_new_files=True)

    return sensor


def _decide(
    watch: WatchedWorkspace, instance: dg.DagsterInstance, only_new_files: bool
) -> Decision:
    """Ask for a run, or say why not. The sensor heeds `only_new_files`; the schedule, anything."""
    workspace = Workspace.open(watch.root)
    names = watch.names
    if busy := _why_busy(workspace, instance, names):
        return dg.SkipReason(busy)
    # Also when there is nothing to run, so that a new instance has months to choose from.
    Partitions(instance, workspace, names).offer(panel_months(workspace))
    settings = workspace.settings()
    if settings.input.data is None:
        return dg.SkipReason("No sales are set. Use `dtrs ui DATA`, or set input.data.")
    arrivals = Arrivals.of(workspace, settings)
    if path := arrivals.still_arriving(settings):
        quiet = settings.automation.quiet_seconds
        return dg.SkipReason(
            f"{path} may still be being copied. Waiting for {quiet:g} quiet seconds."
        )

    on_server = isinstance(settings.input.database, str)
    loads = _loads(watch, instance) if on_server else {}
    reason = _what_has_arrived(workspace, arrivals, loads)
    if only_new_files:
        if reason:
            return _request_for_delivery(instance, names, reason, digest(arrivals.now | loads))
        message = "No input file has changed since the last run."
        if on_server:
            message += " The database is asked by the schedule, or after an upstream asset."
        return dg.SkipReason(message)

    if not reason and on_server:
        reason = "Only the database can tell whether its sales have changed"
    reason = reason or _why_out_of_date(workspace)
    if not reason:
        return dg.SkipReason("The outputs are current: no file or setting has changed.")
    # A request names no months. Only the run can tell which are due, and it is labelled then.
    return dg.RunRequest(tags={REASON_TAG: reason})


def _why_busy(workspace: Workspace, instance: dg.DagsterInstance, names: Names) -> str | None:
    """Close the runs that have died, and say so if another is still at work."""
    try:
        close_dead_run(workspace, instance, names)
        close_stalled_runs(workspace, instance, names.job)
    except InputError as locked:
        return str(locked)
    if any(map(names.touches, instance.get_runs(dg.RunsFilter(statuses=UNDER_WAY)))):
        return "A run is queued or under way."
    # Between the runs of a backfill, none is under way.
    backfills = instance.get_backfills(BulkActionsFilter(statuses=[BulkActionStatus.REQUESTED]))
    ours = set(names.keys.values())
    if any(ours.intersection(backfill.asset_selection or ()) for backfill in backfills):
        return "A backfill is under way."
    return None


def _what_has_arrived(
    workspace: Workspace, arrivals: Arrivals, loads: dict[str, float]
) -> str | None:
    """Say what is new since the last run began, if anything is."""
    last_start = last_run_start(workspace)
    if last_start is None:
        return "No run has come to an end on these sales"
    if changed := arrivals.changed:
        return f"{len(changed):,} file(s) are new, changed or gone, such as {Path(changed[0]).name}"
    loaded = [name for name, moment in loads.items() if moment > last_start]
    return f"{loaded[0]} has been materialized" if loaded else None


def _request_for_delivery(
    instance: dg.DagsterInstance, names: Names, reason: str, delivery: str
) -> Decision:
    """Ask for a run on the files whose digest is `delivery`, unless too many were cut off."""
    tries = instance.get_runs(dg.RunsFilter(job_name=names.job, tags={DELIVERY_TAG: delivery}))
    if sum(not run.is_success for run in tries[:MOST_TRIES]) >= MOST_TRIES:
        return dg.SkipReason(f"{MOST_TRIES} runs on these files were cut off. Start one yourself.")
    # Dagster starts a key only once. A count of tries would repeat if one were deleted.
    key = f"{delivery}-{tries[0].run_id if tries else 'first'}"
    return dg.RunRequest(key, tags={REASON_TAG: reason, DELIVERY_TAG: delivery})


def _loads(watch: WatchedWorkspace, instance: dg.DagsterInstance) -> dict[str, float]:
    """Return when each upstream asset was last materialized."""
    events = instance.get_latest_materialization_events(watch.upstream).items()
    return {key.to_user_string(): event.timestamp for key, event in events if event}


def _why_out_of_date(workspace: Workspace) -> str | None:
    """Say why the outputs need a run though no file has arrived, if they do."""
    try:
        records = current_records(workspace, [PUBLISHED_OUTPUTS])
    except RefusedInputError as error:
        return error.cause
    except InputError as error:
        return str(error)
    if name := damaged_file(workspace, records[PUBLISHED_OUTPUTS.name]):
        return f"{name} is damaged or gone"
    if records[RAW_EXTRACTS.name].sources.get(READER) != release():
        return f"The outputs were built before dtrs {release()} was installed"
    files = (name for record in records.values() for name in record.files)
    return next((f"{name} is gone" for name in files if not (workspace / name).exists()), None)
