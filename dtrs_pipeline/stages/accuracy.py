"""Published forecasts, scored against the sales that followed them."""

from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from dtrs_model import score
from dtrs_model.common.intervals import bound_names
from dtrs_model.panel.calendar import month_number
from dtrs_pipeline.runner.plots import Plot
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.stages import outputs
from dtrs_pipeline.stages.labels import LABELS
from dtrs_pipeline.stages.panel import panel_months
from dtrs_pipeline.stages.splits import actual_sales
from dtrs_pipeline.workspace.files import digest
from dtrs_pipeline.workspace.sets import PublishedSet, published_sets

SCORES = "accuracy.parquet"
FORECASTS, INTERVALS = (Path(stage.path).name for stage in (outputs.FORECASTS, outputs.INTERVALS))


def score_earlier_forecasts(task: Task) -> Summary:
    sets, absent = published_sets(task.workspace), task.settings.sales.absent
    actuals = {month: digest(each, absent) for month, each in panel_months(task.workspace).items()}
    scored = blank = task.stage.suites[0].blank()
    if sets and sets[-1].has(SCORES):
        scored = pl.read_parquet(sets[-1].folder / SCORES, glob=False)
    elif task.has(task.stage.path):
        scored = read_published(task.workspace, task.stage)
    # Scores outlive their set. While it is kept, they follow corrections of the sales.
    kept = pl.col("set").is_in([each.manifest.number for each in sets])
    scored = scored.filter(~kept | pl.col("actuals").is_in(list(actuals.values())))

    done, fresh = set(scored["set", "date"].iter_rows()), []
    for month, content in actuals.items():
        due = [s for s in sets if _reaches(s, month) and (s.manifest.number, month) not in done]
        if due := [each for each in due if _is_whole(task, each)]:
            sales = actual_sales(task, [month]).collect()
            found = (_scores(each, month, sales) for each in due)
            fresh += [pl.DataFrame(row | {"actuals": content}) for row in found if row]
    table = pl.concat([blank, scored, *fresh], how="diagonal_relaxed").sort("date", "set")
    task.gate(table, scores_of_this_month=pl.len().over("set", "date"))
    table.write_parquet(task.draft())

    latest = table.unique("date", keep="last", maintain_order=True).tail(24)
    errors = latest.select(month=pl.col("date").dt.strftime("%Y-%m"), WAPE="wape", bias="bias")
    plots = [Plot("Error of the last forecast before each month", errors)] * bool(len(table))
    facts = latest.select("wape", "bias").row(-1, named=True) if len(table) else {}
    return Summary.of(table.reverse(), *plots, **facts)


def _reaches(published: PublishedSet, month: date) -> bool:
    if month <= published.manifest.origin:
        return False
    # A plan may reach past the horizon.
    planned = published.manifest.settings["input"]["plan"] is not None
    return planned or _ahead(published, month) <= published.manifest.horizon


def _ahead(published: PublishedSet, month: date) -> int:
    return month_number(month) - month_number(published.manifest.origin)


def _is_whole(task: Task, published: PublishedSet) -> bool:
    whole = published.has(FORECASTS) and published.has(INTERVALS)
    notice = f"The forecasts in {published.folder} have been changed, and are not scored."
    if not whole and notice not in task.notices:
        task.notice(notice)
    return whole


def _scores(published: PublishedSet, month: date, sales: pl.DataFrame) -> dict[str, Any] | None:
    forecasts, intervals = (
        pl.scan_parquet(published.folder / name, glob=False).filter(date=month)
        for name in (FORECASTS, INTERVALS)
    )
    keys = [name for name in forecasts.collect_schema() if name in sales.columns]
    actual = sales.lazy().group_by(keys).agg(pl.sum("units"))
    rows = forecasts.join(actual, on=keys, maintain_order="left").collect()
    if rows.is_empty():
        return None
    figures = score(rows.select("units", "forecast")).select("rows", "wape", "bias")
    bands = intervals.join(actual, on=keys).group_by("level")
    inside = bands.agg(pl.col("units").is_between("lower", "upper").mean()).sort("level").collect()
    expected = forecasts.select("forecast", "weight").collect()
    return {
        "set": published.manifest.number,
        "origin": published.manifest.origin,
        "date": month,
        "ahead": _ahead(published, month),
        **figures.row(0, named=True),
        "expected_units": expected["forecast"].dot(expected["weight"]),
        "actual_units": sales["units"].sum(),
        **{
            bound_names(n)[0].replace("lower", "coverage"): share for n, share in inside.iter_rows()
        },
    }


FORECAST_ACCURACY = Stage(
    "forecast_accuracy",
    LABELS,
    ("forecast_accuracy",),
    f"staged/{SCORES}",
    score_earlier_forecasts,
    settings=("sales.absent",),
)
