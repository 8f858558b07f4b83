"""The report: its evidence gathered from the other stages, and its page checked."""

import re
from datetime import date
from functools import partial
from typing import Any

import polars as pl

from dtrs_model.common.tables import streamed, value_of
from dtrs_model.common.workers import on_a_worker
from dtrs_model.decisions.demand.explanations import explain
from dtrs_model.evaluation import review
from dtrs_model.forecasting.fitting import PRESETS
from dtrs_model.panel.layout import SERIES
from dtrs_pipeline.gates.validation import Breach
from dtrs_pipeline.report.lookup import lookup_data, room_for
from dtrs_pipeline.report.planner import HISTORY_MONTHS, Evidence, planner_report
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary, read_summary
from dtrs_pipeline.runner.task import Task, scan_table_of, table_of
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS
from dtrs_pipeline.stages.data.extracts import RAW_EXTRACTS, extracts_of, line_counts
from dtrs_pipeline.stages.data.labels import (
    LABELS,
    MEMBER_LABELS,
    sales_in_brief,
    with_descriptions,
)
from dtrs_pipeline.stages.data.panel import MONTHLY_PANEL
from dtrs_pipeline.stages.data.periods import panel_periods
from dtrs_pipeline.stages.data.sales import sales_of
from dtrs_pipeline.stages.data.splits import SPLIT
from dtrs_pipeline.stages.data.sums import sums_by_period
from dtrs_pipeline.stages.decisions.effects import DRIVER_EFFECTS, ELASTICITIES
from dtrs_pipeline.stages.decisions.promotions import MEAN_LIFTS, PROMOTION_RANKING
from dtrs_pipeline.stages.forecasts.demand import DEMAND, OUTLOOK, PLANNED, demand_of
from dtrs_pipeline.stages.forecasts.forecasts import FORECASTS
from dtrs_pipeline.stages.forecasts.set_aside import SET_ASIDE
from dtrs_pipeline.stages.model.model_file import ModelFile
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL, tuned_model_file
from dtrs_pipeline.stages.model.testing import TEST_EVALUATION
from dtrs_pipeline.stages.review.demand_accuracy import (
    DEMAND_ACCURACY,
    units_by_item,
)
from dtrs_pipeline.stages.review.exceptions import EXCEPTIONS
from dtrs_pipeline.stages.review.workbook import largest_items
from dtrs_pipeline.workspace.files import digest
from dtrs_pipeline.workspace.folder import Workspace

# The stages whose warnings and notices bear on how far the forecast can be trusted.
WATCHED = (
    RAW_EXTRACTS,
    MONTHLY_PANEL,
    *LABELS,
    SPLIT["test"],
    TEST_EVALUATION,
    TUNED_MODEL,
    ELASTICITIES,
    FORECASTS,
    ADJUSTMENTS,
    DEMAND,
)
# The item lookup shows at most this many periods of sales.
LOOKUP_PERIODS = 60
# Escaped text has no "<", so these can only be tags. A picture's address is its data.
OUTSIDE = re.compile(r'<[^<>]*\s(?:src|srcset|href)="(?!data:|#)')


def write_report(task: Task) -> Summary:
    page = planner_report(_evidence(task))
    parts = re.findall(r'<section id="(\w+)">(.*?)</section>', page, re.DOTALL)
    sections = pl.DataFrame(
        {"section": name, "bytes": len(text.encode()), "charts": text.count("<img ")}
        for name, text in parts
    )
    size = task.draft().write_bytes(page.encode())
    task.gate(sections, page_bytes=size, outside_references=len(OUTSIDE.findall(page)))
    return Summary.of(sections, bytes=size)


