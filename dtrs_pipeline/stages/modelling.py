"""Tuning, the test of the tuned settings, and the model that is published."""

import polars as pl
from pydantic import TypeAdapter

from dtrs_model import Forecaster, Search
from dtrs_model.forecasting.scores import score
from dtrs_model.forecasting.search import Tuning
from dtrs_model.panel.splits import SPLITS
from dtrs_model.storage import summarise_file
from dtrs_pipeline.stages.labels import MONTH_LABELS
from dtrs_pipeline.stages.splits import SPLIT, horizon_of, months_of, sales_of
from dtrs_pipeline.stages.stage import Stage, Summary, Task, read_published

TEST_FORECASTS = "evaluation/test_forecasts.parquet"
_TUNING_JSON = TypeAdapter(Tuning)


def tune(task: Task) -> Summary:
    train, validation = months_of(task, "train", "validation")
    sales = sales_of(task, train + validation)
    tuning = _forecaster(task).tune(sales, len(validation), task.listener.progress)
    trials = tuning.table()
    task.gate(
        trials,
        trials_chosen=pl.sum("chosen"),
        chosen_over_best=(pl.col("rmse") - pl.min("rmse")) * pl.col("chosen"),
    )
    task.draft().write_bytes(_TUNING_JSON.dump_json(tuning, indent=1))
    return Summary.of(trials.sort("rmse"), **tuning.choice)


def evaluate(task: Task) -> Summary:
    train, validation, test = months_of(task, *SPLITS)
    forecaster = _forecaster(task, len(test)).fit(sales_of(task, train + validation), _tuning(task))
    actual, levels = sales_of(task, test), task.settings.forecast.levels
    rows = forecaster.predict(actual.drop("units"), levels).with_columns(actual["units"])
    scores = score(rows, levels)
    task.gate(scores, rows_not_scored=len(actual) - rows["forecast"].is_finite().sum())
    scores.write_parquet(task.draft())
    rows.cast({pl.Categorical: pl.String}).write_parquet(task.draft(TEST_FORECASTS))
    return Summary.of(scores, **scores.drop("rows").row(0, named=True))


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
        context=settings.context_modes,
        search=Search(**dict(settings.search)),
        n_jobs=options.n_jobs,
        seed=options.seed,
    )


def _tuning(task: Task) -> Tuning:
    return _TUNING_JSON.validate_json((task.workspace / TUNING_RESULTS.path).read_bytes())


_SPLITS = tuple(stage.name for stage in SPLIT.values())
TUNING_RESULTS = Stage("tuning_results", _SPLITS[:2], "tuning_results", "model/tuning.json", tune)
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
