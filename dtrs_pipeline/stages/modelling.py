"""Tuning, the test of the tuned settings, and the model that is published."""

import shutil
from dataclasses import replace
from datetime import date

import polars as pl

from dtrs_model import Forecaster, Search
from dtrs_model.forecasting.baselines import BASELINES
from dtrs_model.forecasting.scores import score
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.splits import SPLITS
from dtrs_model.storage.archive import summarise_file
from dtrs_pipeline.readers.panel import month_key
from dtrs_pipeline.runner.plots import Plot
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.stages import retraining
from dtrs_pipeline.stages.competitors import COMPARISON, competitor_settings, with_competitors
from dtrs_pipeline.stages.panel import panel_months
from dtrs_pipeline.stages.retraining import PUBLISHED_MODEL, TUNED_AT, model_settings, provenance
from dtrs_pipeline.stages.splits import SPLIT, horizon_of, months_of, sales_of
from dtrs_pipeline.workspace.files import file_digest
from dtrs_pipeline.workspace.sets import Manifest, present_set

TEST_FORECASTS = "evaluation/test_forecasts.parquet"


def tune(task: Task) -> Summary:
    train, validation = months_of(task, "train", "validation")
    now = provenance(task, train + validation)
    if reason := retraining.reason_to_tune(task, now):
        how = f"Tuned, since {reason}."
        if TUNED_AT in task.previous.sources:
            task.listener.notice(f"Tuning again, since {reason}.")
        sales = sales_of(task, train + validation)
        tuning = _forecaster(task).tune(sales, len(validation), task.listener.progress)
        tuning.save(task.draft())
        task.record.sources.update(now, **{TUNED_AT: month_key(max(panel_months(task.workspace)))})
    else:
        how, tuning = f"Kept from {task.previous.sources[TUNED_AT]}.", _tuning(task)
        task.keep(task.stage.path)
        task.record.sources.update(task.previous.sources)
    return _gate_trials(task, tuning, how)


def _gate_trials(task: Task, tuning: Tuning, how: str) -> Summary:
    trials, title = tuning.table(), "Validation error"
    if tuning.preset == "auto":
        task.gate(trials, shares_of_paths=pl.col("share").filter(~pl.col("chosen")).sum())
        shares = {f"{trial['path']} share": trial["share"] for trial in tuning.trials[:-1]}
        plot = Plot(title, trials.select("path", RMSE="rmse", MAE="mae"), "bars")
        return Summary.of(trials, plot, how=how, **shares, rmse=tuning.choice["rmse"])
    task.gate(
        trials,
        "paper_tuning",
        trials_chosen=pl.sum("chosen"),
        chosen_over_best=(pl.col("rmse") - pl.min("rmse")) * pl.col("chosen"),
    )
    line = pl.format("rank {}, {}", "rank", "correlation")
    errors = trials.with_columns(line=line).pivot("line", index="penalty", values="rmse")
    plot = Plot(f"{title} (RMSE)", errors.sort("penalty"))
    summary = Summary.of(trials.sort("rmse"), plot, how=how, **tuning.choice)
    return replace(summary, contract="paper_tuning")


def evaluate(task: Task) -> Summary:
    train, validation, test = months_of(task, *SPLITS)
    months, levels = train + validation + test, task.settings.forecast.levels
    rivals = competitor_settings(task.workspace)
    now = provenance(task, months, tuning=_tuning_digest(task), levels=levels, **rivals)
    files, then = (
        [task.stage.path, TEST_FORECASTS, *COMPARISON * bool(rivals)],
        task.previous.sources,
    )
    if retraining.only_adds_months(now, then) and all(map(task.has, files)):
        scores, unscored = read_published(task.workspace, task.stage), 0
        for name in files:
            task.keep(name)
    else:
        forecaster, sales = _forecaster(task, len(test)), sales_of(task, months)
        tuning = _tuning(task)
        rows = forecaster.backtest(sales, levels=levels, tuning=tuning)
        if rivals:
            rows = with_competitors(task, sales, rows, tuning)
        scores, unscored = score(rows), len(rows) - int(rows["forecast"].is_finite().sum())
        scores.write_parquet(task.draft())
        rows.write_parquet(task.draft(TEST_FORECASTS))
    # Also when the test is kept, so that a correction of any month so far brings a new one.
    task.record.sources.update(now)
    overall = (pl.col("grouping") == "all") & pl.col("method").is_in(BASELINES)
    task.gate(
        scores,
        rows_not_scored=unscored,
        model_mae_above_this=pl.when(overall).then(pl.first("mae") - pl.col("mae")).otherwise(0),
        **_against_published(task, scores["wape"][0], months[-1]),
    )
    by_month = scores.filter(grouping="month").rename({"key": "month"})
    errors = Plot("Test error (MAE)", by_month.pivot("method", index="month", values="mae"))
    covered = by_month.filter(method="model").select("month", "^coverage_.*$")
    span = f"{by_month['month'][0]} to {by_month['month'][-1]}"
    figures = scores.select(pl.selectors.float()).row(0, named=True)
    return Summary.of(scores, errors, Plot("Share inside", covered), months=span, **figures)


