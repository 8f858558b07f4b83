"""The products that each store is likeliest to take, backtested beside best-sellers."""

from functools import partial

import polars as pl

from dtrs_model.common.workers import on_a_worker, thread_pool
from dtrs_model.decisions.assortment.origins import TOP, Backtest
from dtrs_model.decisions.assortment.recommendations import Recommender
from dtrs_model.panel.layout import SERIES
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary, read_summary
from dtrs_pipeline.runner.task import Task, table_of
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS
from dtrs_pipeline.stages.forecasts.planning import regular_in
from dtrs_pipeline.stages.model.model_file import ModelFile
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL, tuned_model_file
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.parquet import write_parquet


def build_recommendations(task: Task) -> Summary:
    lines = table_of(task.workspace, ADJUSTMENTS).remove("in_history")
    table, backtest = on_a_worker(partial(_lists, tuned_model_file(task), lines, task.settings))
    affinity = pl.col("affinity")
    task.gate(
        table,
        rows_with_this_key=pl.len().over(SERIES),
        is_in_order=(pl.col("rank") == 1) | (affinity <= affinity.shift()),
    )
    write_parquet(table, task.draft())
    if backtest is None:
        return Summary.of(table)
    return Summary.of(table, **backtest._asdict())


def backtest_of_lists(workspace: Workspace) -> Backtest | None:
    """Return how the last build's lists did beside best-sellers, if they could be tested."""
    summary = read_summary(workspace, RECOMMENDATIONS.name)
    return Backtest(**summary.facts) if summary and summary.facts else None


def _lists(
    model: ModelFile, lines: pl.DataFrame, settings: Settings
) -> tuple[pl.DataFrame, Backtest | None]:
    recommender = Recommender(model.fitted)
    regular = regular_in(model.fitted, settings)
    with thread_pool(settings.forecast.n_jobs) as threads:
        table = recommender.recommend(
            None, TOP, "affinity", lines=lines, regular=regular, threads=threads
        )
    return table, recommender.backtest


RECOMMENDATIONS = Stage(
    name="recommendations",
    inputs=(TUNED_MODEL, ADJUSTMENTS),
    contracts=("recommendations",),
    path="staged/recommendations.parquet",
    build=build_recommendations,
    output="table",
    settings=("sales.regular_promotion",),
)
