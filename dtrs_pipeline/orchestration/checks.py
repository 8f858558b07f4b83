"""A stage's gates as Dagster checks: `contract` for rules that block, `warnings` for the rest."""

from dataclasses import replace
from typing import Any

import dagster as dg
from dagster._core.definitions.asset_checks.asset_check_evaluation import (
    AssetCheckEvaluationTargetMaterializationData,
)

from dtrs_pipeline.gates.validation import Breach, pooled
from dtrs_pipeline.orchestration.metadata import describe_breaches
from dtrs_pipeline.orchestration.names import Names
from dtrs_pipeline.runner.stage import Stage

# Each check, and whether it blocks.
CHECKS = {"contract": True, "warnings": False}


def check_specs(stage: Stage, names: Names) -> list[dg.AssetCheckSpec]:
    """Declare those of the checks for which the stage has any rule."""
    return [
        dg.AssetCheckSpec(
            name,
            asset=names.key(stage.name),
            blocking=blocking,
            description="\n".join(f"- {rule}" for rule in _rules(stage, blocking)),
            partitions_def=names.by_month if stage.by_month else None,
        )
        for name, blocking in CHECKS.items()
        if _rules(stage, blocking)
    ]


def verdicts(stage: Stage, breaches: list[Breach]) -> dict[str, dict[str, Any]]:
    """Return the result of each of the stage's checks, as arguments for Dagster's classes."""
    by_check = {}
    for name, blocking in CHECKS.items():
        if _rules(stage, blocking):
            broken = pooled([breach for breach in breaches if breach.blocking == blocking])
            by_check[name] = {
                "check_name": name,
                "passed": not broken,
                "severity": dg.AssetCheckSeverity.ERROR if blocking else dg.AssetCheckSeverity.WARN,
                "description": "\n".join(map(str, broken)) or None,
                "metadata": {"broken rules": describe_breaches(broken)} if broken else {},
            }
    return by_check


def month_checks(
    instance: dg.DagsterInstance, key: dg.AssetKey, stage: Stage, by_month: dict[str, list[Breach]]
) -> list[dg.AssetCheckEvaluation]:
    """Dagster files the result of a range under no month, so each month reports its own."""
    # The UI shows a month's check only if it names that month's latest materialization.
    targets = _latest_materializations(instance, key, set(by_month))
    return [
        dg.AssetCheckEvaluation(
            key,
            **verdict,
            blocking=CHECKS[name],
            partition=month,
            target_materialization_data=targets.get(month),
        )
        for month, breaches in sorted(by_month.items())
        for name, verdict in verdicts(stage, breaches).items()
    ]


def _latest_materializations(
    instance: dg.DagsterInstance, key: dg.AssetKey, months: set[str]
) -> dict[str | None, AssetCheckEvaluationTargetMaterializationData]:
    """Return that of each of the `months` that has one."""
    if not months:
        return {}
    kind = dg.DagsterEventType.ASSET_MATERIALIZATION
    ids = list(instance.get_latest_storage_id_by_partition(key, kind, months).values())
    if not ids:
        return {}
    found = instance.fetch_materializations(dg.AssetRecordsFilter(key, storage_ids=ids), len(ids))
    return {
        record.partition_key: AssetCheckEvaluationTargetMaterializationData(
            storage_id=record.storage_id, run_id=record.run_id, timestamp=record.timestamp
        )
        for record in found.records
    }


def _rules(stage: Stage, blocking: bool) -> list[str]:
    rules = [rule for contract in stage.suites for rule in contract.rule_names(blocking)]
    return list(dict.fromkeys(rules))


def with_launchpad_advice(breaches: list[Breach], names: Names) -> list[Breach]:
    """Add to each breach that the user may accept how that is done in the UI."""
    return [
        replace(breach, fix=f"{breach.fix} {_launchpad_advice(breach.gate, names)}")
        if breach.gate and breach.blocking
        else breach
        for breach in breaches
    ]


def _launchpad_advice(gate: str, names: Names) -> str:
    config = f"{{config: {{gates: {{{gate}: {{action: warn}}}}}}}}"
    return (
        f'In the Dagster UI, open the job {names.job}, shift-click "Materialize all", choose any '
        f"month and paste this: resources: {{{names.resource}: {config}}}"
    )
