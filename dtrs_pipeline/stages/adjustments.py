"""A planner's adjustments, read and checked. Those that change the history go into the fit."""

import warnings
from datetime import date
from pathlib import Path

import polars as pl

from dtrs_model import DataWarning, InputError
from dtrs_model.api.models import PRESETS, Sales
from dtrs_model.api.panel import SERIES
from dtrs_model.api.planning import adjustments, history
from dtrs_pipeline.readers.lists import read_adjustment_lines
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.extracts import calendar_of
from dtrs_pipeline.stages.labels import LABELS, MEMBER_LABELS, panel_periods
from dtrs_pipeline.stages.splits import sales_of
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.sets import ADJUSTMENTS as FILE
from dtrs_pipeline.workspace.sets import present_set


def read_lines(task: Task) -> Summary:
    workspace, path, notes = task.workspace, task.settings.input.adjustments, list[str]()
    lines = _read(workspace, task.settings, notes)
    if len(past := new_among(task, lines.filter("in_history"))):
        try:
            history.refuse_unmatched_history(sales_of(task, list(panel_periods(workspace))), past)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    for note in notes:
        task.notice(note)
    task.gate(lines)
    lines.write_parquet(task.draft())
    return Summary.of(lines, changing_the_history=lines["in_history"].sum())


def _read(workspace: Workspace, settings: Settings, notes: list[str]) -> pl.DataFrame:
    if (path := _file(settings)) is None:
        return adjustments.NO_LINES.with_columns(in_history=False)
    labels = (read_published(workspace, MEMBER_LABELS[mode]) for mode in SERIES)
    known = {column.name: column.unique() for table in labels for column in table}
    given = read_adjustment_lines(path, settings, notes)
    try:
        lines = adjustments.read_adjustments(given, calendar_of(workspace), known)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return lines.with_columns(
        in_history=adjustments.in_history(known, max(panel_periods(workspace)))
    )


def lines_of(workspace: Workspace, in_history: bool) -> pl.DataFrame:
    """Read the lines as a setting, so that the model and totals can be built without this stage."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return _read(workspace, workspace.settings(), []).filter(in_history=in_history)


def as_setting(workspace: Workspace, in_history: bool) -> dict[str, list[str]]:
    if workspace.settings().input.adjustments is None:
        return {"adjustments": []}
    lines = lines_of(workspace, in_history)
    return {"adjustments": lines.select(adjustments.identity()).to_series().to_list()}


def new_among(task: Task, lines: pl.DataFrame) -> pl.DataFrame:
    """Keep the `lines` that were not published before. The others may have run their course."""
    published = present_set(task.workspace)
    if not (published and published.has(FILE)):
        return lines
    earlier = pl.read_parquet(published.folder / FILE, glob=False).select(adjustments.identity())
    return lines.remove(adjustments.identity().is_in(earlier.to_series().implode()))


def training_sales(task: Task, dates: list[date]) -> Sales:
    by_stock = PRESETS[task.settings.forecast.preset].uses_covariates
    return history.with_history_adjusted(
        sales_of(task, dates), lines_of(task.workspace, True), by_stock
    )


def _file(settings: Settings) -> Path | None:
    if (path := settings.input.adjustments) and not path.is_file():
        raise InputError(
            f"The adjustments are kept in {path}, which is not there. Restore it, or go without "
            'them with --adjustments "".'
        )
    return path


def _content(settings: Settings) -> str | None:
    """The lines, and not the bytes, since the published workbook changes with every forecast."""
    path = _file(settings)
    return read_adjustment_lines(path, settings, []).write_csv() if path else None


ADJUSTMENTS = Stage(
    "adjustments",
    LABELS,
    ("adjustments",),
    f"staged/{FILE}",
    read_lines,
    settings=("input.adjustments",),
    outside=_content,
)
