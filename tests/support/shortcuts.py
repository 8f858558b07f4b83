"""Work that a test run would otherwise repeat with the same result."""

import pickle
from contextlib import suppress
from types import SimpleNamespace

import joblib

from dtrs_model.auto import fitting
from dtrs_model.auto import validation as folds
from dtrs_model.forecasting.presets import auto_fits
from dtrs_pipeline.gates import expectations, screening
from dtrs_pipeline.runner import summary
from dtrs_pipeline.runner.stage import StageRun
from dtrs_pipeline.stages.data.arrivals import Arrivals, end_run
from dtrs_pipeline.stages.graph import STAGES

_expected, _picture = expectations.offending_rows_by_rule, summary.picture
_passed, _pictures, _fits = set(), {}, {}


def spare_great_expectations(patch):
    """Great Expectations takes 20 ms a rule, however small the table, and a run has 200 rules.

    It still judges every rule that the screening finds broken or does not know, and every other
    rule until it has passed it once on a column of the same type, and as empty.
    """

    def case(table, contract, rule):
        column = table[rule["kwargs"]["column"]]
        emptiness = (column.has_nulls(), column.null_count() == len(column))
        return repr((rule["type"], rule["kwargs"], contract.thresholds, column.dtype, emptiness))

    def expected(table, contract, rules):
        cases = [case(table, contract, rule) for rule in rules]
        found = [screening.offending_rows(table, rule, contract.thresholds) for rule in rules]
        due = [n for n, rows in enumerate(found) if rows != [] or cases[n] not in _passed]
        verdicts = _expected(table, contract, [rules[n] for n in due]) if due else []
        for number, rows in zip(due, verdicts, strict=True):
            found[number] = rows
            if not rows:
                _passed.add(cases[number])
        return found

    patch.setattr(expectations, "offending_rows_by_rule", expected)


def fit_each_history_once(patch):
    """Most tests of the pipeline start from the same sales. Those of the model fit afresh."""
    patch.setattr(folds, "fit_model", _fit_model)
    patch.setattr(auto_fits, "fit_model", _fit_model)


def _fit_model(*arguments, **options):
    if (key := joblib.hash((arguments, options))) not in _fits:
        _fits[key] = pickle.dumps(fitting.fit_model(*arguments, **options))
    return pickle.loads(_fits[key])


def draw_each_plot_once(patch):
    """Those for the UI."""

    def picture(plot):
        key = repr((plot.title, plot.kind, plot.table.schema, plot.table.rows()))
        if key not in _pictures:
            _pictures[key] = _picture(plot)
        return _pictures[key]

    patch.setattr(summary, "picture", picture)


def run_without_dagster(patch):
    """Have `dtrs run` go through the stages by itself, which spares four seconds of events."""

    def run_job(workspace, listener):
        Arrivals.of(workspace, workspace.saved_settings()).begin(workspace)
        # The listener has heard of any error.
        with suppress(Exception):
            for stage in STAGES:
                StageRun(stage, workspace, listener).run()
        end_run(workspace)
        return SimpleNamespace(success=listener.error is None)

    patch.setattr("dtrs_pipeline.orchestration.launch.run_job", run_job)
