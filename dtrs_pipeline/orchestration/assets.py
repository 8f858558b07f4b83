"""A stage as a Dagster asset with a blocking check."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import dagster as dg

from dtrs_model import InputError
from dtrs_model.panel.calendar import MONTHS
from dtrs_pipeline.gates.contracts import load_contract
from dtrs_pipeline.gates.quarantine import quarantine_file
from dtrs_pipeline.gates.validation import Breach, GateError
from dtrs_pipeline.orchestration.checks import check_specs, month_checks, verdicts
from dtrs_pipeline.orchestration.metadata import column_lineage, column_schema, markdown_table
from dtrs_pipeline.orchestration.months import (
    after_a_failure,
    claim_months,
    label_run,
    month_metadata,
    months_not_green,
    range_of,
)
from dtrs_pipeline.orchestration.names import Names
from dtrs_pipeline.orchestration.partitions import Partitions, months_named
from dtrs_pipeline.orchestration.retention import prune_runs
from dtrs_pipeline.runner.freshness import RefusedInputError
from dtrs_pipeline.runner.listener import Listener
from dtrs_pipeline.runner.stage import Stage, StageRun
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS
from dtrs_pipeline.stages.data.arrivals import Arrivals, end_run
from dtrs_pipeline.stages.data.extracts import RAW_EXTRACTS, published_extracts
from dtrs_pipeline.stages.data.panel import MONTHLY_PANEL, panel_months
from dtrs_pipeline.stages.graph import STAGES
from dtrs_pipeline.stages.model.modelling import TUNED_MODEL, TUNING_RESULTS
from dtrs_pipeline.workspace.folder import Workspace


def stage_asset(
    stage: Stage, names: Names, upstream: Sequence[dg.AssetKey], listener: Listener
) -> dg.AssetsDefinition:
    contract = stage.suites[0]
    # Dagster does not follow a change through a hundred partitions or more. With this edge it
    # still shows the model as unsynced once the sales have changed.
    inputs = (*stage.inputs, RAW_EXTRACTS) if stage is TUNED_MODEL else stage.inputs
    # Tuning depends only on the lines that change the history, but must wait for all to be checked.
    inputs += (ADJUSTMENTS,) * (stage is TUNING_RESULTS)

    # The check runs inside the asset. As a step of its own it would come after the files were
    # published, and a backfill would go on to the next asset whatever it said.
    @dg.asset(
        key=names.key(stage.name),
        description=stage.description or contract.description,
        # One group, because the UI folds each of several away and hides the lineage.
        group_name=names("forecasting"),
        deps=[names.key(source.name) for source in inputs] or upstream,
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
        # The job also takes up the months that are new.
        months = (
            None if context.job_name == names.job else _months_to_build(context, workspace, names)
        )
        task = StageRun(stage, workspace, listener, months if stage.by_month else None)
        try:
            if stage.by_month and not _is_selected(context, names, RAW_EXTRACTS):
                yield from _take_up_files(context, workspace, names, listener)
            summary = _run(context, task, names)
        except (GateError, InputError) as error:
            if stage in (RAW_EXTRACTS, MONTHLY_PANEL):
                yield from after_a_failure(context, task, names)
            yield from _failed_checks(context, task, error, names)
            raise dg.Failure(str(error), _quarantine(task), allow_retries=False) from None
        except RefusedInputError as error:
            raise dg.Failure(str(error), allow_retries=False) from None
        label_run(context, task.built_months)
        yield from _results(context, task, summary, names)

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
            metadata=_metadata(task, summary, names),
            tags={"dagster/data_version": task.record.version},
        )


def _months_to_build(
    context: dg.AssetExecutionContext, workspace: Workspace, names: Names
) -> list[str] | None:
    """A backfill keeps to its range. A run over all months also takes up new ones."""
    keys, built = range_of(context, names), set(map(MONTHS.key, panel_months(workspace)))
    return None if not keys or (built and built <= set(keys)) else keys


def _run(context: dg.AssetExecutionContext, task: StageRun, names: Names) -> Summary:
    workspace, last = task.workspace, STAGES[-1]
    # A run that stops short of publishing leaves the files to the sensor.
    publishes = _is_selected(context, names, last)
    if task.stage is RAW_EXTRACTS:
        with suppress(InputError, OSError):
            saved = replace(workspace, overrides={}).settings()
            Arrivals.of(workspace, saved).begin(workspace, publishes)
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
        months = map(MONTHS.key, published_extracts(workspace).months)
        # In a run that also builds the host's assets, the range may be of its partitions.
        partitions = Partitions(context.instance, workspace, names)
        partitions.register([*months, *set(months_named(context.run.tags)) & set(partitions.known)])
    elif task.stage is last:
        end_run(workspace)
        prune_runs(context.instance, names, task.settings.automation.keep_runs)
    return summary


def _failed_checks(
    context: dg.AssetExecutionContext, task: StageRun, error: Exception, names: Names
) -> Iterator[Any]:
    found = verdicts(task.stage, task.breaches)
    verdict = found.pop("contract")
    failure: dict[str, Any] = {"passed": False, "description": str(error)}
    failure["metadata"] = verdict["metadata"] | _quarantine(task)
    by_month = task.breaches_by_month
    if by_month:
        by_month = {month: [] for month in range_of(context, names)} | by_month
    # Only a table that got as far as its gate has been judged by the rules that warn.
    judged = list(found.values()) if isinstance(error, GateError) else []
    yield from _checks(context, task.stage, by_month, [*judged, verdict | failure])


def _checks(
    context: dg.AssetExecutionContext,
    stage: Stage,
    by_month: dict[str, list[Breach]],
    overall: list[dict[str, Any]],
) -> Iterator[Any]:
    """Yield the overall results last, unless Dagster would file them over a month's own."""
    results = [dg.AssetCheckResult(**verdict) for verdict in overall]
    if context.has_partition_key:
        yield from results
    for month, breaches in sorted(by_month.items()):
        yield from month_checks(context.instance, context.asset_key, stage, month, breaches)
    if not context.has_partition_key:
        yield from results


