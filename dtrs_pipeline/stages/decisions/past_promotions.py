"""What each past deal was worth, worked out for some stores at a time."""

from functools import partial

import polars as pl

from dtrs_model.decisions.promotions import past
from dtrs_model.panel.sales import Sales
from dtrs_model.panel.splits import SPLITS
from dtrs_pipeline.runner.parts import TablePart, in_parts, summary_of_file
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.stages.data.sales import sales_of
from dtrs_pipeline.stages.data.splits import SPLIT, dates_of
from dtrs_pipeline.stages.forecasts.planning import regular_in
from dtrs_pipeline.stages.model.model_file import ModelFile
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL, tuned_model_file


def list_past_promotions(task: Task) -> Summary:
    model = tuned_model_file(task)
    dates = [day for span in dates_of(task, *SPLITS) for day in span]
    sales, parts = past.in_parts(model.fitted, sales_of(task, dates))
    if len(sales.dates) < len(dates):
        task.notice(f"The panel is large, so its past promotions begin in {sales.dates[0]:%Y-%m}.")
    regular = regular_in(model.fitted, task.settings)
    in_parts(task, partial(_runs_part, model, sales, regular), parts)
    return summary_of_file(task.draft(), net_units=pl.sum("net_units").round(3))


def _runs_part(
    model: ModelFile, sales: Sales, regular: str | None, part: TablePart, stores: list[str]
) -> None:
    runs = past.runs_in(model.fitted, sales, regular, stores)
    taken = pl.sum_horizontal("usual_units", "rival_units", "later_units", "net_units")
    part.gate(
        runs,
        in_order=pl.col("first") <= pl.col("last"),
        gap_to_units=(taken - pl.col("units"))
        / (1 + pl.col("units").abs() + pl.col("usual_units")),
    )
    part.write(runs)


PAST_PROMOTIONS = Stage(
    name="past_promotions",
    inputs=(TUNED_MODEL, *SPLIT.values()),
    contracts=("past_promotions",),
    path="staged/past_promotions.parquet",
    build=list_past_promotions,
    output="table",
    settings=("sales.regular_promotion",),
)
