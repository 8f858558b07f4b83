"""The table `overview`: the figures that the terminal, the report and the workbook all show.

Each group's row is its budget over the horizon, beside the base period and with what the plan and
the adjustments change. An item's row is its demand, likewise. `BY_PERIOD` has each group's periods.
"""

from collections.abc import Sequence
from datetime import date
from functools import partial
from pathlib import Path

import polars as pl

from dtrs_model.common.tables import streamed
from dtrs_model.common.workers import on_a_worker
from dtrs_model.decisions.budget.budget import budget_of
from dtrs_model.decisions.demand.overlay import KEYS
from dtrs_model.panel.layout import SERIES, STANDARD_MODES
from dtrs_pipeline.report.base_period import BasePeriod
from dtrs_pipeline.report.groupings import ITEM, NAMES
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, scan_table_of, table_of
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS
from dtrs_pipeline.stages.data.extracts import calendar_of
from dtrs_pipeline.stages.data.labels import LABELS, MEMBER_LABELS
from dtrs_pipeline.stages.data.panel import whole_panel
from dtrs_pipeline.stages.data.periods import panel_periods
from dtrs_pipeline.stages.forecasts.demand import (
    DEMAND,
    PLANNED,
    budget_sums,
    demand_of,
    levels_shown,
    overview_groups,
)
from dtrs_pipeline.stages.forecasts.summing import nested
from dtrs_pipeline.stages.model.model_file import ModelFile
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL, tuned_model_file
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.parquet import write_parquet

BY_PERIOD = "staged/overview_by_period.parquet"
MONEY = ("revenue", "margin")
# What the plan and the adjustments do to demand.
EFFECTS = ("planned", "plan_effect", "plan_effect_elsewhere", "adjustments")
_NO_NAMES = pl.DataFrame(schema=dict.fromkeys(("grouping", *NAMES), pl.String))
# Of a budget's columns, these say nothing where no period is over.
_UNDER_WAY = r"^(periods|(\w+_)?sold)$"


def build_overview(task: Task) -> Summary:
    model = tuned_model_file(task)
    work = partial(_tables, task.workspace, task.settings, model)
    table, by_period = on_a_worker(work)
    is_item = pl.col("grouping") == ITEM
    total = table.row(0, named=True)
    whole = total["forecast"] - is_item * total["launches"]
    task.gate(
        table,
        gap_to_total=(pl.sum("forecast").over("grouping") - whole) / (whole.abs() + 1),
        holds_forecast=is_item | nested(levels_shown(task.settings)),
    )
    write_parquet(table, task.draft())
    write_parquet(by_period, task.draft(BY_PERIOD))
    return Summary.of(table, units=total["forecast"], launches=total["launches"])


def scan_by_period(workspace: Workspace) -> pl.LazyFrame:
    return pl.scan_parquet(workspace / BY_PERIOD, glob=False)


def base_period(workspace: Workspace) -> BasePeriod:
    """Return what the overview compares the forecast with."""
    return _base_period(
        workspace, streamed(scan_by_period(workspace).select(pl.max("date"))).item()
    )


def _base_period(workspace: Workspace, last: date) -> BasePeriod:
    calendar = calendar_of(workspace)
    past = list(panel_periods(workspace))
    steps = range(1, calendar.number(last) - calendar.number(past[-1]) + 1)
    return BasePeriod.of(past, [calendar.date_of(past[-1], step) for step in steps], calendar)


def with_effects(demand: pl.LazyFrame, plan_file: Path) -> pl.LazyFrame:
    """Add the `EFFECTS` to rows of demand."""
    plan = pl.scan_parquet(plan_file, glob=False).select(KEYS).unique()
    rows = demand.join(plan.with_columns(planned=pl.lit(1, pl.Int64)), KEYS, "left")
    planned = pl.col("planned").fill_null(0)
    plan_effect = pl.col("model_forecast") - pl.col("usual_forecast")
    return rows.with_columns(
        planned=planned,
        plan_effect=plan_effect,
        plan_effect_elsewhere=plan_effect * (1 - planned),
        adjustments=pl.col("forecast") - pl.col("model_forecast"),
    )