def _evidence(task: Task) -> Evidence:
    workspace = task.workspace
    plan = pl.scan_parquet(workspace / PLANNED, glob=False)
    extracts = extracts_of(workspace)
    calendar = extracts.calendar
    dates = list(panel_periods(workspace))[-calendar.span(HISTORY_MONTHS) :]
    history = _units(task, dates)
    sales = sales_of(task, dates).rows
    products = _products(task, history, dates)
    if "category" in plan.collect_schema():
        given = streamed(plan.group_by("product").agg(pl.max("category")))
        products = pl.concat([products, given.join(products, "product", "anti")], how="diagonal")
    model = tuned_model_file(task)
    scored = scan_table_of(workspace, DEMAND_ACCURACY)
    totals = pl.read_parquet(workspace / OUTLOOK, glob=False)
    items = largest_items(scan_table_of(workspace, DEMAND))
    warnings, notices = _findings(workspace)
    ahead = totals["date"].unique().sort().to_list()
    return Evidence(
        planned=value_of(plan, pl.len() > 0),
        calendar=calendar,
        uses_exposure=PRESETS[task.settings.forecast.preset].uses_exposure,
        grain=extracts.grain,
        has_exposure="exposure" in sales.collect_schema(),
        dates=dates,
        history=history,
        products=products,
        totals=totals,
        scores=table_of(workspace, TEST_EVALUATION),
        demand_errors=review.accuracy(scored),
        demand_errors_by_period=review.accuracy(scored, ["date", "origin", "basis"]),
        adjusted=float((items["forecast"] - items["model_forecast"]).sum()),
        exceptions=with_descriptions(workspace, table_of(workspace, EXCEPTIONS)),
        lookup=_lookup(task, model, items, dates, ahead),
        items=len(items),
        lifts=pl.read_parquet(workspace / MEAN_LIFTS, glob=False),
        elasticities=table_of(workspace, ELASTICITIES),
        effects=pl.read_parquet(workspace / DRIVER_EFFECTS, glob=False),
        set_aside=table_of(workspace, SET_ASIDE),
        failures=model.fitted.failures,
        lines=line_counts(workspace),
        sales=sales_in_brief(workspace),
        warnings=warnings,
        notices=notices,
    )


def _lookup(
    task: Task, model: ModelFile, items: pl.DataFrame, past: list[date], ahead: list[date]
) -> dict[str, Any]:
    """Return the data of the item lookup, for as many of the first `items` as fit."""
    past = past[-LOOKUP_PERIODS:]
    ahead = ahead[: max(model.fitted.calendar.default_horizon, LOOKUP_PERIODS // 2)]
    items = with_descriptions(task.workspace, items.head(room_for(len(past), len(ahead))))
    return on_a_worker(
        partial(_explained, task.workspace, task.settings, model, items, past, ahead)
    )


def _explained(
    workspace: Workspace,
    settings: Settings,
    model: ModelFile,
    items: pl.DataFrame,
    past: list[date],
    ahead: list[date],
) -> dict[str, Any]:
    demand = scan_table_of(workspace, DEMAND).filter(pl.col("date") <= ahead[-1])
    rows = streamed(demand.join(items.lazy(), SERIES, "semi"))
    lines = table_of(workspace, ADJUSTMENTS)
    factors = explain(demand_of(model.fitted, workspace / PLANNED, lines, settings), rows)
    sold = units_by_item(workspace, past, items)
    return lookup_data(items, sold, rows, factors, past, ahead, model.fitted.calendar)


def _units(task: Task, dates: list[date]) -> pl.DataFrame:
    sums = sums_by_period(task, ["product"], dates).filter(pl.col("date") >= dates[0])
    return sums.sort("product", "date").with_columns(pl.col("units").round(6))


def _products(task: Task, history: pl.DataFrame, dates: list[date]) -> pl.DataFrame:
    """Return each product's category, and its `first_sale` in `dates`."""
    labels = table_of(task.workspace, MEMBER_LABELS["product"])
    firsts = history.group_by("product").agg(first_sale=pl.min("date"))
    # One that is known, but has no row in these periods, sold before them.
    products = labels.join(firsts, on="product", how="left")
    return products.with_columns(pl.col("first_sale").fill_null(dates[0]))


def _findings(workspace: Workspace) -> tuple[list[Breach], list[str]]:
    """Return the warnings and the notices of the `WATCHED` stages."""
    summaries = list(filter(None, (read_summary(workspace, stage.name) for stage in WATCHED)))
    warnings = [warning for summary in summaries for warning in summary.warnings]
    notices = [notice for summary in summaries for notice in summary.notices]
    return warnings, list(dict.fromkeys(notices))


def _findings_digest(workspace: Workspace) -> dict[str, str]:
    """A changed threshold changes the warnings, though no table."""
    warnings, notices = _findings(workspace)
    return {"findings": digest(list(map(str, warnings)), notices)}


REPORT = Stage(
    name="report",
    inputs=(
        DEMAND,
        EXCEPTIONS,
        PROMOTION_RANKING,
        ELASTICITIES,
        SET_ASIDE,
        FORECASTS,
        TEST_EVALUATION,
        DEMAND_ACCURACY,
        RAW_EXTRACTS,
    ),
    contracts=("report",),
    path="staged/report.html",
    build=write_report,
    output="file",
    derived=_findings_digest,
)
