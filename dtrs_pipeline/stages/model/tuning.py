"""Tuning: the model's free choices are made on the validation periods."""

from dataclasses import replace

import polars as pl

from dtrs_model import InputError
from dtrs_model.forecasting import fitting
from dtrs_model.forecasting.tuning import Tuning
from dtrs_pipeline.runner.plots import Plot
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, table_of
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS, training_sales
from dtrs_pipeline.stages.data.horizon import horizon_of
from dtrs_pipeline.stages.data.periods import PERIOD_LABELS, panel_periods
from dtrs_pipeline.stages.data.splits import SPLIT, dates_of
from dtrs_pipeline.stages.model import retraining
from dtrs_pipeline.stages.model.options import forecaster_settings, period_key, resources_of
from dtrs_pipeline.stages.model.retraining import TUNED_AT, model_settings, provenance
from dtrs_pipeline.workspace.files import file_digest
from dtrs_pipeline.workspace.space import lack_of_space

# The disk that the model and outputs take for each row that sells within the horizon: at least,
# and with IRI's thirty promotions.
LEAST_BYTES = 200
MOST_BYTES = 1200


def tune(task: Task) -> Summary:
    """Tune afresh if `retraining` finds a reason, and otherwise keep the last tuning."""
    train, validation = dates_of(task, "train", "validation")
    _check_the_disk(task)
    options = task.settings.forecast
    if options.preset == "paper" and (options.drivers or options.holidays):
        task.notice("The paper preset has no drivers or holidays, so they have no effect.")
    if options.preset == "paper" and options.attributes:
        task.notice("The paper preset has no attributes, so they have no effect.")

    now = provenance(task, train + validation)
    reason = retraining.reason_to_tune(task, now)
    if reason is None:
        task.keep(task.stage.path)
        task.record.sources.update(task.previous.sources)
        how = f"Kept from {task.previous.sources[TUNED_AT]}."
        return _gate_trials(task, load_tuning(task), how)

    if TUNED_AT in task.previous.sources:
        task.listener.notice(f"Tuning again, since {reason}.")
    settings = forecaster_settings(task)
    sales = training_sales(task, train + validation).filled(settings.absent)
    tuning = fitting.tune(sales, settings, resources_of(task), len(validation))
    tuning.save(task.draft())
    task.record.sources.update(now)
    task.record.sources[TUNED_AT] = period_key(task, max(panel_periods(task.workspace)))
    return _gate_trials(task, tuning, f"Tuned, since {reason}.")


def _check_the_disk(task: Task) -> None:
    """The long work starts here. Stop if its results cannot fit, and warn if they may not."""
    rows = table_of(task.workspace, PERIOD_LABELS)["rows"][-1] * horizon_of(task.workspace)
    lack = lack_of_space(task.workspace, MOST_BYTES * rows, "The model and the outputs")
    if lack is None:
        return
    if lack_of_space(task.workspace, LEAST_BYTES * rows, ""):
        raise InputError(lack)
    task.listener.notice(f"Warning: {lack}")


def _gate_trials(task: Task, tuning: Tuning, how: str) -> Summary:
    """Gate the table of what was tried. `auto` blends its trials, and `paper` chooses one."""
    trials = tuning.table()
    if "share" in trials.columns:
        task.gate(trials, sum_of_shares=pl.col("share").filter(~pl.col("chosen")).sum())
        shares = {f"{trial['path']} share": trial["share"] for trial in tuning.candidates[:-1]}
        plot = Plot("Validation error", trials.select("path", RMSE="rmse", MAE="mae"), "bars")
        return Summary.of(trials, plot, how=how, **shares, rmse=tuning.choice["rmse"])
    task.gate(
        trials,
        "paper_tuning",
        trials_chosen=pl.sum("chosen"),
        chosen_over_best=(pl.col("rmse") - pl.min("rmse")) * pl.col("chosen"),
    )
    line = pl.format("rank {}, {}", "rank", "correlation")
    errors = trials.with_columns(line=line).pivot("line", index="penalty", values="rmse")
    plot = Plot("Validation error (RMSE)", errors.sort("penalty"))
    summary = Summary.of(trials.sort("rmse"), plot, how=how, **tuning.choice)
    return replace(summary, contract="paper_tuning")


def load_tuning(task: Task) -> Tuning:
    return Tuning.load(task.workspace / TUNING_RESULTS.path)


def tuning_digest(task: Task) -> str:
    return file_digest(task.workspace / TUNING_RESULTS.path)


TUNING_RESULTS = Stage(
    name="tuning_results",
    inputs=(SPLIT["train"], SPLIT["validation"]),
    contracts=("tuning_results", "paper_tuning"),
    path="model/tuning.dtrs",
    build=tune,
    # Only the lines that change the history bear on it, and `model_settings` has those.
    waits_for=(ADJUSTMENTS,),
    settings=("retraining",),
    derived=model_settings,
)
