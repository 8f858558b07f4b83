"""A stage as a Dagster asset with a blocking check."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dagster as dg

from dtrs_model import InputError
from dtrs_pipeline.gates.contracts import load_contract
from dtrs_pipeline.gates.validation import GateError
from dtrs_pipeline.listener import Listener
from dtrs_pipeline.orchestration.metadata import column_schema, describe_breaches, markdown_table
from dtrs_pipeline.orchestration.partitions import MONTHS, register_months
from dtrs_pipeline.stages.ingest import RAW_EXTRACTS, published_extracts
from dtrs_pipeline.stages.stage import Stage, Summary, Task
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.records import RefusedInputError

CHECK, WARNINGS = "contract", "warnings"


class WorkspaceResource(dg.ConfigurableResource):
    """The folder that holds dtrs.toml and everything that the pipeline writes."""

    root: str

    def open(self) -> Workspace:
        return Workspace.open(Path(self.root))


def stage_asset(stage: Stage, listener: Listener) -> dg.AssetsDefinition:
    contract, *others = map(load_contract, (stage.contract, *stage.other_contracts))
    checks = [
        dg.AssetCheckSpec(name, asset=stage.name, blocking=blocking, description=_listed(rules))
        for name, blocking in ((CHECK, True), (WARNINGS, False))
        if (rules := [rule for each in (contract, *others) for rule in each.rule_names(blocking)])
    ]

    # The check runs inside the asset. As a step of its own it would come after the files were
    # published, and a backfill would go on to the next asset whatever it said.
    @dg.asset(
        name=stage.name,
        description=stage.description or contract.description,
        # One group, because the UI folds each of several away and hides the lineage.
        group_name="forecasting",
        deps=stage.inputs,
        partitions_def=MONTHS if stage.by_month else None,
        backfill_policy=dg.BackfillPolicy.single_run() if stage.by_month else None,
        check_specs=checks,
        metadata={"dagster/column_schema": column_schema(contract)},
    )
    def asset(context: dg.AssetExecutionContext, workspace: WorkspaceResource) -> Iterator[Any]:
        months = list(context.partition_keys) if stage.by_month else None
        task = Task(stage, workspace.open(), listener, months)
        try:
            summary = task.run()
        except GateError as error:
            details = {"broken rules": describe_breaches(error.breaches)}
            yield dg.AssetCheckResult(
                check_name=CHECK, passed=False, description=str(error), metadata=details
            )
            raise dg.Failure(str(error), details, allow_retries=False) from None
        except (InputError, RefusedInputError) as error:
            raise dg.Failure(str(error), allow_retries=False) from None
        finally:
            for notice in task.notices:
                context.log.warning(notice)
        if stage is RAW_EXTRACTS:
            register_months(context.instance, published_extracts(task.workspace).months)
        yield _result(context, task, summary)

    return asset


def _result(context: dg.AssetExecutionContext, task: Task, summary: Summary) -> Any:
    stage = task.stage
    metadata = {
        "dagster/column_schema": column_schema(
            load_contract(summary.contract or stage.contract), summary.preview
        ),
        "dagster/row_count": summary.rows,
        "path": dg.MetadataValue.path(task.workspace / stage.path),
        "preview": dg.MetadataValue.md(markdown_table(summary.preview)),
        **summary.facts,
    }
    for month, part in summary.by_month.items():
        own = {
            "dagster/partition_row_count": part.rows,
            "preview": dg.MetadataValue.md(markdown_table(part.preview)),
            **part.facts,
        }
        context.add_asset_metadata(own, partition_key=month)
    if summary.by_month:
        del metadata["preview"]
    checked = {f"rows checked against {name}": rows for name, rows in task.rows_checked.items()}
    results = [dg.AssetCheckResult(check_name=CHECK, passed=True, metadata=checked)]
    if load_contract(stage.contract).rule_names(blocking=False):
        details = {"broken rules": describe_breaches(task.warnings)} if task.warnings else {}
        results.append(
            dg.AssetCheckResult(
                check_name=WARNINGS,
                passed=not task.warnings,
                severity=dg.AssetCheckSeverity.WARN,
                metadata=details,
            )
        )
    return dg.MaterializeResult(metadata=metadata, check_results=results)


def _listed(rules: list[str]) -> str:
    return "\n".join(f"- {rule}" for rule in dict.fromkeys(rules))
