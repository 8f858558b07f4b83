"""A planner's adjustments, read and checked. Those that change the history go into the fit."""

from datetime import date
from typing import Any

import polars as pl

from dtrs_model import InputError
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
from dtrs_pipeline.workspace.files import digest
from dtrs_pipeline.workspace.sets import present_set

FILE = "adjustments.parquet"


def read_lines(task: Task) -> Summary:
    workspace, path, notes = task.workspace, task.settings.input.adjustments, list[str]()
    labels = (read_published(workspace, MEMBER_LABELS[mode]) for mode in SERIES)
    known = {column.name: column.unique() for table in labels for column in table}
    dates = list(panel_periods(workspace))
    given = read_adjustment_lines(path, task.settings, notes) if path else adjustments.NO_LINES
    try:
        lines = adjustments.read_adjustments(given, calendar_of(workspace), known)
        lines = lines.with_columns(in_history=adjustments.in_history(known, dates[-1]))
        if len(past := new_among(task, lines.filter("in_history"))):
            history.refuse_unmatched_history(sales_of(task, dates), past)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for note in notes:
        task.notice(note)
    task.gate(lines)
    lines.write_parquet(task.draft())
    return Summary.of(lines, changing_the_history=lines["in_history"].sum())


def new_among(task: Task, lines: pl.DataFrame) -> pl.DataFrame:
    """Keep the `lines` that were not published before. The others may have run their course."""
    published = present_set(task.workspace)
    if not (published and published.has(FILE)):
        return lines
    earlier = pl.read_parquet(published.folder / FILE, glob=False).select(adjustments.identity())
    return lines.remove(adjustments.identity().is_in(earlier.to_series().implode()))


def history_lines(task: Task) -> pl.DataFrame:
    return read_published(task.workspace, ADJUSTMENTS).filter("in_history")


def training_sales(task: Task, dates: list[date]) -> Sales:
    by_stock = PRESETS[task.settings.forecast.preset].uses_covariates
    return history.with_history_adjusted(sales_of(task, dates), history_lines(task), by_stock)


def history_digest(task: Task) -> dict[str, str]:
    lines = history_lines(task).select(adjustments.identity()).to_series().to_list()
    return {"adjustments": digest(lines)} if lines else {}


def _content(settings: Settings) -> Any:
    """The lines, and not the bytes, since the published workbook changes with every forecast."""
    if (path := settings.input.adjustments) is None:
        return None
    if not path.is_file():
        raise InputError(
            f"The adjustments are kept in {path}, which is not there. Restore it, or go without "
            'them with --adjustments "".'
        )
    return read_adjustment_lines(path, settings, []).write_csv()


ADJUSTMENTS = Stage(
    "adjustments",
    LABELS,
    ("adjustments",),
    f"staged/{FILE}",
    read_lines,
    settings=("input.adjustments",),
    outside=_content,
)
