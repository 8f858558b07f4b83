"""The closing summary of a run."""

from pathlib import Path
from typing import Any

import polars as pl

from dtrs_model.common.tables import streamed, value_of
from dtrs_model.panel.calendar import Calendar
from dtrs_pipeline.report.scores import TITLES, naive_name
from dtrs_pipeline.runner.summary import read_summary
from dtrs_pipeline.runner.task import scan_table_of, table_of
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS
from dtrs_pipeline.stages.data.horizon import new_plan
from dtrs_pipeline.stages.data.labels import sales_in_brief
from dtrs_pipeline.stages.data.periods import panel_periods
from dtrs_pipeline.stages.decisions.recommendations import backtest_of_lists
from dtrs_pipeline.stages.forecasts.demand import DEMAND
from dtrs_pipeline.stages.forecasts.forecasts import FORECASTS
from dtrs_pipeline.stages.forecasts.set_aside import SET_ASIDE
from dtrs_pipeline.stages.graph import STAGES
from dtrs_pipeline.stages.model.competitors import COMPARISON_PAGE
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL
from dtrs_pipeline.stages.model.testing import TEST_EVALUATION, tested_span
from dtrs_pipeline.stages.review.demand_accuracy import DEMAND_ACCURACY, PUBLISHED
from dtrs_pipeline.stages.review.exceptions import EXCEPTIONS
from dtrs_pipeline.stages.review.overview import OVERVIEW, base_period
from dtrs_pipeline.stages.review.reporting import REPORT
from dtrs_pipeline.stages.review.workbook import WORKBOOK
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.sets import OUTPUTS

METHODS = TITLES | {"mean_12": "12-month mean", "seasonal_naive": "seasonal naive"}
# Each line's text, under its title.
TitledLines = dict[str, str]
PLAN_TOTALS = "demand_totals sums demand. forecasts and totals have the planned rows alone."


def summary_lines(workspace: Workspace, root: Path, verbose: bool) -> list[tuple[str, str]]:
    """Say what the forecast is, how far to trust it, and where it is. Each line has a title.

    Args:
        root: The workspace as the user named it.
        verbose: Whether to add the test's scores, and every table's name.
    """
    settings = workspace.settings()
    calendar = Calendar(settings.forecast.period)
    total = streamed(scan_table_of(workspace, OVERVIEW).head(1)).row(0, named=True)
    sections = [
        {"Sales": sales_in_brief(workspace)},
        _totals(workspace, total),
        _changes(workspace, total),
        _accuracy(workspace, calendar),
        _caveats(workspace),
    ]
    if verbose:
        is_planned = new_plan(workspace) is not None
        sections += [
            _test(workspace, settings),
            _model(workspace, calendar, is_planned),
            _tables(root, settings, is_planned),
        ]
    return [line for lines in (*sections, _files(root, settings)) for line in lines.items()]


def _totals(workspace: Workspace, total: dict[str, Any]) -> TitledLines:
    base = base_period(workspace)
    span = " to ".join(map(base.calendar.key, dict.fromkeys((base.ahead[0], base.ahead[-1]))))
    lines = {"Forecast": f"{total['forecast']:,.0f} units, {span} ({_range(total)})"}
    if total["growth"] is not None:
        part = f", in {base.part}" if base.part else ""
        before = f"{total['base_units']:,.0f} units"
        lines["Change"] = f"{total['growth']:+.1%} on {base.name} ({before}){part}"
    if total["launches"] >= 0.5:
        units = f"{total['launches']:,.0f} of the units"
        lines["Launches"] = f"{units} are from products that are not known yet"
    for measure in ("revenue", "margin"):
        if measure in total:
            text = f"{total[measure]:,.0f} ({_range(total, f'{measure}_')})"
            if (growth := total.get(f"{measure}_growth")) is not None:
                text += f", {growth:+.1%}"
            lines[measure.capitalize()] = text
    return lines


def _range(total: dict[str, Any], prefix: str = "") -> str:
    return f"95% range {total[f'{prefix}lower_95']:,.0f} to {total[f'{prefix}upper_95']:,.0f}"


