"""The closing summary of a run."""

from pathlib import Path
from typing import Any

import polars as pl

from dtrs_model.common.tables import value_of
from dtrs_model.panel.calendar import Calendar
from dtrs_pipeline.cli.display import results
from dtrs_pipeline.report import planner
from dtrs_pipeline.runner.summary import read_summary
from dtrs_pipeline.runner.task import scan_table_of, table_of
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS
from dtrs_pipeline.stages.data.horizon import new_plan
from dtrs_pipeline.stages.data.labels import sales_in_brief
from dtrs_pipeline.stages.forecasts.demand import DEMAND
from dtrs_pipeline.stages.forecasts.forecasts import FORECASTS
from dtrs_pipeline.stages.forecasts.set_aside import SET_ASIDE
from dtrs_pipeline.stages.graph import STAGES
from dtrs_pipeline.stages.model.competitors import COMPARISON_PAGE
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL
from dtrs_pipeline.stages.model.testing import TEST_EVALUATION, tested_span
from dtrs_pipeline.stages.review.demand_accuracy import DEMAND_ACCURACY, PUBLISHED
from dtrs_pipeline.stages.review.exceptions import EXCEPTIONS
from dtrs_pipeline.stages.review.reporting import REPORT
from dtrs_pipeline.stages.review.workbook import WORKBOOK
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.sets import OUTPUTS

TITLES = planner.TITLES | {"mean_12": "12-month mean", "seasonal_naive": "seasonal naive"}
# Each line's text, under its title.
TitledLines = dict[str, str]
PLAN_TOTALS = "demand_totals sums demand. forecasts and totals have the planned rows alone."


def show_summary(workspace: Workspace, root: Path) -> None:
    """Print the test error, coverage and outputs. `root` is the workspace as the user named it."""
    settings = workspace.settings()
    calendar = Calendar(settings.forecast.period)
    is_planned = new_plan(workspace) is not None
    sections = [
        {"Sales": sales_in_brief(workspace)},
        _demand(workspace, calendar),
        _as_published(workspace, calendar),
        _caveats(workspace),
        _test(workspace, settings),
        _forecast(workspace, calendar, is_planned),
        _files(root, settings, is_planned),
    ]
    results.print()
    for lines in sections:
        for title, text in lines.items():
            results.print(f"{title:<18}", style="bold", end="")
            results.print(text)


def _demand(workspace: Workspace, calendar: Calendar) -> TitledLines:
    demand = scan_table_of(workspace, DEMAND)
    units, unadjusted = demand.select(pl.sum("forecast", "model_forecast")).collect().row(0)
    lines = {"Demand": f"{units:,.0f} units, {_span(demand, calendar)}"}
    if count := len(table_of(workspace, ADJUSTMENTS)):
        lines["Adjustments"] = f"{count:,} line(s); without them, {unadjusted:,.0f} units"
    if count := value_of(scan_table_of(workspace, EXCEPTIONS), pl.len()):
        lines["Exceptions"] = f"{count:,}, on the workbook's first sheet"
    return lines


def _as_published(workspace: Workspace, calendar: Calendar) -> TitledLines:
    summary = read_summary(workspace, DEMAND_ACCURACY.name)
    if summary is None or "wape" not in summary.facts:
        return {}
    facts = summary.facts
    span = _span(scan_table_of(workspace, DEMAND_ACCURACY), calendar)
    text = f"{span}: WAPE {facts['wape']:.1%} by item, bias {facts['bias']:+.1%}"
    text += f"; seasonal naive {facts['naive_wape']:.1%}"
    if facts["model_wape"] != facts["wape"]:
        text += f"; without adjustments {facts['model_wape']:.1%}"
    return {"As published" if facts["basis"] == PUBLISHED else "Backtest": text}


def _caveats(workspace: Workspace) -> TitledLines:
    lines = {}
    # The column is there only if some kind of forecast has failed its test.
    failed = value_of(
        scan_table_of(workspace, FORECASTS), pl.sum_horizontal(0, pl.sum("^failed_test$"))
    )
    if failed:
        lines["Unreliable"] = f"{failed:,} forecast rows are of a kind that failed its test"
    set_aside = table_of(workspace, SET_ASIDE)
    if len(set_aside):
        lines["Set aside"] = f"{len(set_aside):,} stretch(es) of history that were not demand"
        lost = set_aside["lost_sales"].sum()
        if lost >= 1:
            lines["Set aside"] += f", with about {lost:,.0f} units of lost sales"
    return lines


def _test(workspace: Workspace, settings: Settings) -> TitledLines:
    scores = table_of(workspace, TEST_EVALUATION)
    model, *other_methods = scores.filter(grouping="all").iter_rows(named=True)
    span = tested_span(scores, settings.forecast.period)
    coverage = [
        f"{share:.1%} inside the {name.removeprefix('coverage_')}% interval"
        for name, share in model.items()
        if name.startswith("coverage_")
    ]
    return {
        "Tested on": f"{span}, {model['rows']:,} rows, {settings.forecast.preset} preset",
        "Test error": f"{_errors(model)}, knowing the promotions and prices",
        **{f"  {TITLES[other['method']]}": _errors(other) for other in other_methods},
        "Coverage": ", ".join(coverage),
    }


def _forecast(workspace: Workspace, calendar: Calendar, is_planned: bool) -> TitledLines:
    lines = {}
    if fit := read_summary(workspace, TUNED_MODEL.name):
        lines["Model"] = fit.facts["how"]
    forecasts = scan_table_of(workspace, FORECASTS)
    rows, cold = forecasts.select(pl.len(), pl.sum("cold_start")).collect().row(0)
    kind = "planned" if is_planned else "business-as-usual"
    span = _span(forecasts, calendar)
    lines["Forecast"] = f"{span}, {rows:,} {kind} rows, {cold:,} of them cold starts"
    return lines


def _files(root: Path, settings: Settings, is_planned: bool) -> TitledLines:
    outputs = root / OUTPUTS
    main_tables = (DEMAND, FORECASTS)
    tables = [stage for stage in STAGES if stage.output == "table" and stage not in main_tables]
    further = f"with {', '.join(stage.name for stage in tables)}"
    if settings.outputs.formats:
        further += f"; also as {' and '.join(settings.outputs.formats)}"
    lines = {
        "Workbook": str(outputs / WORKBOOK.file_name),
        "Report": str(outputs / REPORT.file_name),
        "Outputs": ", ".join(str(outputs / stage.file_name) for stage in main_tables),
        "": further,
    }
    if is_planned:
        lines["Totals"] = PLAN_TOTALS
    if settings.evaluation.competitors:
        lines["Comparison"] = str(root / COMPARISON_PAGE)
    lines["Explore"] = f"dtrs ui --workspace {root}"
    return lines


def _errors(scores: dict[str, Any]) -> str:
    errors = f"RMSE {scores['rmse']:,.2f}, MAE {scores['mae']:,.2f}"
    if scores["wape"] is None:
        return errors
    return f"WAPE {scores['wape']:.1%}, {errors}, bias {scores['bias']:+.1%}"


def _span(table: pl.LazyFrame, calendar: Calendar) -> str:
    first, last = table.select(first=pl.min("date"), last=pl.max("date")).collect().row(0)
    return " to ".join(map(calendar.key, dict.fromkeys((first, last))))
