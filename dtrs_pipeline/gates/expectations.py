"""A contract's rules, run by Great Expectations."""

import os
import threading
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import polars as pl

from dtrs_model.common.tables import plain_text
from dtrs_pipeline.gates.contracts import NOT_NULL, Contract, Rule

# A Great Expectations context has one active batch.
_ONE_AT_A_TIME = threading.Lock()


def offending_rows_by_rule(
    table: pl.DataFrame, contract: Contract, rules: list[Rule]
) -> list[list[int]]:
    """Return for each of `rules` the places of the rows that break it."""
    numbered = [rule | {"meta": {"number": number}} for number, rule in enumerate(rules)]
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
    for result in outcome.results:
        if result.success:
            continue
        number = result.expectation_config.meta["number"]
        if not result.result.get("unexpected_index_list"):
            name = rules[number]["meta"]["rule"]
            raise RuntimeError(f"Cannot run {name!r}: {result.exception_info}")
        offenders[number] = result.result["unexpected_index_list"]
    return offenders


def _columns_for(table: pl.DataFrame, rules: list[Rule]) -> pl.DataFrame:
    """Select what the rules look at, in the forms on which Great Expectations is quick.

    It loops in Python over narrow integers, so those are widened. Text and dates are slow to
    convert, so where a rule only asks whether a cell is filled, a zero stands in for the value.
    """
    looked_at = {rule["kwargs"]["column"] for rule in rules}
    values_matter = {rule["kwargs"]["column"] for rule in rules if rule["type"] != NOT_NULL}
    columns = plain_text(table.select(sorted(looked_at)))
    stand_ins = [
        pl.when(pl.col(name).is_not_null()).then(0.0).alias(name)
        for name in columns.select(pl.col(pl.String, pl.Date)).columns
        if name not in values_matter
    ]
    return columns.cast({pl.selectors.integer(): pl.Int64}).with_columns(stand_ins)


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
