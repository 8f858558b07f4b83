"""Work that a test run would otherwise repeat with the same result."""

from contextlib import suppress
from types import SimpleNamespace

import joblib

from dtrs_model.auto import fitting
from dtrs_model.auto import validation as folds
from dtrs_model.common.memory import reuse_memory
from dtrs_model.forecasting.presets import auto_fits
from dtrs_pipeline.gates import expectations, screening
from dtrs_pipeline.runner import summary
from dtrs_pipeline.runner.stage import StageRun
from dtrs_pipeline.stages.data.arrivals import Arrivals, end_run
from dtrs_pipeline.stages.graph import STAGES
from tests.support.memory import is_known, remember, remembered

_expected, _picture = expectations.offending_rows_by_rule, summary.picture


def spare_repeated_work(patch):
    spare_great_expectations(patch)
    fit_each_history_once(patch)
    draw_each_kind_of_plot_once(patch)
    keep_freed_memory(patch)


def spare_great_expectations(patch):
    """Great Expectations takes milliseconds a rule, however small the table, and a run has 200.

    It still judges every rule that the screening does not know. It judges any other until it has
    once found the same rows as the screening, in a column of the same type, and as empty.
    """

    def case(table, contract, rule, rows):
        column = table[rule["kwargs"]["column"]]
        kind = (column.dtype, column.has_nulls(), column.null_count() == len(column))
        return repr((rule["type"], rule["kwargs"], contract.thresholds, kind, rows))

    def expected(table, contract, rules):
        found = [screening.offending_rows(table, rule, contract.thresholds) for rule in rules]
        cases = [case(table, contract, *each) for each in zip(rules, found, strict=True)]
        due = [number for number, each in enumerate(cases) if not is_known(each)]
        verdicts = _expected(table, contract, [rules[n] for n in due]) if due else []
        for number, rows in zip(due, verdicts, strict=True):
            if rows == found[number]:
                remember(cases[number])
            found[number] = rows
        return found

    patch.setattr(expectations, "offending_rows_by_rule", expected)


def fit_each_history_once(patch):
    """Most tests of the pipeline start from the same sales. Those of the model fit afresh."""
    patch.setattr(folds, "fit_model", _fit_model)
    patch.setattr(auto_fits, "fit_model", _fit_model)


def _fit_model(*arguments, **options):
    key = joblib.hash((arguments, options))
    return remembered(key, lambda: fitting.fit_model(*arguments, **options))


def draw_each_kind_of_plot_once(patch):
    """Those for the UI. Plots are of a kind if they differ only in their numbers."""

    def picture(plot):
        table = plot.table
        gaps = [column.has_nulls() for column in table]
        key = repr((plot.title, plot.kind, table.schema, gaps, min(len(table), 2)))
        return remembered(key, lambda: _picture(plot))

    patch.setattr(summary, "picture", picture)


def keep_freed_memory(patch):
    """Handing it back after each stage, and asking for it again, is a tenth of a small run."""
    reuse_memory()
    patch.setattr("dtrs_pipeline.runner.stage.release_memory", lambda: None)


def run_without_dagster(patch):
    """Have `dtrs run` go through the stages by itself, which spares four seconds of events."""

    def run_job(workspace, listener, stages=None):
        Arrivals.of(workspace, workspace.saved_settings()).begin(workspace)
        # The listener has heard of any error.
        with suppress(Exception):
            for stage in STAGES:
                if stages is None or stage.name in stages:
                    StageRun(stage, workspace, listener).run()
        end_run(workspace)
        return SimpleNamespace(success=listener.error is None)

    patch.setattr("dtrs_pipeline.orchestration.launch.run_job", run_job)
