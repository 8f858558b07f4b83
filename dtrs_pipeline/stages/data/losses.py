"""What the last published set had, and the sales now lack: files, periods, stores and products."""

from collections.abc import Iterable, Mapping
from datetime import date
from pathlib import Path

import polars as pl

from dtrs_model.panel.calendar import Calendar
from dtrs_pipeline.readers.panel.coverage import Coverage, is_chosen
from dtrs_pipeline.readers.sources.discovery import NOT_CHOSEN, Found
from dtrs_pipeline.runner.task import Task, table_of
from dtrs_pipeline.workspace.sets import PublishedSet, present_set

TOTALS_FILE = "totals.parquet"
# A file has been replaced if other files now have the very same lines on this share of its dates.
REPLACED = 0.9
# A member is missed if it sold in each of its last STEADY_PERIODS, and fell silent within the last
# SILENT_MONTHS. At the start of the history, LEAST_STEADY periods will do. Fewer periods would
# warn of slow sellers, and more would overlook new ones. These were set by judgement.
STEADY_PERIODS = 6
LEAST_STEADY = 3
SILENT_MONTHS = 3


def are_the_same_sales(
    task: Task, fingerprints: Iterable[str], data_then: str | None, fingerprints_then: Iterable[str]
) -> bool:
    """Whether the sales are those of an earlier run: under its path, or with a file in common."""
    has_the_same_path = data_then == str(task.settings.input.data)
    return has_the_same_path or not set(fingerprints_then).isdisjoint(fingerprints)


def earlier_set(task: Task, fingerprints: Iterable[str]) -> PublishedSet | None:
    """Return the published set, if it was made from these sales."""
    published = present_set(task.workspace)
    if published is None:
        return None
    data = published.manifest.settings["input"]["data"]
    files = published.manifest.inputs.values()
    return published if are_the_same_sales(task, fingerprints, data, files) else None


def published_files(
    task: Task, published: PublishedSet, files: Found, accounts: pl.DataFrame, ledger: pl.DataFrame
) -> pl.DataFrame:
    """List the sources of the `published` set, and whether each has `vanished` with its sales."""
    not_chosen = {name for name, reason in files.unread.items() if reason == NOT_CHOSEN}
    present = not_chosen.union(accounts["source"])
    # The manifest names the plan and lookups by their whole path.
    inputs = published.manifest.inputs
    sources = [name for name in inputs if not Path(name).is_absolute()]
    gone = {
        name
        for name in sources
        if name not in present and inputs[name] not in accounts["fingerprint"]
    }
    if gone and task.has(task.stage.path):
        gone &= _still_missed(task, table_of(task.workspace, task.stage), ledger)
    table = pl.DataFrame({"source": sources, "vanished": [name in gone for name in sources]})
    # With the set's number, accepting one loss does not accept the next of the same name.
    return table.with_columns(set=pl.lit(published.manifest.number, pl.Int64))


def _still_missed(task: Task, before: pl.DataFrame, now: pl.DataFrame) -> set[str]:
    """Return the files of the last ledger whose lines in the chosen months are not found again."""
    figures = [pl.sum("lines"), pl.sum("units").round(3)]
    totals_before = before.group_by("date").agg(figures)
    totals_now = now.group_by("date").agg(figures)
    same_dates = totals_before.join(totals_now, on=["date", "lines", "units"])["date"]
    chosen_dates = [day for day in before["date"].unique() if is_chosen(day, task.settings)]
    by_source = before.filter(pl.col("date").is_in(chosen_dates)).group_by("source")
    shares = by_source.agg(share=pl.col("date").is_in(same_dates.implode()).mean())
    return set(shares.filter(pl.col("share") < REPLACED)["source"])


