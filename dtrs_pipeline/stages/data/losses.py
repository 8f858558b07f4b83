"""What the last published set had, and the sales now lack: files, periods, stores and products."""

from collections.abc import Iterable, Mapping
from datetime import date
from pathlib import Path

import polars as pl

from dtrs_model.panel.calendar import Calendar
from dtrs_pipeline.readers.panel.coverage import Coverage, is_chosen
from dtrs_pipeline.readers.sources.discovery import NOT_CHOSEN, Found
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.workspace.sets import PublishedSet, present_set

TOTALS = "totals.parquet"
# A file has been replaced if other files now have the very same lines on this share of its dates.
REPLACED = 0.9
# A member is missed if it sold in each of so many periods, and fell silent in so many last months.
LEAST_STEADY, STEADY_PERIODS, SILENT_MONTHS = 3, 6, 3


def continues(task: Task, files: Iterable[str], data: str | None, before: Iterable[str]) -> bool:
    """Whether these are the same sales as before: under the same path, or with a file in common."""
    return data == str(task.settings.input.data) or not set(before).isdisjoint(files)


def earlier_set(task: Task, fingerprints: Iterable[str]) -> PublishedSet | None:
    """Return the published set, if it was made from these sales."""
    if (published := present_set(task.workspace)) is None:
        return None
    data, inputs = published.manifest.settings["input"]["data"], published.manifest.inputs
    return published if continues(task, fingerprints, data, inputs.values()) else None


def published_files(
    task: Task, published: PublishedSet, found: Found, accounts: pl.DataFrame, ledger: pl.DataFrame
) -> pl.DataFrame:
    """List the sources of the `published` set, and whether each has `vanished` with its sales."""
    present = {*accounts["source"], *(n for n, why in found.unread.items() if why == NOT_CHOSEN)}
    # The manifest names the plan and lookups by their whole path.
    inputs = {n: each for n, each in published.manifest.inputs.items() if not Path(n).is_absolute()}
    gone = {
        name
        for name, fingerprint in inputs.items()
        if name not in present and fingerprint not in accounts["fingerprint"]
    }
    if gone and task.has(task.stage.path):
        gone &= _still_missed(task, read_published(task.workspace, task.stage), ledger)
    files = pl.DataFrame({"source": list(inputs), "vanished": [name in gone for name in inputs]})
    # With the set's number, accepting one loss does not accept the next of the same name.
    return files.with_columns(set=pl.lit(published.manifest.number, pl.Int64))


def _still_missed(task: Task, before: pl.DataFrame, now: pl.DataFrame) -> set[str]:
    """Return the files of the last ledger whose lines in the chosen months are not found again."""
    wanted = pl.col("date").is_in(
        [d for d in before["date"].unique() if is_chosen(d, task.settings)]
    )
    figures = pl.sum("lines"), pl.sum("units").round(3)
    then, again = (ledger.group_by("date").agg(figures) for ledger in (before, now))
    same = then.join(again, on=["date", "lines", "units"])["date"]
    shares = (
        before.filter(wanted).group_by("source").agg(pl.col("date").is_in(same.implode()).mean())
    )
    return set(shares.filter(pl.col("date") < REPLACED)["source"])


def periods_lost(task: Task, published: PublishedSet | None, sales: Coverage) -> list[pl.DataFrame]:
    """Return, as a gap, the last periods that the published set had and the sales now lack."""
    calendar, last = sales.calendar, sales.dates[-1]
    if (
        not published
        or published.manifest.period != calendar.period
        or task.settings.input.last_month
    ):
        return []
    origin, weeks = published.manifest.origin, calendar.at_least_weekly(last)
    gap = {"source": "the published set", "previous": last, "date": calendar.date_of(origin, 1)}
    missing = weeks.number(origin) - weeks.number(last)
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
    since = _silent_since(dates[-1], published, calendar)
    # Counted in periods that have sales, so that one which all lack breaks no one's run.
    place, last = pl.col("date").rank("dense"), pl.col("place").max().over(mode)
    sold = sales.with_columns(place=place, all_units=pl.sum("units").over("date"))
    # A large return is no silence.
    sold = sold.filter(pl.col("units") != 0)
    before = sold.filter(last < len(dates), pl.col("place") > last - STEADY_PERIODS)
    share = (pl.sum("units") / pl.sum("all_units")).clip(0, 1)
    runs = before.group_by(mode).agg(
        last_sale=pl.max("last"),
        share=share,
        steady=pl.len() >= pl.max("place").clip(LEAST_STEADY, STEADY_PERIODS),
    )
    # One that was selling a year ago, and missed this period then too, is out of season.
    year_ago = calendar.date_of(dates[-1], -calendar.year_before)
    seasons = sold.group_by(mode).agg(
        off=(pl.min("date") < year_ago) & pl.col("date").ne(year_ago).all()
    )
    silent = runs.join(seasons, on=mode).filter(
        "steady", ~pl.col("off"), pl.col("last_sale") >= since
    )
    last_day = pl.col(mode).replace_strict(cut_short, default=None, return_dtype=pl.Date)
    lately = sold.filter(pl.col(mode).is_in(list(cut_short))).group_by(mode).agg(share=share)
    parts = [silent.select(mode, "last_sale", "share"), lately.with_columns(last_sale=last_day)]
    if published and published.manifest.origin <= dates[-1] and published.has(TOTALS):
        totals = pl.scan_parquet(published.folder / TOTALS, glob=False).filter(grouping=mode)
        shares = totals.group_by(pl.col("key").alias(mode)).agg(share=pl.sum("forecast")).collect()
        shares = shares.with_columns((pl.col("share") / pl.sum("share")).fill_nan(0).clip(0, 1))
        # A plan's new members never had sales.
        if not published.manifest.has_plan:
            parts.append(shares.join(sales, on=mode, how="anti"))
    table = pl.concat(parts, how="diagonal").rename({mode: "id"})
    return table.with_columns(pl.col("share").round(4)).sort(
        "share", "id", descending=[True, False]
    )
