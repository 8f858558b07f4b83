"""The paper's methods as a part of the test, when `evaluation.competitors` names any."""

from typing import Any

import polars as pl

from dtrs_model import Search
from dtrs_model.common.workers import Runtime, thread_pool
from dtrs_model.evaluation.comparison import Comparison, compare_methods
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.sales import Sales
from dtrs_pipeline.report.comparison import comparison_page
from dtrs_pipeline.report.shell import with_library
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.workspace.folder import Workspace

COMPARISON_PAGE = "evaluation/comparison.html"
CATEGORY_MEANS = "evaluation/category_means.parquet"


def competitor_settings(workspace: Workspace) -> dict[str, Any]:
    """Return the settings that the competitors use. Without competitors, there are none."""
    settings = workspace.settings()
    return settings.values(["evaluation", "search"] if settings.evaluation.competitors else [])


def run_competitors(task: Task, sales: Sales, rows: pl.DataFrame, tuning: Tuning) -> Comparison:
    """Have each competitor forecast the test `rows`."""
    settings = task.settings
    past = sales.during([day for day in sales.dates if day <= rows["origin"][0]])
    with thread_pool(settings.forecast.n_jobs) as threads:
        return compare_methods(
            settings.evaluation.competitors,
            past.filled(settings.sales.absent),
            rows[sales.layout.columns],
            Search(**dict(settings.search)),
            Runtime(settings.forecast.seed, threads),
            tuning,
        )


def draft_comparison(
    task: Task, sales: Sales, comparison: Comparison, scores: pl.DataFrame
) -> None:
    comparison.means.write_parquet(task.draft(CATEGORY_MEANS))
    page = comparison_page(sales, comparison, scores)
    task.draft(COMPARISON_PAGE).write_bytes(with_library(page))
