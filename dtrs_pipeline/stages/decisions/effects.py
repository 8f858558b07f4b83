"""Price elasticities, and what each driver and holiday goes with."""

from functools import partial

import polars as pl

from dtrs_model.common.workers import on_a_worker
from dtrs_model.decisions.promotions.effects import driver_effects, elasticities
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.stages.model.model_file import ModelFile
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL, tuned_model_file
from dtrs_pipeline.workspace.parquet import write_parquet

# For the report: the `lift` that goes with each `value` of each `driver`.
DRIVER_EFFECTS = "model/driver_effects.parquet"


def estimate_effects(task: Task) -> Summary:
    table, effects = on_a_worker(partial(_tables, tuned_model_file(task)))
    task.gate(
        table,
        holds_elasticity=pl.col("elasticity").is_between("lower_95", "upper_95"),
        overall_lower_95=pl.col("lower_95") * (pl.col("grouping") == "all"),
    )
    write_parquet(table, task.draft())
    effects.write_parquet(task.draft(DRIVER_EFFECTS))
    return Summary.of(table)


def _tables(model: ModelFile) -> tuple[pl.DataFrame, pl.DataFrame]:
    fitted = model.fitted
    table = elasticities(fitted) if fitted.covariates.prices else ELASTICITIES.suites[0].blank()
    return table, driver_effects(fitted)


ELASTICITIES = Stage(
    name="elasticities",
    inputs=(TUNED_MODEL,),
    contracts=("elasticities",),
    path="staged/elasticities.parquet",
    build=estimate_effects,
    output="table",
)
