"""Published forecasts, scored against the sales that followed them."""

from datetime import date
from itertools import groupby
from typing import Any

import polars as pl

from dtrs_model import score
from dtrs_model.panel.calendar import MONTHS, YEAR, Calendar
from dtrs_model.uncertainty.levels import bound_names
from dtrs_pipeline.runner.plots import Plot, axis
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.stages.data.extracts import calendar_of
from dtrs_pipeline.stages.data.labels import LABELS
from dtrs_pipeline.stages.data.periods import panel_periods
from dtrs_pipeline.stages.data.sales import actual_sales
from dtrs_pipeline.stages.forecasts.forecasts import FORECASTS
from dtrs_pipeline.stages.forecasts.intervals import INTERVALS
from dtrs_pipeline.workspace.files import digest
from dtrs_pipeline.workspace.migrations import scores_with_period
from dtrs_pipeline.workspace.parquet import write_parquet
from dtrs_pipeline.workspace.sets import PublishedSet, published_sets

SCORES = "accuracy.parquet"


def score_earlier_forecasts(task: Task) -> Summary:
    sets, absent = published_sets(task.workspace), task.settings.sales.absent
    actuals = {day: digest(each, absent) for day, each in panel_periods(task.workspace).items()}
    calendar = calendar_of(task.workspace)
    scored = blank = task.stage.suites[0].blank()
    if sets and sets[-1].has(SCORES):
        scored = pl.read_parquet(sets[-1].folder / SCORES, glob=False)
    elif task.has(task.stage.path):
        scored = read_published(task.workspace, task.stage)
    scored = scores_with_period(scored)
    # Scores outlive their set. While it is kept, and by the present periods, they follow
    # corrections of the sales.
    sets = [each for each in sets if is_by(each, calendar)]
    kept = pl.col("set").is_in([each.manifest.number for each in sets])
    scored = scored.filter(~kept | pl.col("actuals").is_in(list(actuals.values())))

    done, fresh = set(scored["set", "date"].iter_rows()), []
    pairs = ((day, each) for day in actuals for each in sets if _reaches(each, day, calendar))
    due = [(d, s) for d, s in pairs if (s.manifest.number, d) not in done and _is_whole(task, s)]
    for _, group in groupby(due, lambda pair: MONTHS.number(pair[0])):
        month = list(group)
        sales = actual_sales(task, sorted({day for day, _ in month})).collect()
        found = ((day, _scores(s, day, sales.filter(date=day), calendar)) for day, s in month)
        fresh += [pl.DataFrame(row | {"actuals": actuals[day]}) for day, row in found if row]
    table = pl.concat([blank, scored, *fresh], how="diagonal_relaxed").sort("date", "set")
    task.gate(table, scores_of_this_period=pl.len().over("set", "date"))
    write_parquet(table, task.draft())

    latest = latest_scores(table, calendar).tail(calendar.span(2 * YEAR))
    errors = latest.select(axis(calendar), WAPE="wape", bias="bias")
    plots = [Plot(f"Error of the last forecast before each {calendar.period}", errors)]
    facts = latest.select("wape", "bias").row(-1, named=True) if len(latest) else {}
    return Summary.of(table.reverse(), *plots * bool(len(latest)), **facts)


def latest_scores(table: pl.DataFrame, calendar: Calendar) -> pl.DataFrame:
    """Keep the last forecast of each period of `calendar` that had sales."""
    own = table.filter(period=calendar.period)
    return own.drop_nulls("wape").unique("date", keep="last", maintain_order=True)


def is_by(published: PublishedSet, calendar: Calendar) -> bool:
    origin = published.manifest.origin
    return published.manifest.period == calendar.period and calendar.date_of(origin) == origin


def _reaches(published: PublishedSet, day: date, calendar: Calendar) -> bool:
    # A plan may reach past the horizon.
    ahead = _ahead(published, day, calendar)
    return ahead > 0 and (published.manifest.has_plan or ahead <= published.manifest.horizon)


def _ahead(published: PublishedSet, day: date, calendar: Calendar) -> int:
    return calendar.number(day) - calendar.number(published.manifest.origin)


def _is_whole(task: Task, published: PublishedSet) -> bool:
    whole = published.has(FORECASTS.file_name) and published.has(INTERVALS.file_name)
    notice = f"The forecasts in {published.folder} have been changed, and are not scored."
    if not whole and notice not in task.notices:
        task.notice(notice)
    return whole


def _scores(
    published: PublishedSet, day: date, sales: pl.DataFrame, calendar: Calendar
) -> dict[str, Any] | None:
    forecasts, intervals = (
        pl.scan_parquet(published.folder / name, glob=False).filter(date=day)
        for name in (FORECASTS.file_name, INTERVALS.file_name)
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
        "date": day,
        "period": calendar.period,
        "ahead": _ahead(published, day, calendar),
        **figures.row(0, named=True),
        "expected_units": expected["forecast"].dot(expected["weight"]),
        "actual_units": sales["units"].sum(),
        **{
            bound_names(n)[0].replace("lower", "coverage"): share for n, share in inside.iter_rows()
        },
    }


FORECAST_ACCURACY = Stage(
    name="forecast_accuracy",
    inputs=LABELS,
    contracts=("forecast_accuracy",),
    path=f"staged/{SCORES}",
    build=score_earlier_forecasts,
    output="file",
    settings=("sales.absent",),
)
