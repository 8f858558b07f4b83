"""The train, validation and test months, and the sales that they refer to."""

from datetime import date
from functools import lru_cache, partial

import polars as pl

from dtrs_model import InputError
from dtrs_model.panel.absent import with_zeros
from dtrs_model.panel.calendar import month_number
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.splits import SPLITS, split_months
from dtrs_pipeline import limits
from dtrs_pipeline.readers.panel import month_key
from dtrs_pipeline.readers.plan import last_planned
from dtrs_pipeline.runner.freshness import RefusedInputError, require
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.labels import LABELS, MEMBER_LABELS, MONTH_LABELS
from dtrs_pipeline.stages.panel import MONTHLY_PANEL, panel_file, panel_months
from dtrs_pipeline.workspace.files import file_digest
from dtrs_pipeline.workspace.folder import Workspace

DEFAULT_HORIZON = 12
PURPOSES = {
    "train": "The earliest months, on which tuning fits its candidates.",
    "validation": "The months on which tuning compares its candidates.",
    "test": "The last months, hidden from tuning, on which the chosen settings are scored.",
}


def horizon_of(workspace: Workspace) -> int:
    """Return the horizon that is set, or else how far the plan reaches past the panel."""
    settings = workspace.settings()
    if settings.forecast.horizon or (plan := settings.input.plan) is None:
        return settings.forecast.horizon or DEFAULT_HORIZON
    content = file_digest(plan) if plan.is_file() else None
    last = _last_planned(content, settings.model_dump_json())
    return max(last - month_number(max(panel_months(workspace))), 1)


@lru_cache(maxsize=1)
def _last_planned(content: str | None, settings: str) -> int:
    """Read a plan once for each `content`, since every later stage asks."""
    return month_number(last_planned(Settings.model_validate_json(settings)))


def horizon_setting(workspace: Workspace) -> dict[str, int]:
    return {"forecast.horizon": horizon_of(workspace)}


def cut_split(name: str, task: Task) -> Summary:
    months, horizon = read_published(task.workspace, MONTH_LABELS), horizon_of(task.workspace)
    if (
        rows := months["rows"][-1] * horizon
    ) > limits.FORECAST_ROWS and not task.settings.input.plan:
        raise InputError(
            f"{horizon} months ahead come to some {rows:,} forecasts, and the limit is "
            f"{limits.FORECAST_ROWS:,}. Give a shorter --horizon, or a --plan."
        )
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
    spans = [read_published(task.workspace, SPLIT[name])["date"].to_list() for name in splits]
    months = [month for span in spans for month in span]
    if months != read_published(task.workspace, MONTH_LABELS)["date"].to_list()[: len(months)]:
        raise RefusedInputError("train_split", "the splits were cut with different horizons")
    return spans


def sales_of(task: Task, months: list[date]) -> pl.LazyFrame:
    """Return a query for months of the panel, under their gated labels."""
    require(task.workspace, (MONTHLY_PANEL, *LABELS))
    panel = pl.scan_parquet([task.workspace / panel_file(month) for month in months], glob=False)
    layout = Layout.of(panel.collect_schema().names(), task.settings.context_modes)
    for mode, stage in MEMBER_LABELS.items():
        if label := layout.modes.get(mode):
            labels = read_published(task.workspace, stage)
            panel = panel.with_columns(pl.col(mode).replace_strict(*labels).alias(label))
    return panel.select(layout.columns)


def actual_sales(task: Task, months: list[date]) -> pl.LazyFrame:
    """Return the rows that happened in `months`, with zeros if missing rows mean that."""
    if task.settings.sales.absent == "unobserved":
        return sales_of(task, months)
    sales = sales_of(task, list(panel_months(task.workspace)))
    layout = Layout.of(sales.collect_schema().names(), task.settings.context_modes)
    return with_zeros(sales, layout).filter(pl.col("date").is_in(months))


SPLIT = {
    name: Stage(
        f"{name}_split",
        LABELS,
        ("splits",),
        f"splits/{name}.parquet",
        partial(cut_split, name),
        derived=horizon_setting,
        description=f"{PURPOSES[name]} It refers to the panel's partitions, and copies nothing.",
    )
    for name in SPLITS
}
