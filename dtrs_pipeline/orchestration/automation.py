"""The schedule and the sensor. Both go by the files and records, never by the calendar."""

from pathlib import Path

import dagster as dg

from dtrs_model import InputError
from dtrs_model.api.panel import Calendar, Period
from dtrs_pipeline.orchestration.assets import JOB
from dtrs_pipeline.orchestration.partitions import NAME, range_tags, tags_for
from dtrs_pipeline.orchestration.resource import LAUNCHED, close_dead_run, close_stalled_runs
from dtrs_pipeline.runner.freshness import RefusedInputError, current_records, damaged_file
from dtrs_pipeline.settings import CRONS, AutomationSettings
from dtrs_pipeline.stages.arrivals import Arrivals, months_due
from dtrs_pipeline.stages.publishing import PUBLISHED_OUTPUTS
from dtrs_pipeline.workspace.files import digest
from dtrs_pipeline.workspace.folder import Workspace

SENSOR = "new_extracts"
REASON_TAG, DELIVERY_TAG = "dtrs/reason", "dtrs/delivery"
UNDER_WAY = [dg.DagsterRunStatus.QUEUED, *LAUNCHED]
# So that files which kill a run, as by filling the memory, do not do so for ever.
MOST_TRIES = 5
Decision = dg.RunRequest | dg.SkipReason


def forecast_schedule(
    root: Path, job: str, settings: AutomationSettings, period: Period
) -> dg.ScheduleDefinition:
    on = dg.DefaultScheduleStatus.RUNNING if settings.start else dg.DefaultScheduleStatus.STOPPED

    @dg.schedule(
        settings.cron or CRONS[period],
        name=f"{Calendar(period).adjective}_forecast",
        job_name=job,
        execution_timezone=settings.timezone,
        default_status=on,
    )
    def schedule(context: dg.ScheduleEvaluationContext) -> Decision:
        """Builds the months that are missing or have changed, retrains, and publishes."""
        return _decide(root, context.instance, only_new_files=False)

    return schedule


def extracts_sensor(root: Path, job: str, settings: AutomationSettings) -> dg.SensorDefinition:
    on = dg.DefaultSensorStatus.RUNNING if settings.start else dg.DefaultSensorStatus.STOPPED
    every = int(min(max(settings.quiet_seconds / 4, 1), 30))

    @dg.sensor(job, name=SENSOR, minimum_interval_seconds=every, default_status=on)
    def sensor(context: dg.SensorEvaluationContext) -> Decision:
        """Does the same as the schedule when files arrive, once they have stopped changing."""
        return _decide(root, context.instance, only_new_files=True)

    return sensor


def _decide(root: Path, instance: dg.DagsterInstance, only_new_files: bool) -> Decision:
    workspace = Workspace.open(root)
    try:
        close_dead_run(workspace, instance)
        close_stalled_runs(workspace, instance, JOB)
    except InputError as busy:
        return dg.SkipReason(str(busy))
    if instance.get_runs(dg.RunsFilter(statuses=UNDER_WAY), limit=1):
        return dg.SkipReason("A run is queued or under way.")
    settings = workspace.settings()
    arrivals = Arrivals.of(workspace, settings)
    if path := arrivals.still_arriving(settings):
        quiet = settings.automation.quiet_seconds
        return dg.SkipReason(
            f"{path} may still be being copied. Waiting for {quiet:g} quiet seconds."
        )

    if not arrivals.then:
        reason = "No run has come to an end on these files"
    elif changed := arrivals.changed:
        reason = (
            f"{len(changed):,} file(s) are new, changed or gone, such as {Path(changed[0]).name}"
        )
    elif only_new_files:
        return dg.SkipReason("No input file has changed since the last run.")
    elif (reason := _unfinished(workspace)) == "":
        return dg.SkipReason("The outputs are current: no file or setting has changed.")
    key, tags = None, {REASON_TAG: reason}
    if only_new_files:
        tags[DELIVERY_TAG] = delivery = digest(arrivals.now)
        tries = instance.get_runs(dg.RunsFilter(tags={DELIVERY_TAG: delivery}))
        if sum(not run.is_success for run in tries) >= MOST_TRIES:
            return dg.SkipReason(
                f"{MOST_TRIES} runs on these files were cut off. Start one yourself."
            )
        # Dagster starts a key only once.
        key = f"{delivery}-{len(tries)}"
    return dg.RunRequest(key, tags=_range(workspace, instance) | tags)


def _unfinished(workspace: Workspace) -> str:
    try:
        records = current_records(workspace, [PUBLISHED_OUTPUTS])
    except (RefusedInputError, InputError) as error:
        return getattr(error, "cause", str(error))
    if name := damaged_file(workspace, records[PUBLISHED_OUTPUTS.name]):
        return f"{name} is damaged or gone"
    files = (name for record in records.values() for name in record.files)
    return next((f"{name} is gone" for name in files if not (workspace / name).exists()), "")


def _range(workspace: Workspace, instance: dg.DagsterInstance) -> dict[str, str]:
    try:
        return tags_for(instance, months_due(workspace, workspace.settings()))
    except InputError:
        # The run will meet the same fault, and show it as a failed check.
        if known := instance.get_dynamic_partitions(NAME):
            return range_tags(known[-1], known[-1])
        raise