def _changes(workspace: Workspace, total: dict[str, Any]) -> TitledLines:
    lines = {}
    if total["planned"]:
        lines["Plan"] = f"{total['plan_effect']:+,.0f} units"
    if count := len(table_of(workspace, ADJUSTMENTS)):
        lines["Adjustments"] = f"{total['adjustments']:+,.0f} units, from {count:,} line(s)"
    return lines


def _accuracy(workspace: Workspace, calendar: Calendar) -> TitledLines:
    summary = read_summary(workspace, DEMAND_ACCURACY.name)
    if summary is None or "wape" not in summary.facts:
        return {}
    facts = summary.facts
    scored = scan_table_of(workspace, DEMAND_ACCURACY)
    origin = value_of(scored, pl.min("origin"))
    naive = naive_name(calendar, sum(day <= origin for day in panel_periods(workspace)))
    text = f"{_span(scored, calendar)}: off by {facts['wape']:.1%} by item"
    text += f"; {naive} by {facts['naive_wape']:.1%}"
    if facts["model_wape"] != facts["wape"]:
        text += f"; without adjustments {facts['model_wape']:.1%}"
    return {"As published" if facts["basis"] == PUBLISHED else "Backtest": text}


def _caveats(workspace: Workspace) -> TitledLines:
    lines = {}
    if count := value_of(scan_table_of(workspace, EXCEPTIONS), pl.len()):
        lines["Exceptions"] = f"{count:,} to look at, in the report and the workbook"
    lost = value_of(scan_table_of(workspace, SET_ASIDE), pl.sum("lost_sales"))
    if lost >= 1:
        lines["Stock-outs"] = f"about {lost:,.0f} units of lost sales in the history"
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
        **{f"  {METHODS[other['method']]}": _errors(other) for other in other_methods},
        "Coverage": ", ".join(coverage),
    }


def _model(workspace: Workspace, calendar: Calendar, is_planned: bool) -> TitledLines:
    lines = {}
    if fit := read_summary(workspace, TUNED_MODEL.name):
        lines["Model"] = fit.facts["how"]
    forecasts = scan_table_of(workspace, FORECASTS)
    rows, cold = forecasts.select(pl.len(), pl.sum("cold_start")).collect().row(0)
    kind = "planned" if is_planned else "business-as-usual"
    span = _span(forecasts, calendar)
    lines["Rows"] = f"{span}, {rows:,} {kind} rows, {cold:,} of them cold starts"
    if backtest := backtest_of_lists(workspace):
        lines["Recommendations"] = str(backtest)
    return lines


def _tables(root: Path, settings: Settings, is_planned: bool) -> TitledLines:
    outputs = root / OUTPUTS
    main_tables = (DEMAND, FORECASTS)
    tables = [stage for stage in STAGES if stage.output == "table" and stage not in main_tables]
    further = f"with {', '.join(stage.name for stage in tables)}"
    if settings.outputs.formats:
        further += f"; also as {' and '.join(settings.outputs.formats)}"
    lines = {
        "Outputs": ", ".join(str(outputs / stage.file_name) for stage in main_tables),
        "": further,
    }
    if is_planned:
        lines["Totals"] = PLAN_TOTALS
    lines["Explore"] = f"dtrs ui --workspace {root}"
    return lines


def _files(root: Path, settings: Settings) -> TitledLines:
    lines = {
        "Report": str(root / OUTPUTS / REPORT.file_name),
        "Workbook": str(root / OUTPUTS / WORKBOOK.file_name),
    }
    if settings.evaluation.competitors:
        lines["Comparison"] = str(root / COMPARISON_PAGE)
    return lines


def _errors(scores: dict[str, Any]) -> str:
    errors = f"RMSE {scores['rmse']:,.2f}, MAE {scores['mae']:,.2f}"
    if scores["wape"] is None:
        return errors
    return f"WAPE {scores['wape']:.1%}, {errors}, bias {scores['bias']:+.1%}"


def _span(table: pl.LazyFrame, calendar: Calendar) -> str:
    first, last = table.select(first=pl.min("date"), last=pl.max("date")).collect().row(0)
    return " to ".join(map(calendar.key, dict.fromkeys((first, last))))
