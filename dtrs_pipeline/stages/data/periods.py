"""The panel's periods, each with its season and a fingerprint of its rows."""

from datetime import date

import polars as pl

from dtrs_model.common.tables import streamed
from dtrs_model.panel.calendar import MONTHS
from dtrs_pipeline.runner.plots import Plot, axis
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, table_of
from dtrs_pipeline.stages.data.extracts import calendar_of
from dtrs_pipeline.stages.data.panel import MONTHLY_PANEL, panel_months, whole_panel
from dtrs_pipeline.workspace.folder import Workspace


def label_periods(task: Task) -> Summary:
    calendar = calendar_of(task.workspace)
    by_date = whole_panel(task.workspace).group_by("date")
    if calendar == MONTHS:
        content = pl.col("date").replace_strict(panel_months(task.workspace), default=None)
        counts = streamed(by_date.agg(rows=pl.len())).with_columns(fingerprint=content)
    else:
        # A month's file changes with each new period, so it cannot tell that from a correction.
        content = pl.struct(pl.exclude("date")).hash().bitwise_xor().cast(pl.String)
        counts = streamed(by_date.agg(rows=pl.len(), fingerprint=content))
    periods = counts.sort("date").select(
        "date", calendar.seasons().alias("season"), "rows", "fingerprint"
    )
    periods = periods.cast({pl.selectors.integer(): pl.Int64})
    task.gate(periods)
    periods.write_parquet(task.draft())
    return Summary.of(periods, Plot("Rows in the panel", periods.select(axis(calendar), "rows")))


def panel_periods(workspace: Workspace) -> dict[date, str]:
    """Return the fingerprint of each period of the panel, in order."""
    if workspace.settings().forecast.period == "month":
        return panel_months(workspace)
    return dict(table_of(workspace, PERIOD_LABELS)["date", "fingerprint"].iter_rows())


# It lists weeks and days too. Its name is part of every workspace, and so stays.
PERIOD_LABELS = Stage(
    name="month_labels",
    inputs=(MONTHLY_PANEL,),
    contracts=("month_labels",),
    path="labels/month.parquet",
    build=label_periods,
    settings=("sales.label_changes",),
)
