"""Great Expectations itself, which is slow to import. The side process runs this."""

import os
import sys
from collections.abc import Iterable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import lazy_loader

# For a rule's number, the places of the rows that break it, or else why it could not be run.
Verdicts = dict[int, list[int] | str]


def verdicts_on(table: Any, rules: list[Any], parameters: dict[str, float]) -> Verdicts:
    """Hold an Arrow `table` to `rules`, which may name `parameters`.

    Calls must not overlap, since a context has one active batch.
    """
    batch = _batch_definition().get_batch({"dataframe": table.to_pandas(date_as_object=False)})

    def results(numbers: Iterable[int], detail: str) -> dict[int, Any]:
        numbered = [rules[number] | {"meta": {"number": number}} for number in numbers]
        suite = _library().ExpectationSuite(name="contract", expectations=numbered)
        outcome = batch.validate(suite, result_format=detail, expectation_parameters=parameters)
        return {result.expectation_config.meta["number"]: result for result in outcome.results}

    # Asking for the offending rows doubles the time, even where there are none.
    in_brief = results(range(len(rules)), "BOOLEAN_ONLY")
    verdicts: Verdicts = {number: [] for number, result in in_brief.items() if result.success}
    if broken := sorted(set(in_brief) - set(verdicts)):
        for number, result in results(broken, "COMPLETE").items():
            offenders = result.result.get("unexpected_index_list")
            verdicts[number] = offenders or str(result.exception_info)
    return verdicts


def prepare_to_judge() -> None:
    """Import the library without a third of it. Only a process that does little else may."""
    # Great Expectations takes this to mean that it is not installed, and then offers no SQL.
    sys.modules["sqlalchemy"] = None  # type: ignore[assignment]
    # Only rules about distributions use it.
    vars(import_module("scipy"))["stats"] = lazy_loader.load("scipy.stats", suppress_warning=True)
    _batch_definition()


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
