"""The table `intervals`: a lower and an upper bound for each row of `forecasts` and each level."""

from functools import partial
from itertools import chain

import numpy as np
import polars as pl

from dtrs_model.common.tables import value_of
from dtrs_model.panel.modes import compacted
from dtrs_model.uncertainty.levels import bound_names
from dtrs_pipeline.runner.parts import Part, in_parts, runs_of, summary_of_file
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.forecasts.forecasts import FORECASTS, REQUEST, key_columns
from dtrs_pipeline.stages.model.model_file import ModelFile
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL, tuned_model_file


def bound(task: Task) -> Summary:
    levels = task.settings.forecast.levels
    request = pl.scan_parquet(task.workspace / REQUEST, glob=False)
    ready = all(bound_names(level)[0] in request.collect_schema() for level in levels)
    work = partial(_bound_part, None if ready else tuned_model_file(task), request, task.settings)
    in_parts(task, work, runs_of(value_of(request, pl.len())))
    return summary_of_file(task.draft(), levels=pl.lit(", ".join(f"{n:g}" for n in levels)))


def _bound_part(
    model: ModelFile | None, request: pl.LazyFrame, settings: Settings, part: Part, run: slice
) -> None:
    """Without a `model`, the `request` has its bounds already."""
    keys, levels = key_columns(settings), settings.forecast.levels
    names, request = list(map(bound_names, levels)), request[run]
    if model:
        wide = (rows := request.collect()).with_columns(
            model.fitted.predict(rows, levels, part.threads)
        )
    else:
        wide = request.select(*keys, *chain(*names)).collect()
    # Ids are repeated for each level, and then written, far more quickly as codes.
    ids = wide[keys].with_columns(compacted(wide[mode]) for mode in settings.modes)
    lower, upper = (
        np.column_stack(wide[list(side)].get_columns()).ravel() for side in zip(*names, strict=True)
    )
    table = ids[np.arange(len(wide), dtype=np.uint32).repeat(len(levels))].with_columns(
        level=np.tile(np.array(levels, float), len(wide)), lower=lower, upper=upper
    )
    low, high = pl.col("lower"), pl.col("upper")
    nested = (low <= low.shift()) & (high >= high.shift())
    part.gate(table, width=high - low, holds_narrower=(pl.col("level") == levels[0]) | nested)
    part.write(table)


INTERVALS = Stage(
    name="intervals",
    inputs=(FORECASTS, TUNED_MODEL),
    contracts=("intervals",),
    path="staged/intervals.parquet",
    build=bound,
    output="table",
    settings=("forecast.levels",),
)