def _tables(
    workspace: Workspace, settings: Settings, model: ModelFile
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the overview, and its groups by period."""
    lines = table_of(workspace, ADJUSTMENTS)
    demand = demand_of(model.fitted, workspace / PLANNED, lines, settings)
    sums = budget_sums(workspace)
    groupings = overview_groups(model.fitted)
    levels = levels_shown(settings)
    horizons = {}
    periods = {}
    for grouping, names in groupings.items():
        budget = partial(budget_of, demand, sums.by(names), list(names), levels=levels)
        horizons[grouping] = budget("horizon").drop("date", _UNDER_WAY)
        periods[grouping] = budget("period").drop(_UNDER_WAY)
    base = _base_period(workspace, max(periods["all"]["date"]))

    rows = with_effects(scan_table_of(workspace, DEMAND), workspace / PLANNED)
    items = _items(workspace, rows, base)
    changed = streamed(rows.filter(pl.any_horizontal(pl.col(EFFECTS) != 0)).select(*KEYS, *EFFECTS))
    for mode in SERIES:
        if (label := STANDARD_MODES[mode]) in groupings:
            # Only the budget has the labels of members that have not sold yet.
            labels = [table_of(workspace, MEMBER_LABELS[mode]), horizons[mode][mode, label]]
            unique = pl.concat(labels).unique(mode, keep="first")
            items = items.join(unique, mode, "left")
            changed = changed.join(unique, mode, "left")

    totals = {}
    for grouping, names in groupings.items():
        compared = _compared(periods[grouping], names, base)
        total = _with_sums(horizons[grouping], items, names, ["base_units", *EFFECTS])
        totals[grouping] = _with_growth(
            _with_sums(total, compared, names, compared.drop(*names).columns)
        )
        periods[grouping] = _with_sums(periods[grouping], changed, [*names, "date"], EFFECTS)
    totals[ITEM] = _with_growth(items).sort(SERIES)
    return _stacked(totals).drop("^.*_compared$"), _stacked(periods)


def _items(workspace: Workspace, demand: pl.LazyFrame, base: BasePeriod) -> pl.DataFrame:
    """Sum each item's demand, and its sales in the base period. Either may be none."""
    is_compared = pl.col("date") <= base.compared[-1]
    ahead = demand.group_by(SERIES).agg(
        pl.col("forecast", "^(revenue|margin)$", *EFFECTS).sum(),
        compared_forecast=(pl.col("forecast") * is_compared).sum(),
    )
    sales = whole_panel(workspace, base.dates).filter(pl.col("date").is_in(base.dates))
    before = sales.group_by(SERIES).agg(base_units=pl.sum("units").cast(pl.Float64))
    before = before.filter(pl.col("base_units") != 0)
    items = streamed(ahead).join(streamed(before), SERIES, "full", coalesce=True).fill_null(0)
    return items.with_columns(pl.col(pl.Float64).round(6), launches=0.0)


def _compared(periods: pl.DataFrame, names: Sequence[str], base: BasePeriod) -> pl.DataFrame:
    """Return a budget's periods that have a base period. Money is known only for last year."""
    figures = {"compared_forecast": pl.col("forecast")}
    for measure in MONEY:
        if measure in periods.columns and base.is_last_year:
            figures[f"{measure}_compared"] = pl.col(measure)
            figures[f"base_{measure}"] = pl.col(f"{measure}_last_year")
    return periods.filter(pl.col("date") <= base.compared[-1]).select(*names, **figures)


def _with_sums(
    table: pl.DataFrame, rows: pl.DataFrame, keys: Sequence[str], figures: Sequence[str]
) -> pl.DataFrame:
    """Add the sums of some `figures` of `rows`. A key that either side lacks counts as zero."""
    if not keys:
        return table.hstack(rows.select(pl.sum(*figures)))
    sums = rows.group_by(keys).agg(pl.sum(*figures))
    both = table.join(sums, keys, "full", coalesce=True).sort(keys)
    return both.with_columns(pl.exclude(*keys, "^.*last_year$").fill_null(0))


def _with_growth(table: pl.DataFrame) -> pl.DataFrame:
    pairs = {"growth": ("compared_forecast", "base_units")}
    pairs |= {f"{name}_growth": (f"{name}_compared", f"base_{name}") for name in MONEY}
    return table.with_columns(
        pl.when(pl.col(before) > 0).then(pl.col(now) / pl.col(before) - 1).alias(name)
        for name, (now, before) in pairs.items()
        if before in table.columns
    )


def _stacked(tables: dict[str, pl.DataFrame]) -> pl.DataFrame:
    named = (table.with_columns(grouping=pl.lit(name)) for name, table in tables.items())
    # Rounded, because threads add in any order.
    return pl.concat([_NO_NAMES, *named], how="diagonal").with_columns(pl.col(pl.Float64).round(6))


OVERVIEW = Stage(
    name="overview",
    inputs=(DEMAND, TUNED_MODEL, ADJUSTMENTS, *LABELS),
    contracts=("overview",),
    path="staged/overview.parquet",
    build=build_overview,
    output="table",
    settings=("forecast.levels",),
)
