"""The closing summary of a run."""

from pathlib import Path
from typing import Any

import polars as pl

from dtrs_model.api.panel import Calendar
from dtrs_pipeline.cli.display import results
from dtrs_pipeline.report import planner
from dtrs_pipeline.runner.summary import read_summary
from dtrs_pipeline.runner.task import read_published
from dtrs_pipeline.stages.accuracy import FORECAST_ACCURACY, latest_scores
from dtrs_pipeline.stages.competitors import PAGE
from dtrs_pipeline.stages.labels import sales_in_brief
from dtrs_pipeline.stages.modelling import TEST_EVALUATION, TUNED_MODEL
from dtrs_pipeline.stages.outputs import FORECASTS
from dtrs_pipeline.stages.publishing import EXPORTED
from dtrs_pipeline.stages.reporting import REPORT
from dtrs_pipeline.stages.set_aside import SET_ASIDE
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.sets import OUTPUTS

TITLES = planner.TITLES | {"mean_12": "12-month mean", "seasonal_naive": "seasonal naive"}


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
    kind = "planned" if settings.input.plan else "business-as-usual"
    beside = ", ".join(stage.name for stage in EXPORTED if stage is not FORECASTS)
    span = _span(forecasts, calendar)
    also = " and ".join(settings.outputs.formats)
    lines = {
        "Sales": sales_in_brief(workspace),
        "Tested on": f"{tested}, {scores['rows']:,} rows, {settings.forecast.preset} preset",
        "Test error": _errors(scores),
        **{f"  {TITLES[each['method']]}": _errors(each) for each in others},
        "Coverage": ", ".join(coverage),
        **_since_the_test(workspace, calendar),
        "Forecast": f"{span}, {rows:,} {kind} rows, {cold:,} of them cold starts",
        **_doubts(workspace, forecasts),
        "Outputs": str(root / OUTPUTS / Path(FORECASTS.path).name),
        "": f"with {beside}" + f"; all also as {also}" * bool(also),
        "Report": str(root / OUTPUTS / Path(REPORT.path).name),
        **({"Comparison": str(root / PAGE)} if settings.evaluation.competitors else {}),
        "Explore": f"dtrs ui --workspace {root}",
    }
    results.print()
    for title, text in lines.items():
        results.print(f"{title:<18}", style="bold", end="")
        results.print(text)


def _since_the_test(workspace: Workspace, calendar: Calendar) -> dict[str, str]:
    lines, scored = {}, latest_scores(read_published(workspace, FORECAST_ACCURACY), calendar)
    if len(scored):
        last = scored.row(-1, named=True)
        lines["Last forecast"] = (
            f"of {calendar.key(last['date'])}, made after {calendar.key(last['origin'])}: "
            f"WAPE {last['wape']:.1%}, bias {last['bias']:+.1%}"
        )
    if summary := read_summary(workspace, TUNED_MODEL.name):
        lines["Model"] = summary.facts["how"]
    return lines


def _doubts(workspace: Workspace, forecasts: pl.LazyFrame) -> dict[str, str]:
    lines, aside = {}, read_published(workspace, SET_ASIDE)
    if failed := forecasts.select(pl.sum_horizontal(0, pl.sum("^failed_test$"))).collect().item():
        lines["Unreliable"] = f"{failed:,} of those rows are of a kind that failed its test"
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
    return f"{calendar.key(first)} to {calendar.key(last)}"
