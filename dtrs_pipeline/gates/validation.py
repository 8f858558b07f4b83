"""Running a contract on a table."""

import os
import threading
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import polars as pl

from dtrs_model.common.tables import list_rows, plain_text
from dtrs_pipeline.gates.contracts import NOT_NULL, TYPES, Contract, blocks
from dtrs_pipeline.gates.screening import offending_rows
from dtrs_pipeline.workspace.files import StoredTable, first_rows

EXAMPLES = 5
# A Great Expectations context has one active batch.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Breach:
    """A broken rule, with the `count` of rows that break it, and those `rows` or the first."""

    contract: str
    rule: str
    count: int
    rows: StoredTable
    fix: str = ""
    blocking: bool = True
    gate: str | None = None
    shown: int = EXAMPLES

    @property
    def examples(self) -> pl.DataFrame:
        return self.rows.head(self.shown)

    @property
    def listing(self) -> str:
        return list_rows(self.examples)

    def shortened(self, most: int | None = None) -> "Breach":
        """Keep the first rows: by default, those that are shown."""
        return replace(self, rows=first_rows(self.rows, most or self.shown))

    def __str__(self) -> str:
        heading = f'{self.contract}: {self.count:,} row(s) break the rule "{self.rule}".'
        return "\n".join(filter(None, [heading, self.listing, self.fix]))


class GateError(Exception):
    """A table broke blocking rules, so its stage published nothing."""

    def __init__(self, breaches: list[Breach]) -> None:
        self.breaches = pooled(breaches)
        super().__init__("\n".join(map(str, self.breaches)))


def pooled(breaches: list[Breach]) -> list[Breach]:
    """Join the breaches of one rule by several parts of a table."""
    by_rule: dict[str, list[Breach]] = {}
    for breach in breaches:
        by_rule.setdefault(breach.rule, []).append(breach)
    return [
        replace(
            parts[0],
            count=sum(part.count for part in parts),
            rows=pl.concat([part.rows for part in parts], how="diagonal_relaxed"),
        )
        for parts in by_rule.values()
    ]


def validate(table: pl.DataFrame, contract: Contract, quick: bool = False) -> list[Breach]:
    """Return every rule of `contract` that `table`, with its audit columns, breaks.

    If `quick`, Great Expectations is asked only about rules that `screening` does not know.
    """
    if (breaches := _shape_breaches(table, contract)) or table.is_empty():
        return breaches
    rules = contract.rules_for(table.columns)
    found = [offending_rows(table, rule, contract.thresholds) if quick else None for rule in rules]
    offenders = _expected(table, contract, rules) if None in found else found
    return [
        Breach(
            contract.name,
            rule["meta"]["rule"],
            len(rows),
            _offenders(table, contract, rule, rows),
            _advice(rule),
            blocking=blocks(rule),
            gate=rule["meta"].get("gate"),
            shown=rule["meta"].get("examples", EXAMPLES),
        )
        for rule, rows in zip(rules, offenders, strict=True)
        if rows
    ]


def _expected(table: pl.DataFrame, contract: Contract, rules: list[Any]) -> list[list[int]]:
    """Return for each of `rules` the places of the rows that Great Expectations faults."""
    numbered = [rule | {"meta": {"number": n}} for n, rule in enumerate(rules)]
    frame = _columns_for(table, rules).to_pandas()
    with _ONE_AT_A_TIME:
        suite = _library().ExpectationSuite(name=contract.name, expectations=numbered)
        batch = _batch_definition().get_batch({"dataframe": frame})
        outcome = batch.validate(
            suite, result_format="COMPLETE", expectation_parameters=contract.thresholds
        )
    # Great Expectations drops a rule of unknown type with no more than a log line.
    if len(outcome.results) != len(rules):
        raise RuntimeError(f"Only {len(outcome.results)} of {contract.name}'s rules could be run.")

    offenders: list[list[int]] = [[] for _ in rules]
    for result in (each for each in outcome.results if not each.success):
        number = result.expectation_config.meta["number"]
        if not result.result.get("unexpected_index_list"):
            name = rules[number]["meta"]["rule"]
            raise RuntimeError(f"Cannot run {name!r}: {result.exception_info}")
        offenders[number] = result.result["unexpected_index_list"]
    return offenders


def _columns_for(table: pl.DataFrame, rules: list[dict[str, Any]]) -> pl.DataFrame:
    """Select what the rules look at, in the forms on which Great Expectations is quick.

    It loops in Python over narrow integers, and text is slow to convert only to see if it is there.
    """
    valued = {rule["kwargs"]["column"] for rule in rules if rule["type"] != NOT_NULL}
    ruled = plain_text(table.select(sorted({rule["kwargs"]["column"] for rule in rules})))
    filled = [
        name for name in ruled.select(pl.col(pl.String, pl.Date)).columns if name not in valued
    ]
    marks = (pl.when(pl.col(name).is_not_null()).then(0.0).alias(name) for name in filled)
    return ruled.cast({pl.selectors.integer(): pl.Int64}).with_columns(marks)


def _advice(rule: Any) -> str:
    fix, gate = rule["meta"].get("fix", ""), rule["meta"].get("gate")
    if gate and blocks(rule):
        gates = f"{{{gate}: {{action: warn}}}}"
        return (
            f"{fix} If all is as it should be, run with --accept {gate}. In the Dagster UI, open "
            'the job, shift-click "Materialize all", choose any month and paste this: '
            f"resources: {{workspace: {{config: {{gates: {gates}}}}}}}"
        )
    return fix


def _offenders(table: pl.DataFrame, contract: Contract, rule: Any, rows: list[int]) -> pl.DataFrame:
    other_audits = set(contract.audits) - {rule["kwargs"]["column"]}
    return plain_text(table[rows]).drop(other_audits).select(~pl.selectors.starts_with("coverage_"))


def _shape_breaches(table: pl.DataFrame, contract: Contract) -> list[Breach]:
    """Check types before pandas blurs them, and rows, since an empty table breaks no other rule."""
    if table.is_empty() and not contract.may_be_empty:
        return [Breach(contract.name, "The table has rows", 0, table)]
    breaches, types = [], plain_text(table.clear()).schema
    for name, column in contract.columns.items():
        found = types.get(name)
        if found != TYPES[column.type] and not (found is None and column.optional):
            rule = f"The column {name} holds {column.type}"
            fix = "It is missing." if found is None else f"It holds {found}."
            breaches.append(Breach(contract.name, rule, len(table), table.head(1), fix))
    return breaches


def _library() -> Any:
    """Great Expectations takes seconds to import, so only a running gate pays for it."""
    os.environ.setdefault("GX_ANALYTICS_ENABLED", "false")
    try:
        Path.home()
    except RuntimeError:
        # It asks for a home on import, and a container's user may have none. Nothing is kept there.
        os.environ["HOME"] = os.devnull
    return import_module("great_expectations")


@cache
def _batch_definition() -> Any:
    gx = _library()
    from great_expectations.data_context.types import base
    from great_expectations.execution_engine import pandas_execution_engine

    # Otherwise every table is hashed for a marker that we never read, at five times the cost.
    pandas_execution_engine.HASH_THRESHOLD = 0
    config = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        progress_bars=base.ProgressBarsConfig(globally=False),
        analytics_enabled=False,
    )
    context = gx.get_context(project_config=config, mode="ephemeral")
    asset = context.data_sources.add_pandas("stages").add_dataframe_asset("table")
    return asset.add_batch_definition_whole_dataframe("whole")
