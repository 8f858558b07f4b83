"""Tuning, the test of the tuned settings, and the model that is published."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path

import polars as pl

from dtrs_model import Forecaster, InputError, Search
from dtrs_model.common.workers import on_a_worker
from dtrs_model.decisions.demand.demand import Demand
from dtrs_model.evaluation import review
from dtrs_model.evaluation.backtest import Origin
from dtrs_model.evaluation.baselines import BASELINES
from dtrs_model.evaluation.scores import error_sums, scores_of
from dtrs_model.forecasting import fitting
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.outcomes import Outcomes
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.calendar import WEEKDAYS, Calendar
from dtrs_model.panel.sales import Sales
from dtrs_model.panel.splits import SPLITS
from dtrs_model.storage.archive import save_state, summarise_file
from dtrs_model.uncertainty.levels import SPREAD_LEVEL
from dtrs_pipeline.runner.parts import Part, in_parts, steps_in_runs
from dtrs_pipeline.runner.plots import Plot
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.stages.data.adjustments import training_sales
from dtrs_pipeline.stages.data.extracts import calendar_of
from dtrs_pipeline.stages.data.labels import PERIOD_LABELS, panel_periods
from dtrs_pipeline.stages.data.splits import SPLIT, dates_of, horizon_of, layout_of
from dtrs_pipeline.stages.model import retraining
from dtrs_pipeline.stages.model.competitors import (
    COMPARISON,
    competitor_settings,
    draft_comparison,
    run_competitors,
)
from dtrs_pipeline.stages.model.model_file import ModelFile
from dtrs_pipeline.stages.model.retraining import TUNED_AT, model_settings, provenance
from dtrs_pipeline.workspace.files import file_digest
from dtrs_pipeline.workspace.parquet import write_parquet
from dtrs_pipeline.workspace.records import read_record
from dtrs_pipeline.workspace.sets import MODEL, Manifest, PublishedSet, present_set
from dtrs_pipeline.workspace.space import lack_of_space

# The disk that the model and outputs take for each row that sells within the horizon: at least,
# and with IRI's thirty promotions.
LEAST_BYTES, MOST_BYTES = 200, 1200
TEST_FORECASTS = "evaluation/test_forecasts.parquet"
# Demand as the test's model would have published it, without knowing the promotions.
TEST_DEMAND = "evaluation/test_demand.parquet"
# Of a large panel, the model that was tested. The published one continues from it.
TEST_MODEL = "model/tested.dtrs"


def tune(task: Task) -> Summary:
    train, validation = dates_of(task, "train", "validation")
    rows = read_published(task.workspace, PERIOD_LABELS)["rows"][-1] * horizon_of(task.workspace)
    if lack := lack_of_space(task.workspace, MOST_BYTES * rows, "The model and the outputs"):
        if lack_of_space(task.workspace, LEAST_BYTES * rows, ""):
            raise InputError(lack)
        task.listener.notice(f"Warning: {lack}")
    now, options = provenance(task, train + validation), task.settings.forecast
    if options.preset == "paper" and (options.drivers or options.holidays):
        task.notice("The paper preset has no drivers or holidays, so they have no effect.")
    if reason := retraining.reason_to_tune(task, now):
        how = f"Tuned, since {reason}."
        if TUNED_AT in task.previous.sources:
            task.listener.notice(f"Tuning again, since {reason}.")
        sales = training_sales(task, train + validation)
        settings = _forecaster(task).settings
        tuning = fitting.tune(
            sales.filled(settings.absent), settings, _resources(task), len(validation)
        )
        tuning.save(task.draft())
        task.record.sources.update(
            now, **{TUNED_AT: _key(task, max(panel_periods(task.workspace)))}
        )
    else:
        how, tuning = f"Kept from {task.previous.sources[TUNED_AT]}.", _tuning(task)
        task.keep(task.stage.path)
        task.record.sources.update(task.previous.sources)
    return _gate_trials(task, tuning, how)


def _gate_trials(task: Task, tuning: Tuning, how: str) -> Summary:
    trials, title = tuning.table(), "Validation error"
    if "share" in trials.columns:
        task.gate(trials, sum_of_shares=pl.col("share").filter(~pl.col("chosen")).sum())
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
    train, validation, test = dates_of(task, *SPLITS)
    dates, levels = train + validation + test, task.settings.forecast.levels
    rivals, period = competitor_settings(task.workspace), task.settings.forecast.period
    now = provenance(task, dates, tuning=_tuning_digest(task), levels=levels, **rivals)
    files, then = (
        [task.stage.path, TEST_FORECASTS, TEST_DEMAND, *COMPARISON * bool(rivals)],
        task.previous.sources,
    )
    if retraining.only_adds_periods(now, then) and all(map(task.has, files)):
        scores, unscored = read_published(task.workspace, task.stage), 0
        for name in files + [TEST_MODEL] * task.has(TEST_MODEL):
            task.keep(name)
    else:
        scores, unscored = _draft_test(task, training_sales(task, dates), len(test))
        write_parquet(scores, task.draft())
    # Also when the test is kept, so that a correction of any period so far brings a new one.
    task.record.sources.update(now)
    overall = (pl.col("grouping") == "all") & pl.col("method").is_in(BASELINES)
    span = _span_of(scores, period)
    task.gate(
        scores,
        published_test=_other_test_periods(task, now, span),
        rows_not_scored=unscored,
        model_mae_above_this=pl.when(overall).then(pl.first("mae") - pl.col("mae")).otherwise(0),
        **_against_published(task, scores["wape"][0], dates[-1]),
    )
    by_period = scores.filter(grouping=period).rename({"key": period})
    errors = Plot("Test error (MAE)", by_period.pivot("method", index=period, values="mae"))
    covered = by_period.filter(method="model").select(period, "^coverage_.*$")
    # Dagster joins the figures of one name in a plot, and errors on other periods do not compare.
    figures = scores.select(pl.selectors.float().name.suffix(f", {span}")).row(0, named=True)
    plots = errors, Plot("Share inside", covered)
    return Summary.of(scores, *plots, **{f"{period}s": span}, **figures)


def _draft_test(task: Task, sales: Sales, periods: int) -> tuple[pl.DataFrame, int]:
    """Forecast the last `periods` from those before. Return the scores, and the rows without."""
    settings, tuning = _forecaster(task, periods).settings, _tuning(task)
    origin = Origin.of(sales, settings, len(sales.dates) - periods)
    fitted, levels = origin.fit(settings, _resources(task), tuning), task.settings.forecast.levels
    save_state(path := task.draft(TEST_MODEL), "Forecaster", fitted)
    model, comparison = ModelFile(path, fitted), None
    in_parts(task, partial(_test_demand_part, model), steps_in_runs(periods, len(fitted.offers)))
    origin, tests = on_a_worker(partial(_in_chunks, origin))
    chunks: Sequence[pl.Expr | pl.DataFrame] = tests
    if task.settings.evaluation.competitors:
        rows = pl.concat(origin.answered(fitted, each, levels, 1) for each in tests)
        comparison = run_competitors(task, sales, rows, tuning)
        chunks = [rows.hstack(comparison.forecasts)]
    sums, unscored = zip(
        *in_parts(task, partial(_test_part, model, origin, levels), chunks), strict=True
    )
    if not fitted.model.blocks:
        path.unlink()
    scores = scores_of(list(sums))
    if comparison:
        draft_comparison(task, sales, comparison, scores)
    return scores, sum(unscored)


def _in_chunks(origin: Origin) -> tuple[Origin, list[pl.Expr]]:
    """The origin comes back too, since its baselines then hold the means that all chunks share."""
    return origin, origin.chunks()


def _test_part(
    model: ModelFile, origin: Origin, levels: list[float], part: Part, rows: pl.Expr | pl.DataFrame
) -> tuple[pl.DataFrame, int]:
    """Score a chunk of the test, or `rows` that have their forecasts already."""
    if isinstance(rows, pl.Expr):
        rows = origin.answered(model.fitted, rows, levels, part.threads)
    part.write(rows, TEST_FORECASTS)
    unscored = len(rows) - int(rows["forecast"].is_finite().sum())
    return error_sums(rows, origin.past.calendar.period), unscored


def _test_demand_part(model: ModelFile, part: Part, steps: range) -> None:
    fitted, types = model.fitted, dict.fromkeys(review.FORECASTS, pl.Float64)
    # Everything may be out of season.
    blank = pl.DataFrame(schema={"store": pl.String, "product": pl.String, "date": pl.Date} | types)
    batches = Demand(fitted, threads=part.threads).batches([SPREAD_LEVEL], steps)
    table = pl.concat([blank, *(each.select(blank.columns) for each, _ in batches)])
    part.write(table.with_columns(origin=fitted.calendar.date(fitted.origin)), TEST_DEMAND)


def _span_of(scores: pl.DataFrame, period: str) -> str:
    keys = scores.filter(grouping=period)["key"]
    return f"{keys[0]} to {keys[-1]}"


def _other_test_periods(task: Task, now: retraining.Provenance, span: str) -> pl.Expr:
    """Name the published test's periods, if other settings are being tried on other periods.

    A difference in error would then be put down to the settings.
    """
    published, name = present_set(task.workspace), Path(task.stage.path).name
    if (
        published
        and published.has(name)
        and published.manifest.model["settings"] != now["settings"]
    ):
        scores = pl.read_parquet(published.folder / name, glob=False)
        if (other := _span_of(scores, published.manifest.period)) != span:
            return pl.when(pl.row_index() == 0).then(pl.lit(other)).otherwise(pl.lit(""))
    return pl.lit("")


def _against_published(task: Task, wape: float | None, origin: date) -> dict[str, pl.Expr]:
    """Return the two audits of error against the published model. Only one of them applies."""
    audits = dict.fromkeys(("wape_over_published", "wape_over_other_model"), pl.lit(0.0))
    published = present_set(task.workspace)
    # Errors by week and by month do not compare.
    alike = published and published.manifest.period == task.settings.forecast.period
    if published and alike and _has_the_same_sales(task, published.manifest):
        like = _is_like(task, published.manifest, origin)
        factor = retraining.error_over(published, wape) * (pl.int_range(pl.len()) == 0)
        audits["wape_over_published" if like else "wape_over_other_model"] = factor
    return audits


def _has_the_same_sales(task: Task, manifest: Manifest) -> bool:
    """Whether the data has its old path, or any period as it was. If not, errors do not compare."""
    shared = set(panel_periods(task.workspace).values()) & set(manifest.model.values())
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
    dates = [day for span in dates_of(task, *SPLITS) for day in span]
    now, sales = provenance(task, dates, tuning=_tuning_digest(task)), training_sales(task, dates)
    how, fitted = _published_fit(task, sales, retraining.model_to_update(task, now))
    # The model takes its test along, so that whatever it answers later is flagged too.
    tested = pl.scan_parquet(task.workspace / TEST_FORECASTS, glob=False)
    outcomes = on_a_worker(partial(Outcomes.of_backtest, tested)).after(fitted.tuning.outcomes)
    save_state(task.draft(), "Forecaster", replace(fitted, outcomes=outcomes))
    steps = pl.DataFrame({"objective": fitted.model.objective_history}).with_row_index("iteration")
    del fitted
    task.gate(outcomes.table(), "forecast_kinds")
    task.record.sources.update(now)
    parameters = on_a_worker(partial(summarise_file, task.draft()))
    task.gate(parameters)
    plot = Plot("Convergence of the factors", steps)
    return Summary.of(parameters, plot, how=how, numbers=parameters["values"].sum())


def _published_fit(
    task: Task, sales: Sales, start: PublishedSet | None
) -> tuple[str, FittedForecaster]:
    """Return the model of all `sales`, from the best start that there is, and say which."""
    settings, resources = _forecaster(task).settings, _resources(task)
    sales, period = sales.filled(settings.absent), settings.period
    if start:
        earlier, origin = (
            Forecaster.load(start.folder / MODEL).fitted,
            start.manifest.origin,
        )
        if origin == sales.dates[-1]:
            return f"The published model, which has seen all {period}s.", earlier
        how = f"Updated from the published model of {_key(task, origin)}."
        return how, fitting.update(earlier, sales, resources)
    if TEST_MODEL in read_record(task.workspace, TEST_EVALUATION.name).files:
        tested = replace(Forecaster.load(task.workspace / TEST_MODEL).fitted, settings=settings)
        how = "Continued from the test's model."
        return how, fitting.update(tested, sales, resources)
    return f"Fitted to all {period}s.", fitting.fit(sales, settings, resources, _tuning(task))


def tuned_model(task: Task) -> FittedForecaster:
    return tuned_model_file(task).fitted


def tuned_model_file(task: Task) -> ModelFile:
    return ModelFile(task.workspace / TUNED_MODEL.path)


def _resources(task: Task) -> fitting.Resources:
    options = task.settings.forecast
    return fitting.Resources(options.n_jobs, options.memory_gb, task.listener.progress)


def _forecaster(task: Task, horizon: int | None = None) -> Forecaster:
    settings, options = task.settings, task.settings.forecast
    return Forecaster(
        options.preset,
        horizon or horizon_of(task.workspace),
        period=options.period,
        week_start=WEEKDAYS[calendar_of(task.workspace).week_start]
        if options.period == "week"
        else None,
        drivers=layout_of(task).drivers,
        holidays=options.holidays or None if options.preset == "auto" else None,
        cleaning=options.cleaning,
        absent=settings.sales.absent,
        context=settings.context_modes,
        search=Search(**dict(settings.search)),
        seed=options.seed,
    )


def _key(task: Task, day: date) -> str:
    return Calendar(task.settings.forecast.period).key(day)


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
    ("tuned_model", "forecast_kinds"),
    "model/forecaster.dtrs",
    refit,
    derived=model_settings,
)
