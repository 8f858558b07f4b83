"""The closing summary of a run."""

from pathlib import Path
from typing import Any

import polars as pl

from dtrs_pipeline.cli.display import results
from dtrs_pipeline.readers.panel import month_key
from dtrs_pipeline.stages.modelling import TEST_EVALUATION
from dtrs_pipeline.stages.outputs import FORECASTS, INTERVALS
from dtrs_pipeline.stages.splits import SPLIT
from dtrs_pipeline.workspace.folder import Workspace

BASELINE_TITLES = {"mean_12": "  12-month mean", "seasonal_naive": "  seasonal naive"}


def show_summary(workspace: Workspace, root: Path) -> None:
    """Print the test error, coverage and outputs. `root` is the workspace as the user named it."""
    settings = workspace.settings()
    overall = pl.read_parquet(workspace / TEST_EVALUATION.path, glob=False).filter(grouping="all")
    scores, *baselines = overall.iter_rows(named=True)
    tested = pl.scan_parquet(workspace / SPLIT["test"].path, glob=False)
    forecasts = pl.scan_parquet(workspace / FORECASTS.path, glob=False)
    rows, cold = forecasts.select(pl.len(), pl.sum("cold_start")).collect().row(0)

    coverage = (
        f"{share:.1%} inside the {name.removeprefix('coverage_')}% interval"
        for name, share in scores.items()
        if name.startswith("coverage_")
    )
    kind = "planned" if settings.input.plan else "business-as-usual"
    lines = {
        "Tested on": f"{_span(tested)}, {scores['rows']:,} rows, {settings.forecast.preset} preset",
        "Test error": _errors(scores),
        **{BASELINE_TITLES[each["method"]]: _errors(each) for each in baselines},
        "Coverage": ", ".join(coverage),
        "Forecast": f"{_span(forecasts)}, {rows:,} {kind} rows, {cold:,} of them cold starts",
        "Outputs": str(root / FORECASTS.path),
        "": str(root / INTERVALS.path),
        "Explore": f"dtrs ui --workspace {root}",
    }
    results.print()
    for title, text in lines.items():
        results.print(f"{title:<18}", style="bold", end="")
        results.print(text)


def _errors(scores: dict[str, Any]) -> str:
    errors = f"RMSE {scores['rmse']:,.2f}, MAE {scores['mae']:,.2f}"
    if scores["wape"] is None:
        return errors
    return f"WAPE {scores['wape']:.1%}, {errors}, bias {scores['bias']:+.1%}"


def _span(table: pl.LazyFrame) -> str:
    first, last = table.select(first=pl.min("date"), last=pl.max("date")).collect().row(0)
    return f"{month_key(first)} to {month_key(last)}"
