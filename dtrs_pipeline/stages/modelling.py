"""Tuning, the test of the tuned settings, and the model that is published."""

from dataclasses import replace

import polars as pl

from dtrs_model import Forecaster, Search
from dtrs_model.forecasting.scores import score
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.splits import SPLITS
from dtrs_model.storage import summarise_file
from dtrs_pipeline.stages.labels import MONTH_LABELS
from dtrs_pipeline.stages.splits import SPLIT, horizon_of, months_of, sales_of
from dtrs_pipeline.stages.stage import Stage, Summary, Task, read_published

TEST_FORECASTS = "evaluation/test_forecasts.parquet"


def tune(task: Task) -> Summary:
    train, validation = months_of(task, "train", "validation")
    sales = sales_of(task, train + validation)
    tuning = _forecaster(task).tune(sales, len(validation), task.listener.progress)
    tuning.save(task.draft())
    trials = tuning.table()
    if tuning.preset == "auto":
        task.gate(trials, shares_of_paths=pl.col("share").filter(~pl.col("chosen")).sum())
        shares = {f"{trial['path']} share": trial["share"] for trial in tuning.trials[:-1]}
        return Summary.of(trials, **shares, rmse=tuning.choice["rmse"])
    task.gate(
        trials,
        "paper_tuning",
        trials_chosen=pl.sum("chosen"),
        chosen_over_best=(pl.col("rmse") - pl.min("rmse")) * pl.col("chosen"),
    )
    return replace(Summary.of(trials.sort("rmse"), **tuning.choice), contract="paper_tuning")


def evaluate(task: Task) -> Summary:
    train, validation, test = months_of(task, *SPLITS)
    sales, levels = sales_of(task, train + validation + test), task.settings.forecast.levels
    rows = _forecaster(task, len(test)).backtest(sales, levels=levels, tuning=_tuning(task))
    scores = score(rows)
    overall = (pl.col("grouping") == "all") & (pl.col("method") != "model")
    task.gate(
        scores,
        rows_not_scored=len(rows) - rows["forecast"].is_finite().sum(),
        model_mae_above_this=pl.when(overall).then(pl.first("mae") - pl.col("mae")).otherwise(0),
    )
    scores.write_parquet(task.draft())
    rows.write_parquet(task.draft(TEST_FORECASTS))
    return Summary.of(scores, **scores.select(pl.selectors.float()).row(0, named=True))


def refit(task: Task) -> Summary:
    months = [month for span in months_of(task, *SPLITS) for month in span]
    _forecaster(task).fit(sales_of(task, months), _tuning(task)).save(task.draft())
    parameters = summarise_file(task.draft())
    task.gate(parameters)
    return Summary.of(parameters, numbers=parameters["values"].sum())


def _forecaster(task: Task, horizon: int | None = None) -> Forecaster:
    settings, options = task.settings, task.settings.forecast
    return Forecaster(
        options.preset,
        horizon or horizon_of(settings, read_published(task, MONTH_LABELS)["date"][-1]),
        absent=settings.sales.absent,
        context=settings.context_modes,
        search=Search(**dict(settings.search)),
        n_jobs=options.n_jobs,
        seed=options.seed,
    )


def _tuning(task: Task) -> Tuning:
    return Tuning.load(task.workspace / TUNING_RESULTS.path)


_SPLITS = tuple(stage.name for stage in SPLIT.values())
TUNING_RESULTS = Stage(
    "tuning_results",
    _SPLITS[:2],
    "tuning_results",
    "model/tuning.dtrs",
    tune,
    other_contracts=("paper_tuning",),
)
TEST_EVALUATION = Stage(
    "test_evaluation",
    (TUNING_RESULTS.name, *_SPLITS),
    "test_evaluation",
    "evaluation/test_scores.parquet",
    evaluate,
)
# It waits for the test, so that nothing is published from settings whose test failed its gate.
TUNED_MODEL = Stage(
    "tuned_model",
    (TUNING_RESULTS.name, TEST_EVALUATION.name, *_SPLITS),
    "tuned_model",
    "model/forecaster.dtrs",
    refit,
)
