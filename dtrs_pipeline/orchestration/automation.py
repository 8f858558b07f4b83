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
from dtrs_pipeline.stages.data.arrivals import Arrivals, began
from dtrs_pipeline.stages.data.extracts import RAW_EXTRACTS, READER
from dtrs_pipeline.stages.data.panel import panel_months
from dtrs_pipeline.stages.graph import PUBLISHED_OUTPUTS
from dtrs_pipeline.workspace.files import digest
from dtrs_pipeline.workspace.folder import Workspace

SENSOR = "new_extracts"
REASON_TAG, DELIVERY_TAG = "dtrs/reason", "dtrs/delivery"
UNDER_WAY = [dg.DagsterRunStatus.QUEUED, *LAUNCHED]
# So that files which kill a run, as by filling the memory, do not do so for ever.
MOST_TRIES = 5
Decision = dg.RunRequest | dg.SkipReason


@dataclass(frozen=True)
class Watch:
    """A workspace, its names, and the host's assets that its sales come from."""

    root: Path
    names: Names
    upstream: tuple[dg.AssetKey, ...] = ()


def forecast_schedule(
    watch: Watch, settings: AutomationSettings, period: Period
) -> dg.ScheduleDefinition:
    on = dg.DefaultScheduleStatus.RUNNING if settings.start else dg.DefaultScheduleStatus.STOPPED

    @dg.schedule(
        settings.cron or CRONS[period],
        name=watch.names(f"{Calendar(period).adjective}_forecast"),
        job_name=watch.names.job,
        execution_timezone=settings.timezone,
        default_status=on,
    )
    def schedule(context: dg.ScheduleEvaluationContext) -> Decision:
        """Builds the months that are missing or have changed, retrains, and publishes."""
        return _decide(watch, context.instance, only_new_files=False)

    return schedule


def extracts_sensor(watch: Watch, settings: AutomationSettings) -> dg.SensorDefinition:
    on = dg.DefaultSensorStatus.RUNNING if settings.start else dg.DefaultSensorStatus.STOPPED
    every = int(min(max(settings.quiet_seconds / 4, 1), 30))

    @dg.sensor(
        watch.names.job, name=watch.names(SENSOR), minimum_interval_seconds=every, default_status=on
    )
    def sensor(context: dg.SensorEvaluationContext) -> Decision:
        """Does the same as the schedule when files arrive, once they have stopped changing."""
        return _decide(watch, context.instance, only_new_files=True)

    return sensor


def _decide(watch: Watch, instance: dg.DagsterInstance, only_new_files: bool) -> Decision:
    workspace, names = Workspace.open(watch.root), watch.names
    try:
        close_dead_run(workspace, instance, names)
        close_stalled_runs(workspace, instance, names.job)
    except InputError as busy:
        return dg.SkipReason(str(busy))
    if any(map(names.touches, instance.get_runs(dg.RunsFilter(statuses=UNDER_WAY)))):
        return dg.SkipReason("A run is queued or under way.")
    if _is_backfilling(instance, names):
        return dg.SkipReason("A backfill is under way.")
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

    on_server, stamps = isinstance(settings.input.database, str), arrivals.now
    loads = _loads(watch, instance) if on_server else {}
    if (since := began(workspace)) is None:
        reason = "No run has come to an end on these sales"
    elif changed := arrivals.changed:
        reason = (
            f"{len(changed):,} file(s) are new, changed or gone, such as {Path(changed[0]).name}"
        )
    elif loaded := [name for name, moment in loads.items() if moment > since]:
        reason = f"{loaded[0]} has been materialized"
    elif only_new_files:
        further = " The database is asked by the schedule, or after an upstream asset."
        return dg.SkipReason("No input file has changed since the last run." + further * on_server)
    elif on_server:
        reason = "Only the database can tell whether its sales have changed"
    elif (reason := _unfinished(workspace)) == "":
        return dg.SkipReason("The outputs are current: no file or setting has changed.")
    # The request names no months. Only the run can tell which are due, and it is labelled then.
    key, tags = None, {REASON_TAG: reason}
    if only_new_files:
        tags[DELIVERY_TAG] = delivery = digest(stamps | loads)
        tries = instance.get_runs(dg.RunsFilter(job_name=names.job, tags={DELIVERY_TAG: delivery}))
        if sum(not run.is_success for run in tries[:MOST_TRIES]) >= MOST_TRIES:
            return dg.SkipReason(
                f"{MOST_TRIES} runs on these files were cut off. Start one yourself."
            )
        # Dagster starts a key only once. A count of tries would repeat if one were deleted.
        key = f"{delivery}-{tries[0].run_id if tries else 'first'}"
    return dg.RunRequest(key, tags=tags)


def _is_backfilling(instance: dg.DagsterInstance, names: Names) -> bool:
    """Between the runs of a backfill, none is under way."""
    backfills = instance.get_backfills(BulkActionsFilter(statuses=[BulkActionStatus.REQUESTED]))
    ours = set(names.keys.values())
    return any(not ours.isdisjoint(each.asset_selection or ()) for each in backfills)


def _loads(watch: Watch, instance: dg.DagsterInstance) -> dict[str, float]:
    """Return when each upstream asset was last materialized."""
    events = instance.get_latest_materialization_events(watch.upstream).items()
    return {key.to_user_string(): event.timestamp for key, event in events if event}


def _unfinished(workspace: Workspace) -> str:
    try:
        records = current_records(workspace, [PUBLISHED_OUTPUTS])
    except (RefusedInputError, InputError) as error:
        return getattr(error, "cause", str(error))
    if name := damaged_file(workspace, records[PUBLISHED_OUTPUTS.name]):
        return f"{name} is damaged or gone"
    if records[RAW_EXTRACTS.name].sources.get(READER) != release():
        return f"The outputs were built before dtrs {release()} was installed"
    files = (name for record in records.values() for name in record.files)
    return next((f"{name} is gone" for name in files if not (workspace / name).exists()), "")
