"""The budget by category and quarter, from the sums that the stage of demand has made."""

import polars as pl

from dtrs_model.common.tables import value_of
from dtrs_model.decisions.budget.budget import budget_of
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, scan_table_of, table_of
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS
from dtrs_pipeline.stages.forecasts.demand import (
    DEMAND,
    PLANNED,
    budget_groups,
    budget_sums,
    demand_of,
)
from dtrs_pipeline.stages.forecasts.summing import nested
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL, tuned_model
from dtrs_pipeline.workspace.parquet import write_parquet


def build_budget(task: Task) -> Summary:
    workspace = task.workspace
    levels = task.settings.forecast.levels
    fitted = tuned_model(task)
    demand = demand_of(fitted, workspace / PLANNED, table_of(workspace, ADJUSTMENTS), task.settings)
    group_by = budget_groups(fitted)
    table = budget_of(demand, budget_sums(workspace).by(group_by), group_by, "quarter", levels)

    units = value_of(scan_table_of(workspace, DEMAND), pl.sum("forecast"))
    of_known_products = (pl.col("forecast") - pl.col("sold") - pl.col("launches")).sum()
    gap = (of_known_products - units) / (abs(units) + 1)
    task.gate(table, gap_to_demand=gap, holds_forecast=nested(levels))
    write_parquet(table, task.draft())
    return Summary.of(table, units=table["forecast"].sum(), launches=table["launches"].sum())


BUDGET = Stage(
    name="budget",
    inputs=(DEMAND, TUNED_MODEL, ADJUSTMENTS),
    contracts=("budget",),
    path="staged/budget.parquet",
    build=build_budget,
    output="table",
    settings=("forecast.levels",),
)
