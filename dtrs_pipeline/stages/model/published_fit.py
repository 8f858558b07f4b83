"""The published fit: the model of the whole history, from which every forecast is made."""

from dataclasses import replace
from functools import partial

import polars as pl

from dtrs_model import Forecaster
from dtrs_model.common.workers import on_a_worker
from dtrs_model.forecasting import fitting
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.outcomes import Outcomes
from dtrs_model.panel.sales import Sales
from dtrs_model.panel.splits import SPLITS
from dtrs_model.storage.archive import save_state, summarise_file
from dtrs_pipeline.runner.plots import Plot
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.stages.data.adjustments import training_sales
from dtrs_pipeline.stages.data.extracts import RAW_EXTRACTS
from dtrs_pipeline.stages.data.splits import SPLIT, dates_of
from dtrs_pipeline.stages.model import retraining
from dtrs_pipeline.stages.model.model_file import ModelFile
from dtrs_pipeline.stages.model.options import forecaster_settings, period_key, resources_of
from dtrs_pipeline.stages.model.retraining import model_settings, provenance
from dtrs_pipeline.stages.model.testing import TEST_EVALUATION, TEST_FORECASTS, TEST_MODEL
from dtrs_pipeline.stages.model.tuning import TUNING_RESULTS, tuning_digest
from dtrs_pipeline.workspace.sets import MODEL_FILE, PublishedSet


def refit(task: Task) -> Summary:
    """Fit or update the model on all three splits, and gate its parameters."""
    dates = [day for span in dates_of(task, *SPLITS) for day in span]
    now = provenance(task, dates, tuning=tuning_digest(task))
    sales = training_sales(task, dates)
    how, fitted = _published_fit(task, sales, retraining.model_to_update(task, now))
    # The model takes its test along, so that whatever it answers later is flagged too.
    tested = pl.scan_parquet(task.workspace / TEST_FORECASTS, glob=False)
    outcomes = on_a_worker(partial(Outcomes.of_backtest, tested)).after(fitted.tuning.outcomes)
    save_state(task.draft(), "Forecaster", replace(fitted, outcomes=outcomes))
    task.record.sources.update(now)
    objective = pl.DataFrame({"objective": fitted.model.objective_history})
    # The gate reads the file, and a large model should not be in memory twice.
    del fitted

    parameters = on_a_worker(partial(summarise_file, task.draft()))
    task.gate(parameters)
    plot = Plot("Convergence of the factors", objective.with_row_index("iteration"))
    return Summary.of(parameters, plot, how=how, numbers=parameters["values"].sum())


def _published_fit(
    task: Task, sales: Sales, start: PublishedSet | None
) -> tuple[str, FittedForecaster]:
    """Fit all `sales` from the best start that there is. Return which that was, and the model."""
    settings = forecaster_settings(task)
    resources = resources_of(task)
    sales = sales.filled(settings.absent)
    if start:
        earlier = Forecaster.load(start.folder / MODEL_FILE).fitted
        if start.manifest.origin == sales.dates[-1]:
            return f"The published model, which has seen all {settings.period}s.", earlier
        how = f"Updated from the published model of {period_key(task, start.manifest.origin)}."
        return how, fitting.update(earlier, sales, resources)
    tested = replace(Forecaster.load(task.workspace / TEST_MODEL).fitted, settings=settings)
    # Only the model of a large panel is worth continuing from.
    if tested.model.blocks:
        return "Continued from the test's model.", fitting.update(tested, sales, resources)
    return f"Fitted to all {settings.period}s.", fitting.refit(tested, sales, resources)


def tuned_model(task: Task) -> FittedForecaster:
    """Load the model, for a stage that has `TUNED_MODEL` among its inputs."""
    return tuned_model_file(task).fitted


def tuned_model_file(task: Task) -> ModelFile:
    """Like `tuned_model`, for work that goes to a worker."""
    return ModelFile(task.workspace / TUNED_MODEL.path)


# It waits for the test, so that nothing is published from settings whose test failed its gate.
TUNED_MODEL = Stage(
    name="tuned_model",
    inputs=(TUNING_RESULTS, TEST_EVALUATION, *SPLIT.values()),
    contracts=("tuned_model",),
    path="model/forecaster.dtrs",
    build=refit,
    output="file",
    # It does so through its inputs anyway. But Dagster does not follow a change through a hundred
    # partitions or more, and with this edge it still shows when the model is behind the sales.
    waits_for=(RAW_EXTRACTS,),
    derived=model_settings,
)