def _against_published(task: Task, wape: float | None, origin: date) -> dict[str, pl.Expr]:
    """Return the two audits of error against the published model. Only one of them applies."""
    audits = dict.fromkeys(("wape_over_published", "wape_over_other_model"), pl.lit(0.0))
    published = present_set(task.workspace)
    if published and _has_the_same_sales(task, published.manifest):
        like = _is_like(task, published.manifest, origin)
        factor = retraining.error_over(published, wape) * (pl.int_range(pl.len()) == 0)
        audits["wape_over_published" if like else "wape_over_other_model"] = factor
    return audits


def _has_the_same_sales(task: Task, manifest: Manifest) -> bool:
    """Whether the data has its old path, or any month as it was. If not, errors do not compare."""
    shared = set(panel_months(task.workspace).values()) & set(manifest.model.values())
    return bool(shared) or manifest.settings["input"]["data"] == str(task.settings.input.data)


def _is_like(task: Task, manifest: Manifest, origin: date) -> bool:
    """Whether the errors compare. Another preset, horizon or range is a choice, not an accident."""
    then, now = manifest.settings, task.settings
    return (
        (origin >= manifest.origin or now.input.last_month is None)
        and now.forecast.horizon == then["forecast"]["horizon"]
        and now.forecast.preset == then["forecast"]["preset"]
        and now.sales.absent == then["sales"]["absent"]
        and now.input.first_month == then["input"]["first_month"]
    )


def refit(task: Task) -> Summary:
    months = [month for span in months_of(task, *SPLITS) for month in span]
    now, sales = provenance(task, months, tuning=_tuning_digest(task)), sales_of(task, months)
    if (start := retraining.model_to_update(task, now)) is None:
        how, forecaster = "Fitted to all months.", _forecaster(task).fit(sales, _tuning(task))
        forecaster.save(task.draft())
    else:
        forecaster = Forecaster.load(start.folder / PUBLISHED_MODEL)
        forecaster.n_jobs, origin = task.settings.forecast.n_jobs, start.manifest.origin
        if origin == months[-1]:
            how = "The published model, which has seen all months."
            shutil.copyfile(start.folder / PUBLISHED_MODEL, task.draft())
        else:
            how = f"Updated from the published model of {month_key(origin)}."
            forecaster.update(sales).save(task.draft())
    task.record.sources.update(now)
    parameters = summarise_file(task.draft())
    task.gate(parameters)
    steps = pl.DataFrame({"objective": forecaster.objective_history}).with_row_index("iteration")
    plot = Plot("Convergence of the factors", steps)
    return Summary.of(parameters, plot, how=how, numbers=parameters["values"].sum())


def tuned_forecaster(task: Task) -> Forecaster:
    forecaster = Forecaster.load(task.workspace / TUNED_MODEL.path)
    forecaster.n_jobs = task.settings.forecast.n_jobs
    return forecaster


def _forecaster(task: Task, horizon: int | None = None) -> Forecaster:
    settings, options = task.settings, task.settings.forecast
    return Forecaster(
        options.preset,
        horizon or horizon_of(task.workspace),
        absent=settings.sales.absent,
        context=settings.context_modes,
        search=Search(**dict(settings.search)),
        n_jobs=options.n_jobs,
        seed=options.seed,
    )


def _tuning(task: Task) -> Tuning:
    return Tuning.load(task.workspace / TUNING_RESULTS.path)


def _tuning_digest(task: Task) -> str:
    return file_digest(task.workspace / TUNING_RESULTS.path)


TUNING_RESULTS = Stage(
    "tuning_results",
    (SPLIT["train"], SPLIT["validation"]),
    ("tuning_results", "paper_tuning"),
    "model/tuning.dtrs",
    tune,
    settings=("retraining",),
    derived=model_settings,
)
TEST_EVALUATION = Stage(
    "test_evaluation",
    (TUNING_RESULTS, *SPLIT.values()),
    ("test_evaluation",),
    "evaluation/test_scores.parquet",
    evaluate,
    settings=("forecast.levels", "evaluation"),
    derived=lambda workspace: model_settings(workspace) | competitor_settings(workspace),
)
# It waits for the test, so that nothing is published from settings whose test failed its gate.
TUNED_MODEL = Stage(
    "tuned_model",
    (TUNING_RESULTS, TEST_EVALUATION, *SPLIT.values()),
    ("tuned_model",),
    "model/forecaster.dtrs",
    refit,
    derived=model_settings,
)
