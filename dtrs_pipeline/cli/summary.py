"""The closing summary of a run."""

from pathlib import Path
from typing import Any

import polars as pl

from dtrs_model.common.tables import value_of
from dtrs_model.panel.calendar import Calendar
from dtrs_pipeline.cli.display import results
from dtrs_pipeline.report import planner
from dtrs_pipeline.runner.summary import read_summary
from dtrs_pipeline.runner.task import read_published
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS
from dtrs_pipeline.stages.data.horizon import new_plan
from dtrs_pipeline.stages.data.labels import sales_in_brief
from dtrs_pipeline.stages.forecasts.demand import DEMAND
from dtrs_pipeline.stages.forecasts.forecasts import FORECASTS
from dtrs_pipeline.stages.forecasts.set_aside import SET_ASIDE
from dtrs_pipeline.stages.graph import STAGES
from dtrs_pipeline.stages.model.competitors import PAGE
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL
from dtrs_pipeline.stages.model.testing import TEST_EVALUATION
from dtrs_pipeline.stages.review.demand_accuracy import DEMAND_ACCURACY, PUBLISHED
from dtrs_pipeline.stages.review.exceptions import EXCEPTIONS
from dtrs_pipeline.stages.review.reporting import REPORT
from dtrs_pipeline.stages.review.workbook import WORKBOOK
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.sets import OUTPUTS

TITLES = planner.TITLES | {"mean_12": "12-month mean", "seasonal_naive": "seasonal naive"}
PLAN_TOTALS = "demand_totals sums demand. forecasts and totals have the planned rows alone."


def show_summary(workspace: Workspace, root: Path) -> None:
    """Print the test error, coverage and outputs. `root` is the workspace as the user named it."""
    settings = workspace.settings()
    calendar = Calendar(settings.forecast.period)
    table = read_published(workspace, TEST_EVALUATION)
    scores, *others = table.filter(grouping="all").iter_rows(named=True)
    tested = "{} to {}".format(*table.filter(grouping=settings.forecast.period)["key"][[0, -1]])
    forecasts = pl.scan_parquet(workspace / FORECASTS.path, glob=False)
    rows, cold = forecasts.select(pl.len(), pl.sum("cold_start")).collect().row(0)

    coverage = (
        f"{share:.1%} inside the {name.removeprefix('coverage_')}% interval"
        for name, share in scores.items()
        if name.startswith("coverage_")
    )
    is_planned = new_plan(workspace) is not None
    kind = "planned" if is_planned else "business-as-usual"
    span = _span(forecasts, calendar)
    also, outputs = " and ".join(settings.outputs.formats), root / OUTPUTS
    tables = [s.name for s in STAGES if s.output == "table" and s not in (DEMAND, FORECASTS)]
    lines = {
        "Sales": sales_in_brief(workspace),
        **_demand(workspace, calendar),
        **_as_published(workspace, calendar),
        **_doubts(workspace, forecasts),
        "Tested on": f"{tested}, {scores['rows']:,} rows, {settings.forecast.preset} preset",
        "Test error": f"{_errors(scores)}, knowing the promotions and prices",
        **{f"  {TITLES[each['method']]}": _errors(each) for each in others},
        "Coverage": ", ".join(coverage),
        **(
            {"Model": fit.facts["how"]}
            if (fit := read_summary(workspace, TUNED_MODEL.name))
            else {}
        ),
        "Forecast": f"{span}, {rows:,} {kind} rows, {cold:,} of them cold starts",
        "Workbook": str(outputs / Path(WORKBOOK.path).name),
        "Report": str(outputs / Path(REPORT.path).name),
        "Outputs": ", ".join(str(outputs / Path(s.path).name) for s in (DEMAND, FORECASTS)),
        "": f"with {', '.join(tables)}" + f"; also as {also}" * bool(also),
        **({"Totals": PLAN_TOTALS} if is_planned else {}),
        **({"Comparison": str(root / PAGE)} if settings.evaluation.competitors else {}),
        "Explore": f"dtrs ui --workspace {root}",
    }
    results.print()
    for title, text in lines.items():
        results.print(f"{title:<18}", style="bold", end="")
        results.print(text)


def _demand(workspace: Workspace, calendar: Calendar) -> dict[str, str]:
    demand = pl.scan_parquet(workspace / DEMAND.path, glob=False)
    units, before = demand.select(pl.sum("forecast", "model_forecast")).collect().row(0)
    lines = {"Demand": f"{units:,.0f} units, {_span(demand, calendar)}"}
    if count := len(read_published(workspace, ADJUSTMENTS)):
        lines["Adjustments"] = f"{count:,} line(s); without them, {before:,.0f} units"
    if count := value_of(pl.scan_parquet(workspace / EXCEPTIONS.path, glob=False), pl.len()):
        lines["Exceptions"] = f"{count:,}, on the workbook's first sheet"
    return lines


def _as_published(workspace: Workspace, calendar: Calendar) -> dict[str, str]:
    summary = read_summary(workspace, DEMAND_ACCURACY.name)
    if summary is None or "wape" not in (facts := summary.facts):
        return {}
    span = _span(pl.scan_parquet(workspace / DEMAND_ACCURACY.path, glob=False), calendar)
    text = f"{span}: WAPE {facts['wape']:.1%} by item, bias {facts['bias']:+.1%}"
    text += f"; seasonal naive {facts['naive_wape']:.1%}"
    if facts["model_wape"] != facts["wape"]:
        text += f"; without adjustments {facts['model_wape']:.1%}"
    return {"As published" if facts["basis"] == PUBLISHED else "Backtest": text}


def _doubts(workspace: Workspace, forecasts: pl.LazyFrame) -> dict[str, str]:
    lines, aside = {}, read_published(workspace, SET_ASIDE)
    if failed := forecasts.select(pl.sum_horizontal(0, pl.sum("^failed_test$"))).collect().item():
        lines["Unreliable"] = f"{failed:,} forecast rows are of a kind that failed its test"
    if len(aside):
        lost = aside["lost_sales"].sum()
        lines["Set aside"] = f"{len(aside):,} stretch(es) of history that were not demand" + (
            f", with about {lost:,.0f} units of lost sales" * (lost >= 1)
        )
    return lines


def _errors(scores: dict[str, Any]) -> str:
    errors = f"RMSE {scores['rmse']:,.2f}, MAE {scores['mae']:,.2f}"
    if scores["wape"] is None:
        return errors
    return f"WAPE {scores['wape']:.1%}, {errors}, bias {scores['bias']:+.1%}"


def _span(table: pl.LazyFrame, calendar: Calendar) -> str:
    first, last = table.select(first=pl.min("date"), last=pl.max("date")).collect().row(0)
    return " to ".join(map(calendar.key, dict.fromkeys((first, last))))
