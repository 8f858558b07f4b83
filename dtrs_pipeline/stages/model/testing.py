"""The test: the tuned settings forecast the last periods, which tuning never saw."""

from collections.abc import Sequence
from datetime import date
from functools import partial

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
from dtrs_model.uncertainty.levels import STD_LEVEL
from dtrs_pipeline.runner.parts import TablePart, in_parts, part_steps
from dtrs_pipeline.runner.plots import Plot
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, table_of
from dtrs_pipeline.stages.data.adjustments import training_sales
from dtrs_pipeline.stages.data.periods import panel_periods
from dtrs_pipeline.stages.data.splits import SPLIT, dates_of
from dtrs_pipeline.stages.model import retraining
from dtrs_pipeline.stages.model.competitors import (
    CATEGORY_MEANS,
    COMPARISON_PAGE,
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
# The model that was tested. It spares the published fit some of its work.
TEST_MODEL = "model/tested.dtrs"


def evaluate(task: Task) -> Summary:
    """Score the model and the baselines on the test, or keep the last test if that still holds."""
    train, validation, test = dates_of(task, *SPLITS)
    dates = train + validation + test
    options = task.settings.forecast
    competitors = competitor_settings(task.workspace)
    now = provenance(task, dates, tuning=tuning_digest(task), levels=options.levels, **competitors)
    files = [task.stage.path, TEST_FORECASTS, TEST_DEMAND, TEST_MODEL]
    if competitors:
        files += [COMPARISON_PAGE, CATEGORY_MEANS]

    if retraining.only_adds_periods(now, task.previous.sources) and all(map(task.has, files)):
        scores = table_of(task.workspace, task.stage)
        unscored = 0
        for name in files:
            task.keep(name)
    else:
        scores, unscored = _draft_test(task, training_sales(task, dates), len(test))
        write_parquet(scores, task.draft())
    # Also when the test is kept, so that a correction of any period so far brings a new one.
    task.record.sources.update(now)

    # The first row has the model's overall scores.
    is_baseline = (pl.col("grouping") == "all") & pl.col("method").is_in(BASELINES)
    model_mae_above = pl.first("mae") - pl.col("mae")
    task.gate(
        scores,
        published_test=_other_test_periods(task, now, tested_span(scores, options.period)),
        rows_not_scored=unscored,
        model_mae_above_this=pl.when(is_baseline).then(model_mae_above).otherwise(0),
        **_against_published(task, scores["wape"][0], dates[-1]),
    )
    return _summary(scores, options.period)


def _summary(scores: pl.DataFrame, period: str) -> Summary:
    by_period = scores.filter(grouping=period).rename({"key": period})
    errors = Plot("Test error (MAE)", by_period.pivot("method", index=period, values="mae"))
    covered = Plot("Share inside", by_period.filter(method="model").select(period, "^coverage_.*$"))
    span = tested_span(scores, period)
    # Dagster joins the figures of one name in a plot, and errors on other periods do not compare.
    figures = scores.select(pl.selectors.float().name.suffix(f", {span}")).row(0, named=True)
    return Summary.of(scores, errors, covered, **{f"{period}s": span}, **figures)


def _draft_test(task: Task, sales: Sales, periods: int) -> tuple[pl.DataFrame, int]:
    """Forecast the last `periods` from those before.

    Returns:
        The scores, and how many rows got no finite forecast.
    """
    settings = forecaster_settings(task, periods)
    levels = task.settings.forecast.levels
    tuning = load_tuning(task)
    origin = Origin.of(sales, settings, len(sales.dates) - periods)
    fitted = origin.fit(settings, resources_of(task), tuning)
    # Workers read the model from this file.
    path = task.draft(TEST_MODEL)
    save_state(path, "Forecaster", fitted)
    model = ModelFile(path, fitted)
    in_parts(task, partial(_test_demand_part, model), part_steps(periods, len(fitted.offers)))

    origin, filters = on_a_worker(partial(_in_chunks, origin))
    chunks: Sequence[pl.Expr | pl.DataFrame] = filters
    comparison = None
    if task.settings.evaluation.competitors:
        rows = pl.concat(origin.answered(fitted, chunk, levels, 1) for chunk in filters)
        comparison = run_competitors(task, sales, rows, tuning)
        chunks = [rows.hstack(comparison.forecasts)]
    results = in_parts(task, partial(_test_part, model, origin, levels), chunks)

    scores = scores_of([sums for sums, _ in results])
    if comparison:
        draft_comparison(task, sales, comparison, scores)
    return scores, sum(unscored for _, unscored in results)


def _in_chunks(origin: Origin) -> tuple[Origin, list[pl.Expr]]:
    """The origin comes back too, since its baselines then hold the means that all chunks share."""
    return origin, origin.chunks()


def _test_part(
    model: ModelFile,
    origin: Origin,
    levels: list[float],
    part: TablePart,
    rows: pl.Expr | pl.DataFrame,
) -> tuple[pl.DataFrame, int]:
    """Score a chunk of the test, or `rows` that have their forecasts already."""
    if isinstance(rows, pl.Expr):
        rows = origin.answered(model.fitted, rows, levels, part.threads)
    part.write(rows, TEST_FORECASTS)
    unscored = len(rows) - int(rows["forecast"].is_finite().sum())
    return error_sums(rows, origin.past.calendar.period), unscored


def _test_demand_part(model: ModelFile, part: TablePart, steps: range) -> None:
    """Draft the demand of some test periods."""
    fitted = model.fitted
    keys = {"store": pl.String, "product": pl.String, "date": pl.Date}
    # Everything may be out of season, and there are then no batches.
    blank = pl.DataFrame(schema=keys | dict.fromkeys(review.FORECASTS, pl.Float64))
    batches = Demand(fitted, threads=part.threads).batches([STD_LEVEL], steps)
    table = pl.concat([blank, *(demand.select(blank.columns) for demand, _ in batches)])
    part.write(table.with_columns(origin=fitted.calendar.date(fitted.origin)), TEST_DEMAND)


def tested_span(scores: pl.DataFrame, period: str) -> str:
    """Name the first and the last period that were tested."""
    keys = scores.filter(grouping=period)["key"]
    return f"{keys[0]} to {keys[-1]}"


def _other_test_periods(task: Task, now: retraining.Provenance, span: str) -> pl.Expr:
    """Name the published test's periods, if other settings are being tried on other periods.

    A difference in error would then be put down to the settings.
    """
    published = present_set(task.workspace)
    if published is None or not published.has(task.stage.file_name):
        return pl.lit("")
    if published.manifest.model["settings"] == now["settings"]:
        return pl.lit("")
    scores = pl.read_parquet(published.folder / task.stage.file_name, glob=False)
    published_span = tested_span(scores, published.manifest.period)
    if published_span == span:
        return pl.lit("")
    return pl.when(pl.row_index() == 0).then(pl.lit(published_span)).otherwise(pl.lit(""))


def _against_published(task: Task, wape: float | None, origin: date) -> dict[str, pl.Expr]:
    """Return the two audits of error against the published model. At most one of them applies."""
    audits = dict.fromkeys(("wape_over_published", "wape_over_other_model"), pl.lit(0.0))
    published = present_set(task.workspace)
    # Errors by week and by month do not compare.
    if published is None or published.manifest.period != task.settings.forecast.period:
        return audits
    if _has_the_same_sales(task, published.manifest):
        is_alike = _asks_the_same(task, published.manifest, origin)
        factor = retraining.error_over(published, wape)
        on_the_first_row = pl.when(pl.row_index() == 0).then(factor).otherwise(0.0)
        audits["wape_over_published" if is_alike else "wape_over_other_model"] = on_the_first_row
    return audits


def _has_the_same_sales(task: Task, manifest: Manifest) -> bool:
    """Whether the data has its old path, or any period as it was. If not, errors do not compare."""
    shared = set(panel_periods(task.workspace).values()) & set(manifest.model.values())
    return bool(shared) or manifest.settings["input"]["data"] == str(task.settings.input.data)


def _asks_the_same(task: Task, manifest: Manifest, origin: date) -> bool:
    """Whether the errors compare. Another preset, horizon or range is a choice, not an accident."""
    then = manifest.settings
    now = task.settings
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