def _metadata(task: StageRun, summary: Summary, names: Names) -> dict[str, Any]:
    contract = load_contract(summary.contract or task.stage.contracts[0])
    return {
        "dagster/column_schema": column_schema(contract, summary.preview),
        "dagster/row_count": summary.rows,
        "path": dg.MetadataValue.path(task.workspace / task.stage.path),
        "rebuilt": not task.reused,
        "preview": _preview(summary),
        **summary.facts,
        **{title: dg.MetadataValue.md(image) for title, image in summary.pictures.items()},
        **column_lineage(contract, names.keys),
        **_quarantine(task),
    }


def _results(
    context: dg.AssetExecutionContext, task: StageRun, summary: Summary, names: Names
) -> Iterator[Any]:
    stage, metadata = task.stage, _metadata(task, summary, names)
    in_range, beyond = [], []
    if stage.by_month:
        in_range = [month for month in range_of(context, names) if month in summary.by_month]
        # A month that is as it was may have failed since, or have been built on another instance.
        unshown = months_not_green(context, names, list(summary.by_month))
        beyond = sorted({*task.built_months, *unshown} - set(in_range))
        claim_months(context, names, beyond)
    if in_range:
        # Each month has its own.
        del metadata["rebuilt"], metadata["preview"]
    for month in in_range:
        context.add_asset_metadata(
            month_metadata(summary, month, month in task.built_months), partition_key=month
        )
    for month in beyond:
        own = month_metadata(summary, month, month in task.built_months)
        shared = {name: value for name, value in metadata.items() if name not in own}
        yield dg.AssetMaterialization(context.asset_key, metadata=own | shared, partition=month)
    yield dg.MaterializeResult(metadata=metadata, data_version=dg.DataVersion(task.record.version))

    months = {*in_range, *beyond, *task.breaches_by_month}
    checked = {f"rows checked against {name}": rows for name, rows in summary.rows_checked.items()}
    overall = verdicts(stage, summary.warnings).values()
    yield from _checks(
        context,
        stage,
        {month: summary.by_month[month].warnings for month in months},
        [verdict | {"metadata": verdict["metadata"] | checked} for verdict in overall],
    )


def _preview(summary: Summary) -> dg.MetadataValue:
    return dg.MetadataValue.md(markdown_table(summary.preview))


def _quarantine(task: StageRun) -> dict[str, Any]:
    path = task.workspace / quarantine_file(task.stage.name)
    return {"quarantine": dg.MetadataValue.path(path)} if path.exists() else {}
