"""Price elasticities, and what each driver and holiday goes with."""

import polars as pl

from dtrs_model.api.models import driver_effects, elasticities
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.stages.modelling import TUNED_MODEL, tuned_model

# For the report: the `lift` that goes with each `value` of each `driver`.
DRIVER_EFFECTS = "model/driver_effects.parquet"


def estimate(task: Task) -> Summary:
    fitted = tuned_model(task)
    table = elasticities(fitted) if fitted.covariates.prices else task.stage.suites[0].blank()
    task.gate(
        table,
        holds_elasticity=pl.col("elasticity").is_between("lower_95", "upper_95"),
        overall_lower_95=pl.col("lower_95") * (pl.col("grouping") == "all"),
    )
    table.write_parquet(task.draft())
    driver_effects(fitted).write_parquet(task.draft(DRIVER_EFFECTS))
    return Summary.of(table)


ELASTICITIES = Stage(
    "elasticities", (TUNED_MODEL,), ("elasticities",), "staged/elasticities.parquet", estimate
)
