"""The train, validation and test periods."""

from datetime import date
from functools import partial

import polars as pl

from dtrs_model import InputError
from dtrs_model.panel.splits import SPLITS, split_periods
from dtrs_pipeline import limits
from dtrs_pipeline.runner.freshness import RefusedInputError
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, table_of
from dtrs_pipeline.stages.data.extracts import calendar_of
from dtrs_pipeline.stages.data.horizon import horizon_of, horizon_setting, new_plan
from dtrs_pipeline.stages.data.labels import LABELS
from dtrs_pipeline.stages.data.periods import PERIOD_LABELS

PURPOSES = {
    "train": "The earliest periods, on which tuning fits its candidates.",
    "validation": "The periods on which tuning compares its candidates.",
    "test": "The last periods, hidden from tuning, on which the chosen settings are scored.",
}


def cut_split(name: str, task: Task) -> Summary:
    """Divide the panel's periods, and draft those of the split `name`."""
    periods = table_of(task.workspace, PERIOD_LABELS)
    horizon = horizon_of(task.workspace)
    calendar = calendar_of(task.workspace)
    period = calendar.period
    forecast_rows = periods["rows"][-1] * horizon
    if forecast_rows > limits.FORECAST_ROWS and not new_plan(task.workspace):
        raise InputError(
            f"{horizon} {period}s ahead come to some {forecast_rows:,} forecasts, and the limit is "
            f"{limits.FORECAST_ROWS:,}. Give a shorter --horizon, or a --plan."
        )
    spans = split_periods(periods["date"], period, horizon)
    if name == "test" and len(spans[-1]) < horizon:
        task.notice(
            f"With {len(periods)} {period}s of history, validation and test shrink from {horizon} "
            f"{period}s to {len(spans[-1])} each."
        )
    assigned = pl.DataFrame({"date": spans, "split": SPLITS}).explode("date")
    splits = assigned.join(periods.drop("season"), on="date", how="left", maintain_order="left")
    # Each split gates the whole division, since order and overlap show only across splits.
    task.gate(
        splits,
        splits_with_this_period=pl.len().over("date"),
        in_time_order=(pl.col("date") > pl.col("date").cum_max().shift()).fill_null(True),
    )
    split = splits.filter(split=name)
    split.write_parquet(task.draft())
    span = f"{calendar.key(split['date'][0])} to {calendar.key(split['date'][-1])}"
    return Summary.of(split, **{f"{period}s": span}, panel_rows=split["rows"].sum())


def dates_of(task: Task, *splits: str) -> list[list[date]]:
    """Return the periods of the first splits, which must follow on from each other."""
    spans = [table_of(task.workspace, SPLIT[name])["date"].to_list() for name in splits]
    dates = [day for span in spans for day in span]
    if dates != table_of(task.workspace, PERIOD_LABELS)["date"].to_list()[: len(dates)]:
        raise RefusedInputError("train_split", "the splits were cut with different horizons")
    return spans


SPLIT = {
    name: Stage(
        name=f"{name}_split",
        inputs=LABELS,
        contracts=("splits",),
        path=f"splits/{name}.parquet",
        build=partial(cut_split, name),
        derived=horizon_setting,
        description=f"{PURPOSES[name]} It refers to the panel's partitions, and copies nothing.",
    )
    for name in SPLITS
}
