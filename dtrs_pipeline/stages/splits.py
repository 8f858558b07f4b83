"""The train, validation and test months, and the sales that they refer to."""

from datetime import date
from functools import partial

import polars as pl

from dtrs_model.panel.calendar import MONTH_NUMBER, month_number
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.splits import SPLITS, split_months
from dtrs_pipeline.readers.panel import month_key
from dtrs_pipeline.readers.table import read_table
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.ingest import MONTHLY_PANEL, panel_file
from dtrs_pipeline.stages.labels import LABELS, MEMBER_LABELS, MONTH_LABELS
from dtrs_pipeline.stages.stage import Stage, Summary, Task, read_published
from dtrs_pipeline.workspace.records import RefusedInputError, require

DEFAULT_HORIZON = 12
PURPOSES = {
    "train": "The earliest months, on which tuning fits its candidates.",
    "validation": "The months on which tuning compares its candidates.",
    "test": "The last months, hidden from tuning, on which the chosen settings are scored.",
}


def horizon_of(settings: Settings, last_month: date) -> int:
    """Return the horizon that is set, or else how far the plan reaches past `last_month`."""
    if settings.forecast.horizon or settings.input.plan is None:
        return settings.forecast.horizon or DEFAULT_HORIZON
    planned = read_table(settings.input.plan, settings, ["date"])
    return max(planned.select(MONTH_NUMBER.max()).item() - month_number(last_month), 1)


def cut_split(name: str, task: Task) -> Summary:
    months = read_published(task, MONTH_LABELS)
    horizon = horizon_of(task.settings, months["date"][-1])
    spans = split_months(months["date"], horizon)
    if name == "test" and len(spans[-1]) < horizon:
        task.notice(
            f"With {len(months)} months of history, validation and test shrink from {horizon} "
            f"months to {len(spans[-1])} each."
        )
    assigned = pl.DataFrame({"date": spans, "split": SPLITS}).explode("date")
    splits = assigned.join(months.drop("season"), on="date", how="left", maintain_order="left")
    # Each split gates the whole division, since order and overlap show only across splits.
    task.gate(
        splits,
        splits_with_this_month=pl.len().over("date"),
        in_time_order=(pl.col("date") > pl.col("date").cum_max().shift()).fill_null(True),
    )
    own = splits.filter(pl.col("split") == name)
    own.write_parquet(task.draft())
    span = f"{month_key(own['date'][0])} to {month_key(own['date'][-1])}"
    return Summary.of(own, months=span, panel_rows=own["rows"].sum())


def months_of(task: Task, *splits: str) -> list[list[date]]:
    """Return the months of the first splits, which must follow on from each other."""
    spans = [read_published(task, SPLIT[name])["date"].to_list() for name in splits]
    months = [month for span in spans for month in span]
    if months != read_published(task, MONTH_LABELS)["date"].to_list()[: len(months)]:
        raise RefusedInputError("The splits were cut with different horizons. Materialize all.")
    return spans


def sales_of(task: Task, months: list[date]) -> pl.LazyFrame:
    """Return a query for months of the panel, under their gated labels."""
    require(task.workspace, (MONTHLY_PANEL.name, *(stage.name for stage in LABELS)))
    panel = pl.scan_parquet([task.workspace / panel_file(month) for month in months], glob=False)
    layout = Layout.of(panel.collect_schema().names(), task.settings.context_modes)
    for mode, stage in MEMBER_LABELS.items():
        if label := layout.modes.get(mode):
            labels = read_published(task, stage)
            panel = panel.with_columns(pl.col(mode).replace_strict(*labels).alias(label))
    return panel.select(layout.columns)


SPLIT = {
    name: Stage(
        f"{name}_split",
        tuple(stage.name for stage in LABELS),
        "splits",
        f"splits/{name}.parquet",
        partial(cut_split, name),
        description=f"{PURPOSES[name]} It refers to the panel's partitions, and copies nothing.",
    )
    for name in SPLITS
}
