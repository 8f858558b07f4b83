"""A stage as a Dagster asset with a blocking check."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import dagster as dg

from dtrs_model import InputError
from dtrs_model.panel.calendar import MONTHS
from dtrs_pipeline.gates.validation import GateError
from dtrs_pipeline.orchestration.checks import (
    check_specs,
)
from dtrs_pipeline.orchestration.metadata import column_lineage, column_schema
from dtrs_pipeline.orchestration.months import (
    after_a_failure,
    label_run,
    range_of,
)
from dtrs_pipeline.orchestration.names import Names
from dtrs_pipeline.orchestration.partitions import Partitions, months_named
from dtrs_pipeline.orchestration.results import (
    asset_metadata,
    failed_checks,
    failure_text,
    passed_results,
    quarantine_metadata,
)
from dtrs_pipeline.orchestration.retention import prune_runs
from dtrs_pipeline.runner.freshness import RefusedInputError
from dtrs_pipeline.runner.listener import Listener
from dtrs_pipeline.runner.stage import Stage, StageRun
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.stages.data.arrivals import Arrivals, end_run
from dtrs_pipeline.stages.data.extracts import RAW_EXTRACTS, extracts_of
from dtrs_pipeline.stages.data.panel import MONTHLY_PANEL, panel_months
from dtrs_pipeline.stages.graph import PUBLISHED_OUTPUTS
from dtrs_pipeline.workspace.folder import Workspace


def stage_asset(
    stage: Stage, names: Names, upstream: Sequence[dg.AssetKey], listener: Listener
) -> dg.AssetsDefinition:
    """Return the asset that runs `stage`. A stage without inputs follows the host's `upstream`."""
    contract = stage.suites[0]
    parents = [names.key(parent.name) for parent in (*stage.inputs, *stage.waits_for)]

    # The check runs inside the asset. As a step of its own it would come after the files were
    # published, and a backfill would go on to the next asset whatever it said.
    @dg.asset(
        key=names.key(stage.name),
        description=stage.description or contract.description,
        # One group, because the UI folds each of several away and hides the lineage.
        group_name=names.prefixed("forecasting"),
        deps=parents or upstream,
        partitions_def=names.by_month if stage.by_month else None,
        backfill_policy=dg.BackfillPolicy.single_run() if stage.by_month else None,
        check_specs=check_specs(stage, names),
        required_resource_keys={names.resource},
        metadata={
            "dagster/column_schema": column_schema(contract),
            "column lineage": column_lineage(contract, names.keys)["column lineage"],
        },
    )
    def asset(context: dg.AssetExecutionContext) -> Iterator[Any]:
        workspace: Workspace = getattr(context.resources, names.resource)
        months = _months_to_build(context, workspace, names) if stage.by_month else None
        task = StageRun(stage, workspace, listener, months)
        try:
            if stage.by_month and not _is_selected(context, names, RAW_EXTRACTS):
                yield from _take_up_files(context, workspace, names, listener)
            summary = _run(context, task, names)
        except (GateError, InputError) as error:
            if stage in (RAW_EXTRACTS, MONTHLY_PANEL):
                yield from after_a_failure(context, task, names)
            yield from failed_checks(context, task, error, names)
            raise dg.Failure(
                failure_text(error, names), quarantine_metadata(task), allow_retries=False
            ) from None
        except RefusedInputError as error:
            raise dg.Failure(str(error), allow_retries=False) from None
        label_run(context, task.built_months)
        yield from passed_results(context, task, summary, names)

    return asset


def _is_selected(context: dg.AssetExecutionContext, names: Names, stage: Stage) -> bool:
    return names.key(stage.name) in context.job_def.asset_layer.selected_asset_keys


def _take_up_files(
    context: dg.AssetExecutionContext, workspace: Workspace, names: Names, listener: Listener
) -> Iterator[dg.AssetMaterialization]:
    """Read any source files that have changed, or a backfill would rebuild the old sales."""
    task = StageRun(RAW_EXTRACTS, workspace, listener)
    summary = _run(context, task, names)
    if not task.reused:
        yield dg.AssetMaterialization(
            names.key(RAW_EXTRACTS.name),
            metadata=asset_metadata(task, summary, names),
            tags={"dagster/data_version": task.record.version},
        )


def _months_to_build(
    context: dg.AssetExecutionContext, workspace: Workspace, names: Names
) -> list[str] | None:
    """Return a backfill's range, or None for all months.

    The job, and a range of all the months that are built, also take up those that are new.
    """
    if context.job_name == names.job:
        return None
    in_range = range_of(context, names)
    built = set(map(MONTHS.key, panel_months(workspace)))
    covers_all = bool(built) and built <= set(in_range)
    return None if covers_all or not in_range else in_range


def _run(context: dg.AssetExecutionContext, task: StageRun, names: Names) -> Summary:
    """Run a stage. The first and the last also mark the start and the end of the whole run."""
    workspace = task.workspace
    # A run that stops short of publishing leaves the files to the sensor.
    publishes = _is_selected(context, names, PUBLISHED_OUTPUTS)
    if task.stage is RAW_EXTRACTS:
        with suppress(InputError, OSError):
            Arrivals.of(workspace, workspace.saved_settings()).begin(workspace, publishes)
    try:
        summary = task.run()
    except Exception:
        # The same files would fail again. An interruption is no Exception.
        if publishes:
            end_run(workspace)
        raise
    finally:
        for notice in task.notices:
            context.log.warning(notice)
    if task.stage is RAW_EXTRACTS:
        _register_months(context, workspace, names)
    elif task.stage is PUBLISHED_OUTPUTS:
        end_run(workspace)
        prune_runs(context.instance, names, task.settings.automation.keep_runs)
    return summary


def _register_months(context: dg.AssetExecutionContext, workspace: Workspace, names: Names) -> None:
    """Make the months of the sales the partitions, with those that this run was started for."""
    partitions = Partitions(context.instance, workspace, names)
    of_the_sales = map(MONTHS.key, extracts_of(workspace).months)
    # In a run that also builds the host's assets, the range may be of its partitions.
    of_this_run = set(months_named(context.run.tags)) & set(partitions.registered)
    partitions.register([*of_the_sales, *of_this_run])
