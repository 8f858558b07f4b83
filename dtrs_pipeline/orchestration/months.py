"""What a run shows for each month of the panel.

Dagster paints every month of a failed run's range red, and knows no month of a run without a range.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import dagster as dg
from dagster._core.events import AssetMaterializationPlannedData

from dtrs_pipeline.orchestration.checks import month_checks
from dtrs_pipeline.orchestration.metadata import markdown_table
from dtrs_pipeline.orchestration.names import Names
from dtrs_pipeline.orchestration.partitions import PARTITION_TAG, months_named, range_tags
from dtrs_pipeline.runner.stage import StageRun
from dtrs_pipeline.runner.summary import Summary, read_summary
from dtrs_pipeline.stages.data.panel import MONTHLY_PANEL


def range_of(context: dg.AssetExecutionContext, names: Names) -> list[str]:
    """Return the months that the run was started for. The command and the automation name none."""
    months = context.instance.get_dynamic_partitions(names.months)
    ends = months_named(context.run.tags)
    # In a run that also builds the host's assets, the range may be of its partitions.
    if not ends or not set(ends) <= set(months):
        return []
    return list(months[months.index(ends[0]) : months.index(ends[-1]) + 1])


def label_run(context: dg.AssetExecutionContext, months: list[str]) -> None:
    """Show on a run that was started for no months in particular those that it has worked on."""
    if months and not months_named(context.run.tags):
        first, last = min(months), max(months)
        tags = {PARTITION_TAG: first} if first == last else range_tags(first, last)
        context.instance.add_run_tags(context.run.run_id, tags)


def claim_months(context: dg.AssetExecutionContext, names: Names, months: Iterable[str]) -> None:
    """Tie months outside the run's range to it. The UI judges a month by its latest such run."""
    for month in sorted(months):
        planned = dg.DagsterEvent.build_asset_materialization_planned_event(
            context.job_name,
            context.op_execution_context.op.name,
            AssetMaterializationPlannedData(names.key(MONTHLY_PANEL.name), month),
        )
        context.instance.report_dagster_event(planned, context.run.run_id)


def months_not_green(
    context: dg.AssetExecutionContext, names: Names, months: list[str]
) -> set[str]:
    """Return those of `months` that the UI shows as missing or failed."""
    instance = context.instance
    status = instance.get_status_by_partition(context.asset_key, months, names.by_month) or {}
    return {month for month in months if status.get(month) != dg.AssetPartitionStatus.MATERIALIZED}


def month_metadata(summary: Summary, month: str, rebuilt: bool) -> dict[str, Any]:
    """Return what the UI shows about one month of the panel."""
    part = summary.by_month[month]
    return part.facts | {
        "dagster/partition_row_count": part.rows,
        "preview": dg.MetadataValue.md(markdown_table(part.preview)),
        "rebuilt": rebuilt,
    }


def after_a_failure(
    context: dg.AssetExecutionContext, task: StageRun, names: Names
) -> Iterator[Any]:
    """Have the months that broke a rule turn red, and those that are as published stay green."""
    in_range = set(range_of(context, names))
    failed = [
        month
        for month, breaches in task.breaches_by_month.items()
        if any(breach.blocking for breach in breaches)
    ]
    label_run(context, failed)
    claim_months(context, names, set(failed) - in_range)

    # A backfill goes by its months, and would count as a success if none of them failed.
    if context.job_name != names.job and in_range.isdisjoint(failed):
        return
    summary = read_summary(task.workspace, MONTHLY_PANEL.name)
    if summary is None:
        return
    key = names.key(MONTHLY_PANEL.name)
    untouched = set(summary.by_month) - {*failed, *task.built_months}
    for month in sorted(in_range & untouched):
        metadata = month_metadata(summary, month, rebuilt=False)
        yield dg.AssetMaterialization(key, metadata=metadata, partition=month)
        if task.stage is not MONTHLY_PANEL:
            warnings = summary.by_month[month].warnings
            yield from month_checks(context.instance, key, MONTHLY_PANEL, {month: warnings})
