"""The train, validation and test periods, and the sales that they refer to."""

from dataclasses import replace
from datetime import date
from functools import lru_cache, partial
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.sales import Sales
from dtrs_model.panel.splits import SPLITS, split_periods
from dtrs_pipeline import limits
from dtrs_pipeline.readers.lists.plan import last_planned
from dtrs_pipeline.readers.panel.drivers import IRI_DRIVERS
from dtrs_pipeline.runner.freshness import RefusedInputError, require
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.extracts import calendar_of, published_extracts
from dtrs_pipeline.stages.data.labels import (
    LABELS,
    MEMBER_LABELS,
    PERIOD_LABELS,
    panel_periods,
    whole_panel,
)
from dtrs_pipeline.stages.data.panel import MONTHLY_PANEL, panel_file
from dtrs_pipeline.workspace.files import file_digest
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.plan import kept_plan, plan_in_force

PURPOSES = {
    "train": "The earliest periods, on which tuning fits its candidates.",
    "validation": "The periods on which tuning compares its candidates.",
    "test": "The last periods, hidden from tuning, on which the chosen settings are scored.",
}


def new_plan(workspace: Workspace) -> Path | None:
    """Return the plan, if it is newly given. It then sets the horizon and the rows of `forecasts`.

    Once later sales have come, one that has not changed is carried over, and changes only demand.
    """
    if workspace.settings().input.plan is None or (path := plan_in_force(workspace)) is None:
        return None
    kept = kept_plan(workspace)
    if "plan" in workspace.overrides.get("input", {}) or kept.digest != file_digest(path):
        return path
    return None if kept.origin and kept.origin < max(panel_periods(workspace)) else path


def horizon_of(workspace: Workspace) -> int:
    """Return the horizon that is set, or else how far a new plan reaches past the panel."""
    settings = workspace.settings()
    if settings.forecast.horizon or (plan := new_plan(workspace)) is None:
        return settings.forecast.horizon or Calendar(settings.forecast.period).default_horizon
    last = _last_planned(
        file_digest(plan), settings.updated(input={"plan": plan}).model_dump_json()
    )
    number = calendar_of(workspace).number
    return max(number(last) - number(max(panel_periods(workspace))), 1)


@lru_cache(maxsize=1)
def _last_planned(content: str, settings: str) -> date:
    """Read a plan once for each `content`, since every later stage asks."""
    return last_planned(Settings.model_validate_json(settings))


def horizon_setting(workspace: Workspace) -> dict[str, int]:
    return {"forecast.horizon": horizon_of(workspace)}


def cut_split(name: str, task: Task) -> Summary:
    periods, horizon = read_published(task.workspace, PERIOD_LABELS), horizon_of(task.workspace)
    calendar, rows = calendar_of(task.workspace), periods["rows"][-1] * horizon
    period = calendar.period
    if rows > limits.FORECAST_ROWS and not new_plan(task.workspace):
        raise InputError(
            f"{horizon} {period}s ahead come to some {rows:,} forecasts, and the limit is "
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
    own = splits.filter(pl.col("split") == name)
    own.write_parquet(task.draft())
    span = f"{calendar.key(own['date'][0])} to {calendar.key(own['date'][-1])}"
    return Summary.of(own, **{f"{period}s": span}, panel_rows=own["rows"].sum())


def dates_of(task: Task, *splits: str) -> list[list[date]]:
    """Return the periods of the first splits, which must follow on from each other."""
    spans = [read_published(task.workspace, SPLIT[name])["date"].to_list() for name in splits]
    dates = [day for span in spans for day in span]
    if dates != read_published(task.workspace, PERIOD_LABELS)["date"].to_list()[: len(dates)]:
        raise RefusedInputError("train_split", "the splits were cut with different horizons")
    return spans


def layout_of(task: Task) -> Layout:
    """Return the columns of the panel that the preset uses."""
    settings, names = task.settings, whole_panel(task.workspace).collect_schema().names()
    if settings.forecast.preset == "paper":
        return replace(Layout.of(names, settings.context_modes).without_prices(), has_stock=False)
    own = [*IRI_DRIVERS] * published_extracts(task.workspace).is_iri * ("promotion" in names)
    drivers = dict.fromkeys([*own, *settings.drivers])
    return Layout.of([*names, *own], settings.context_modes, drivers)


def sales_of(task: Task, dates: list[date]) -> Sales:
    """Return a run of the panel's periods, under their gated labels."""
    require(task.workspace, (MONTHLY_PANEL, *LABELS))
    files = dict.fromkeys(task.workspace / panel_file(day) for day in dates)
    panel = pl.scan_parquet(list(files), glob=False)
    layout, derived = layout_of(task), dict[str, pl.Expr]()
    if set(IRI_DRIVERS) <= set(layout.drivers) - set(panel.collect_schema()):
        derived |= IRI_DRIVERS
    for mode, stage in MEMBER_LABELS.items():
        if label := layout.modes.get(mode):
            derived[label] = pl.col(mode).replace_strict(*read_published(task.workspace, stage))
    coverage = published_extracts(task.workspace).coverage
    sales = Sales(
        panel.with_columns(**derived).select(layout.columns),
        layout,
        coverage.calendar,
        dates,
        is_stored=True,
        derived=derived,
        are_finer=coverage.frequency.is_finer_than(coverage.calendar.period),
    )
    return sales.during(dates)


def actual_sales(task: Task, dates: list[date]) -> pl.LazyFrame:
    """Return the rows that happened in a run of periods, with zeros if missing rows mean that."""
    absent = task.settings.sales.absent
    known = dates if absent == "unobserved" else list(panel_periods(task.workspace))
    return sales_of(task, known).filled(absent).during(dates).rows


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
