"""A planner's adjustments, checked. Those that change the history go into the fit."""

from datetime import date
from functools import lru_cache
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.decisions.demand import adjustments, history
from dtrs_model.forecasting.fitting import PRESETS
from dtrs_model.panel.layout import SERIES
from dtrs_model.panel.sales import Sales
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, table_of
from dtrs_pipeline.stages.data.extracts import calendar_of
from dtrs_pipeline.stages.data.intake import lines_typed_now, take_up
from dtrs_pipeline.stages.data.labels import LABELS, MEMBER_LABELS
from dtrs_pipeline.stages.data.periods import panel_periods
from dtrs_pipeline.stages.data.sales import sales_of
from dtrs_pipeline.workspace.adjustments import Revision, read_revision
from dtrs_pipeline.workspace.files import file_digest
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.parquet import write_parquet
from dtrs_pipeline.workspace.sets import ADJUSTMENTS_FILE, present_set

# These actions never change the history.
_ON_DEMAND = ("set", "scale", "stop")


def check_lines(task: Task) -> Summary:
    revision = read_revision(task.workspace)
    try:
        lines = _checked(task, revision)
    except InputError as error:
        raise InputError(f"{revision.sources}: {error}") from None
    task.gate(lines)
    write_parquet(lines, task.draft())
    return Summary.of(lines, changing_the_history=lines["in_history"].sum())


def _checked(task: Task, revision: Revision) -> pl.DataFrame:
    """Read the typed lines against the panel's ids and calendar, and mark those `in_history`."""
    if not revision.lines:
        return adjustments.NO_LINES.with_columns(in_history=False)
    labels = (table_of(task.workspace, MEMBER_LABELS[mode]) for mode in SERIES)
    names = {column.name: column.unique() for table in labels for column in table}
    sales = sales_of(task, list(panel_periods(task.workspace)))
    typed = typed_table(revision).with_columns(line=pl.Series(revision.line_numbers))
    lines = adjustments.read_adjustments(typed, sales.calendar, names, sales.are_finer)
    last_day = sales.calendar.last_day(sales.dates[-1])
    lines = lines.with_columns(in_history=adjustments.in_history(names, last_day))
    history.refuse_unmatched_history(sales, new_among(task, lines.filter("in_history")))
    return lines


def typed_table(revision: Revision) -> pl.DataFrame:
    """Return the lines as they were typed, in columns of text."""
    schema = dict.fromkeys(adjustments.COLUMNS, pl.String)
    return pl.DataFrame([line.model_dump() for line in revision.lines], schema)


def history_lines(workspace: Workspace) -> pl.DataFrame:
    """Return the checked lines that change the history. A fit depends on these alone."""
    path = workspace / ADJUSTMENTS.path
    if not path.is_file():
        return adjustments.NO_LINES
    return _history_lines(path, file_digest(path))


@lru_cache(maxsize=1)
def _history_lines(path: Path, content: str) -> pl.DataFrame:
    """Read the table once for each `content`, since every later stage asks."""
    return pl.read_parquet(path, glob=False).filter("in_history")


def history_may_change(workspace: Workspace) -> bool:
    """Whether what has been typed since the last revision may change the `history_lines`."""
    before, now = (
        [line for line in lines if line.action not in _ON_DEMAND]
        for lines in (read_revision(workspace).lines, lines_typed_now(workspace))
    )
    return before != now


def history_setting(workspace: Workspace) -> dict[str, list[str]]:
    """Describe the `history_lines` as a setting, so that a change of them makes a fit stale."""
    lines = history_lines(workspace)
    if lines.is_empty():
        return {"adjustments": []}
    identities = lines.select(adjustments.identity(calendar_of(workspace)))
    return {"adjustments": identities.to_series().to_list()}


def new_among(task: Task, lines: pl.DataFrame) -> pl.DataFrame:
    """Keep the `lines` that were not published before. The others may have run their course."""
    published = present_set(task.workspace)
    if lines.is_empty() or not (published and published.has(ADJUSTMENTS_FILE)):
        return lines
    identity = adjustments.identity(calendar_of(task.workspace))
    earlier = pl.read_parquet(published.folder / ADJUSTMENTS_FILE, glob=False).select(identity)
    return lines.remove(identity.is_in(earlier.to_series().implode()))


def training_sales(task: Task, dates: list[date]) -> Sales:
    """Return the sales of `dates`, as the planner's adjustments have corrected them."""
    by_stock = PRESETS[task.settings.forecast.preset].uses_covariates
    lines = history_lines(task.workspace)
    return history.with_history_adjusted(sales_of(task, dates), lines, by_stock)


def _take_up(task: Task) -> None:
    for notice in take_up(task.workspace):
        # Not among the stage's notices, which are repeated whenever it is reused.
        task.listener.notice(notice)


ADJUSTMENTS = Stage(
    name="adjustments",
    inputs=LABELS,
    contracts=("adjustments",),
    path=f"staged/{ADJUSTMENTS_FILE}",
    build=check_lines,
    output="file",
    derived=lambda workspace: {"revision of the adjustments": read_revision(workspace).number},
    prepare=_take_up,
)
