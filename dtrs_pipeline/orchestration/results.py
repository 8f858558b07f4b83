"""What an asset tells Dagster once its stage has run: materializations, metadata and checks."""

from collections.abc import Iterator
from typing import Any

import dagster as dg

from dtrs_pipeline.gates.contracts import load_contract
from dtrs_pipeline.gates.quarantine import quarantine_file
from dtrs_pipeline.gates.validation import Breach, GateError
from dtrs_pipeline.orchestration.checks import month_checks, verdicts, with_launchpad_advice
from dtrs_pipeline.orchestration.metadata import column_lineage, column_schema, markdown_table
from dtrs_pipeline.orchestration.months import (
    claim_months,
    month_metadata,
    months_not_green,
    range_of,
)
from dtrs_pipeline.orchestration.names import Names
from dtrs_pipeline.runner.stage import Stage, StageRun
from dtrs_pipeline.runner.summary import Summary


def passed_results(
    context: dg.AssetExecutionContext, task: StageRun, summary: Summary, names: Names
) -> Iterator[Any]:
    """Yield the materializations of a stage that has passed, and the results of its checks."""
    stage = task.stage
    metadata = asset_metadata(task, summary, names)
    in_range: list[str] = []
    beyond_range: list[str] = []
    if stage.by_month:
        in_range = [month for month in range_of(context, names) if month in summary.by_month]
        # A month that is as it was may have failed since, or have been built on another instance.
        not_green = months_not_green(context, names, list(summary.by_month))
        beyond_range = sorted({*task.built_months, *not_green} - set(in_range))
        claim_months(context, names, beyond_range)
    if in_range:
        # Each month has its own.
        del metadata["rebuilt"], metadata["preview"]
    for month in in_range:
        monthly = month_metadata(summary, month, month in task.built_months)
        context.add_asset_metadata(monthly, partition_key=month)
    for month in beyond_range:
        monthly = month_metadata(summary, month, month in task.built_months)
        shared = {name: value for name, value in metadata.items() if name not in monthly}
        yield dg.AssetMaterialization(context.asset_key, metadata=monthly | shared, partition=month)
    yield dg.MaterializeResult(metadata=metadata, data_version=dg.DataVersion(task.record.version))

    months = {*in_range, *beyond_range, *task.breaches_by_month}
    checked = {f"rows checked against {name}": rows for name, rows in summary.rows_checked.items()}
    overall = verdicts(stage, summary.warnings).values()
    yield from _checks(
        context,
        stage,
        {month: summary.by_month[month].warnings for month in months},
        [verdict | {"metadata": verdict["metadata"] | checked} for verdict in overall],
    )


def failed_checks(
    context: dg.AssetExecutionContext, task: StageRun, error: Exception, names: Names
) -> Iterator[Any]:
    """Yield the results of the checks of a stage that has failed with `error`."""
    by_check = verdicts(task.stage, with_launchpad_advice(task.breaches, names))
    contract = by_check.pop("contract")
    contract |= {
        "passed": False,
        "description": failure_text(error, names),
        "metadata": contract["metadata"] | quarantine_metadata(task),
    }
    # Only a table that got as far as its gate has been judged by the rules that warn.
    warnings = list(by_check.values()) if isinstance(error, GateError) else []
    by_month = {
        month: with_launchpad_advice(breaches, names)
        for month, breaches in task.breaches_by_month.items()
    }
    if by_month:
        by_month = {month: [] for month in range_of(context, names)} | by_month
    yield from _checks(context, task.stage, by_month, [*warnings, contract])


def failure_text(error: Exception, names: Names) -> str:
    """Say what went wrong, and how a gate can be passed from the UI."""
    if isinstance(error, GateError):
        return "\n".join(map(str, with_launchpad_advice(error.breaches, names)))
    return str(error)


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
    yield from month_checks(context.instance, context.asset_key, stage, by_month)
    if not context.has_partition_key:
        yield from results


def asset_metadata(task: StageRun, summary: Summary, names: Names) -> dict[str, Any]:
    """Return what the UI shows about a stage's table."""
    contract = load_contract(summary.contract or task.stage.contracts[0])
    return {
        "dagster/column_schema": column_schema(contract, summary.preview),
        "dagster/row_count": summary.rows,
        "path": dg.MetadataValue.path(task.workspace / task.stage.path),
        "rebuilt": not task.reused,
        "preview": dg.MetadataValue.md(markdown_table(summary.preview)),
        **summary.facts,
        **{title: dg.MetadataValue.md(image) for title, image in summary.pictures.items()},
        **column_lineage(contract, names.keys),
        **quarantine_metadata(task),
    }


def quarantine_metadata(task: StageRun) -> dict[str, Any]:
    """Point to the rows that the stage found fault with, if there are any."""
    path = task.workspace / quarantine_file(task.stage.name)
    return {"quarantine": dg.MetadataValue.path(path)} if path.exists() else {}
