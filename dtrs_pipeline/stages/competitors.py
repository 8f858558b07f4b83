"""The paper's methods as a part of the test, when `evaluation.competitors` names any."""

from typing import Any

import polars as pl

from dtrs_model import Search, score
from dtrs_model.common.workers import Effort, own_threads
from dtrs_model.forecasting.comparison import compare_methods
from dtrs_model.forecasting.sales import read_sales
from dtrs_model.forecasting.tuning import Tuning
from dtrs_pipeline.report.comparison import comparison_page
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.workspace.folder import Workspace

COMPARISON = PAGE, MEANS = "evaluation/comparison.html", "evaluation/category_means.parquet"


def competitor_settings(workspace: Workspace) -> dict[str, Any]:
    settings = workspace.settings()
    return settings.values(["evaluation", "search"] if settings.evaluation.competitors else [])


def with_competitors(
    task: Task, panel: pl.LazyFrame, rows: pl.DataFrame, tuning: Tuning
) -> pl.DataFrame:
    """Add each competitor's forecasts to the test `rows`, and draft the `COMPARISON`."""
    settings, sales = task.settings, read_sales(panel, task.settings.context_modes)
    past = sales.during([month for month in sales.months if month <= rows["origin"][0]])
    with own_threads(settings.forecast.n_jobs) as threads:
        comparison = compare_methods(
            settings.evaluation.competitors,
            past.filled(settings.sales.absent),
            rows[sales.layout.columns],
            Search(**dict(settings.search)),
            Effort(settings.forecast.seed, threads),
            tuning,
        )
    rows = rows.hstack(comparison.forecasts)
    comparison.means.write_parquet(task.draft(MEANS))
    task.draft(PAGE).write_text(comparison_page(sales, comparison, score(rows)), encoding="utf-8")
    return rows
