"""The test: the tuned settings forecast the last periods, which tuning never saw."""

from collections.abc import Sequence
from datetime import date
from functools import partial
from pathlib import Path

import polars as pl

from dtrs_model.common.workers import on_a_worker
from dtrs_model.decisions.demand.demand import Demand
from dtrs_model.evaluation import review
from dtrs_model.evaluation.backtest import Origin
from dtrs_model.evaluation.baselines import BASELINES
from dtrs_model.evaluation.scores import error_sums, scores_of
from dtrs_model.panel.sales import Sales
from dtrs_model.panel.splits import SPLITS
from dtrs_model.storage.archive import save_state
from dtrs_model.uncertainty.levels import SPREAD_LEVEL
from dtrs_pipeline.runner.parts import Part, in_parts, steps_in_runs
from dtrs_pipeline.runner.plots import Plot
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.stages.data.adjustments import training_sales
from dtrs_pipeline.stages.data.periods import panel_periods
from dtrs_pipeline.stages.data.splits import SPLIT, dates_of
from dtrs_pipeline.stages.model import retraining
from dtrs_pipeline.stages.model.competitors import (
    COMPARISON,
    competitor_settings,
    draft_comparison,
    run_competitors,
)
from dtrs_pipeline.stages.model.model_file import ModelFile
from dtrs_pipeline.stages.model.options import forecaster_settings, resources_of
from dtrs_pipeline.stages.model.retraining import model_settings, provenance
from dtrs_pipeline.stages.model.tuning import TUNING_RESULTS, load_tuning, tuning_digest
from dtrs_pipeline.workspace.parquet import write_parquet
from dtrs_pipeline.workspace.sets import Manifest, present_set

TEST_FORECASTS = "evaluation/test_forecasts.parquet"
# Demand as the test's model would have published it, without knowing the promotions.
TEST_DEMAND = "evaluation/test_demand.parquet"
# Of a large panel, the model that was tested. The published one continues from it.
TEST_MODEL = "model/tested.dtrs"


def evaluate(task: Task) -> Summary:
    train, validation, test = dates_of(task, *SPLITS)
    dates, levels = train + validation + test, task.settings.forecast.levels
    rivals, period = competitor_settings(task.workspace), task.settings.forecast.period
    now = provenance(task, dates, tuning=tuning_digest(task), levels=levels, **rivals)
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
    settings, tuning = forecaster_settings(task, periods), load_tuning(task)
    origin = Origin.of(sales, settings, len(sales.dates) - periods)
    fitted, levels = origin.fit(settings, resources_of(task), tuning), task.settings.forecast.levels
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


TEST_EVALUATION = Stage(
    name="test_evaluation",
    inputs=(TUNING_RESULTS, *SPLIT.values()),
    contracts=("test_evaluation",),
    path="evaluation/test_scores.parquet",
    build=evaluate,
    output="file",
    settings=("forecast.levels", "evaluation"),
    derived=lambda workspace: model_settings(workspace) | competitor_settings(workspace),
)
