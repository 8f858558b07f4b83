"""The table `intervals`: a lower and an upper bound for each row of `forecasts` and each level."""

from functools import partial

import numpy as np
import polars as pl

from dtrs_model.common.tables import value_of
from dtrs_model.panel.modes import compacted
from dtrs_model.uncertainty.levels import bound_names
from dtrs_pipeline.runner.parts import TablePart, in_parts, part_slices, summary_of_file
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.forecasts.forecasts import FORECASTS, REQUEST, key_columns
from dtrs_pipeline.stages.model.model_file import ModelFile
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL, tuned_model_file


def build_intervals(task: Task) -> Summary:
    levels = task.settings.forecast.levels
    request = pl.scan_parquet(task.workspace / REQUEST, glob=False)
    # The forecasts left their bounds there, but the levels may have changed since.
    has_bounds = all(bound_names(level)[0] in request.collect_schema() for level in levels)
    model = None if has_bounds else tuned_model_file(task)
    work = partial(_bound_part, model, request, task.settings)
    in_parts(task, work, part_slices(value_of(request, pl.len())))
    listed = ", ".join(f"{level:g}" for level in levels)
    return summary_of_file(task.draft(), levels=pl.lit(listed))


def _bound_part(
    model: ModelFile | None, request: pl.LazyFrame, settings: Settings, part: TablePart, rows: slice
) -> None:
    """Draft the intervals of some `rows`. Without a `model`, the `request` has their bounds."""
    keys = key_columns(settings)
    levels = settings.forecast.levels
    lowers, uppers = zip(*map(bound_names, levels), strict=True)
    if model:
        wide = request[rows].collect()
        wide = wide.with_columns(model.fitted.predict(wide, levels, part.threads))
    else:
        wide = request[rows].select(*keys, *lowers, *uppers).collect()

    # Each row is repeated for each level. Ids are copied and written far more quickly as codes.
    ids = wide[keys].with_columns(compacted(wide[mode]) for mode in settings.modes)
    table = ids[np.arange(len(wide), dtype=np.uint32).repeat(len(levels))].with_columns(
        level=np.tile(np.array(levels, float), len(wide)),
        lower=np.column_stack(wide[list(lowers)].get_columns()).ravel(),
        upper=np.column_stack(wide[list(uppers)].get_columns()).ravel(),
    )
    lower, upper = pl.col("lower"), pl.col("upper")
    is_narrowest = pl.col("level") == levels[0]
    holds_the_last = (lower <= lower.shift()) & (upper >= upper.shift())
    part.gate(table, width=upper - lower, holds_narrower=is_narrowest | holds_the_last)
    part.write(table)


INTERVALS = Stage(
    name="intervals",
    inputs=(FORECASTS, TUNED_MODEL),
    contracts=("intervals",),
    path="staged/intervals.parquet",
    build=build_intervals,
    output="table",
    settings=("forecast.levels",),
)
