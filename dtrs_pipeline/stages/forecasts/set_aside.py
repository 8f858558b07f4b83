"""The periods that the model did not take as demand, and the sales that were lost in them."""

import polars as pl

from dtrs_model.decisions.demand.set_aside import set_aside
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL, tuned_model
from dtrs_pipeline.workspace.parquet import write_parquet


def list_set_aside(task: Task) -> Summary:
    table = set_aside(tuned_model(task))
    task.gate(table, in_order=pl.col("first") <= pl.col("last"))
    write_parquet(table, task.draft())
    return Summary.of(table, lost_sales=table["lost_sales"].sum())


SET_ASIDE = Stage(
    name="set_aside",
    inputs=(TUNED_MODEL,),
    contracts=("set_aside",),
    path="staged/set_aside.parquet",
    build=list_set_aside,
    output="table",
)
