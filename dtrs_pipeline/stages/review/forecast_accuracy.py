"""The table `forecast_accuracy`: each published set, scored against the sales that followed it."""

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
from dtrs_pipeline.runner.task import Task, table_of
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
    """Carry on the scores so far, and add those of new and corrected periods."""
    calendar = calendar_of(task.workspace)
    absent = task.settings.sales.absent
    periods = panel_periods(task.workspace)
    actuals = {day: digest(fingerprint, absent) for day, fingerprint in periods.items()}
    sets = published_sets(task.workspace)
    scored = _scores_so_far(task, sets)

    # Scores outlive their set. While it is kept, and by the present periods, they follow
    # corrections of the sales.
    sets = [published for published in sets if is_by(published, calendar)]
    set_is_kept = pl.col("set").is_in([published.manifest.number for published in sets])
    scored = scored.filter(~set_is_kept | pl.col("actuals").is_in(list(actuals.values())))

    done = set(scored["set", "date"].iter_rows())
    to_score = [
        (day, published)
        for day in actuals
        for published in sets
        if _reaches(published, day, calendar)
        and (published.manifest.number, day) not in done
        and _is_whole(task, published)
    ]
    parts = [task.stage.suites[0].blank(), scored]
    # The panel is read a month at a time.
    for _, group in groupby(to_score, lambda pair: MONTHS.number(pair[0])):
        pairs = list(group)
        sales = actual_sales(task, sorted({day for day, _ in pairs})).collect()
        for day, published in pairs:
            if row := _scores(published, day, sales.filter(date=day), calendar):
                parts.append(pl.DataFrame(row | {"actuals": actuals[day]}))
    table = pl.concat(parts, how="diagonal_relaxed").sort("date", "set")
    task.gate(table, scores_of_this_period=pl.len().over("set", "date"))
    write_parquet(table, task.draft())
    return _summary(table, calendar)


def _scores_so_far(task: Task, sets: list[PublishedSet]) -> pl.DataFrame:
    """Return the table of the last set or, failing that, of this stage's last build."""
    if sets and sets[-1].has(SCORES):
        return scores_with_period(pl.read_parquet(sets[-1].folder / SCORES, glob=False))
    if task.has(task.stage.path):
        return scores_with_period(table_of(task.workspace, task.stage))
    return scores_with_period(task.stage.suites[0].blank())


def _summary(table: pl.DataFrame, calendar: Calendar) -> Summary:
    """Plot the error of the last forecast before each period that had sales, for two years."""
    latest = table.filter(period=calendar.period).drop_nulls("wape")
    latest = latest.unique("date", keep="last", maintain_order=True).tail(calendar.span(2 * YEAR))
    if latest.is_empty():
        return Summary.of(table.reverse())
    errors = latest.select(axis(calendar), WAPE="wape", bias="bias")
    plot = Plot(f"Error of the last forecast before each {calendar.period}", errors)
    return Summary.of(table.reverse(), plot, **latest.select("wape", "bias").row(-1, named=True))


def is_by(published: PublishedSet, calendar: Calendar) -> bool:
    """Whether a set has the periods of `calendar`. Its weeks must start on the same day too."""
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
    """Score a set's forecasts of one period against its `sales`, if they have any row in common."""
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
    coverage = {
        bound_names(level)[0].replace("lower", "coverage"): share for level, share in inside.rows()
    }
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
        **coverage,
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