def periods_lost(task: Task, published: PublishedSet | None, sales: Coverage) -> list[pl.DataFrame]:
    """Return, as a gap, the last periods that the published set had and the sales now lack."""
    calendar = sales.calendar
    if not published or published.manifest.period != calendar.period:
        return []
    if task.settings.input.last_month:
        return []
    last = sales.dates[-1]
    origin = published.manifest.origin
    at_least_weekly = calendar.at_least_weekly(last)
    missing = at_least_weekly.number(origin) - at_least_weekly.number(last)
    gap = {"source": "the published set", "previous": last, "date": calendar.date_of(origin, 1)}
    return [pl.DataFrame(gap | {"missing": missing})] if missing > 0 else []


def first_date_of_note(last: date, published: PublishedSet | None, calendar: Calendar) -> date:
    """Return a period before all that `silent_members` looks at one by one."""
    return calendar.date_of(_silent_since(last, published, calendar), -calendar.year_before)


def _silent_since(last: date, published: PublishedSet | None, calendar: Calendar) -> date:
    since = calendar.date_of(last, -calendar.span(SILENT_MONTHS))
    return min(since, published.manifest.origin) if published else since


def silent_members(
    mode: str,
    sales: pl.DataFrame,
    calendar: Calendar,
    published: PublishedSet | None,
    cut_short: Mapping[str, date] = {},
) -> pl.DataFrame:
    """List the stores or products that have stopped reporting, the largest first.

    Args:
        sales: The `units` of each member of `mode` by `date` in `calendar`, and its `last` day.
        cut_short: The last day of those that stopped within the last month.

    Returns:
        Each one's `last_sale`, and its `share` of the units while it sold. One that the `published`
        set forecast, and that is gone from all periods, has no last sale.
    """
    dates = sales["date"].unique().sort()
    # Counted in periods that have sales, so that one which all lack breaks no one's run.
    place = pl.col("date").rank("dense")
    sold = sales.with_columns(place=place, all_units=pl.sum("units").over("date"))
    # A large return is no silence.
    sold = sold.filter(pl.col("units") != 0)
    share = (pl.sum("units") / pl.sum("all_units")).clip(0, 1)

    last_place = pl.col("place").max().over(mode)
    ending = sold.filter(last_place < len(dates), pl.col("place") > last_place - STEADY_PERIODS)
    stopped = ending.group_by(mode).agg(
        last_sale=pl.max("last"),
        share=share,
        steady=pl.len() >= pl.max("place").clip(LEAST_STEADY, STEADY_PERIODS),
    )
    # One that was selling a year ago, and missed this period then too, is out of season.
    year_ago = calendar.date_of(dates[-1], -calendar.year_before)
    out_of_season = (pl.min("date") < year_ago) & pl.col("date").ne(year_ago).all()
    stopped = stopped.join(sold.group_by(mode).agg(out_of_season=out_of_season), on=mode)
    is_recent = pl.col("last_sale") >= _silent_since(dates[-1], published, calendar)
    silent = stopped.filter("steady", ~pl.col("out_of_season"), is_recent)

    last_day = pl.col(mode).replace_strict(cut_short, default=None, return_dtype=pl.Date)
    lately = sold.filter(pl.col(mode).is_in(list(cut_short))).group_by(mode).agg(share=share)
    parts = [silent.select(mode, "last_sale", "share"), lately.with_columns(last_sale=last_day)]

    # A plan's new members never had sales, so a set with a plan cannot tell who is gone.
    compares = published and not published.manifest.has_plan and published.has(TOTALS_FILE)
    if published and compares and published.manifest.origin <= dates[-1]:
        parts.append(_forecast_shares(published, mode).join(sales, on=mode, how="anti"))
    table = pl.concat(parts, how="diagonal").rename({mode: "id"})
    table = table.with_columns(pl.col("share").round(4))
    return table.sort("share", "id", descending=[True, False])


def _forecast_shares(published: PublishedSet, mode: str) -> pl.DataFrame:
    """Return each member's `share` of the units that a set forecast."""
    totals = pl.scan_parquet(published.folder / TOTALS_FILE, glob=False).filter(grouping=mode)
    units = totals.group_by(pl.col("key").alias(mode)).agg(pl.sum("forecast")).collect()
    share = (pl.col("forecast") / pl.sum("forecast")).fill_nan(0).clip(0, 1)
    return units.select(mode, share=share)
