"""Whether the sales run on from period to period: gaps, and sudden jumps or falls."""

from datetime import date

import polars as pl

from dtrs_model.panel.calendar import MONTHS
from dtrs_model.panel.frequency import Grain
from dtrs_model.panel.tally import to_frame
from dtrs_pipeline.readers.panel.extracts import Extracts
from dtrs_pipeline.readers.sources.delivery import BUSY_LINES, some_of
from dtrs_pipeline.readers.sources.extracts import read_part

ALL_FILES = "all files"
# A period may resemble those this far back, or a year ago. Two back lets a spike end in peace.
LAGS = (1, 2)
# Added to both sides of a ratio, so that a few more sales in a tiny shop are no jump.
CUSHION = 10
# A store is expected on every date if it reported on all so far in these months, and on so many.
LAST_MONTHS, STEADY_DATES = 3, 8


def gaps(extracts: Extracts) -> pl.DataFrame:
    """List each `date` with sales, and the weeks or months `missing` since the one before.

    Daily sales may skip days, so they count whole weeks. Busy weekly files are also looked at
    alone, since other files would hide their gaps.
    """
    used = extracts.dated.filter("used")
    return pl.concat(
        _gaps(
            used.filter(pl.col("source").is_in(sources)),
            frequency.grain,
            ALL_FILES if len(extracts.coverage.frequencies) == 1 else some_of(sources),
        )
        for frequency, sources in extracts.coverage.frequencies.items()
    )


def _gaps(used: pl.DataFrame, grain: Grain, title: str) -> pl.DataFrame:
    dates = used.select("date").unique().with_columns(source=pl.lit(ALL_FILES))
    if grain == "weekly" and used["source"].n_unique() > 1:
        weeks = used.group_by("date", "source").agg(pl.sum("lines"))
        busy = weeks.filter(pl.median("lines").over("source") >= BUSY_LINES)
        dates = pl.concat([dates, busy.drop("lines")])
    days = pl.col("date").diff().dt.total_days()
    missing = {
        "daily": (days - 1) // 7,
        "weekly": (days / 7).round() - 1,
        "monthly": MONTHS.numbers().diff() - 1,
    }[grain]
    found = dates.sort("source", "date").select(
        "source",
        previous=pl.col("date").shift().over("source"),
        date="date",
        missing=missing.over("source").fill_null(0).clip(0).cast(pl.Int64),
    )
    shared = found.filter(source=ALL_FILES).select("previous", "date")
    own = found.join(shared, on=["previous", "date"], how="anti", maintain_order="left")
    together = found.filter(source=ALL_FILES).with_columns(source=pl.lit(title))
    return pl.concat([together, own.filter(pl.col("missing") > 0)])


def changes(extracts: Extracts) -> pl.DataFrame:
    """Return each period's `lines` and `units`, with their `row_change` and `unit_change`.

    A change is the factor, up or down, between the period and the nearest in size of those that
    it may resemble. They are compared at equal numbers of days with sales, and days by the week.
    """
    coverage = extracts.coverage
    calendar = extracts.calendar.at_least_weekly(coverage.dates[-1])
    totals = (
        extracts.totals.group_by(calendar.dates())
        .agg(pl.sum("lines", "units", "days"))
        .sort("date")
    )
    length, number = pl.median("days") / pl.col("days"), calendar.numbers()
    if not coverage.frequency.is_finer_than(calendar.period) or len(coverage.frequencies) > 1:
        length = pl.lit(1)

    def change(name: str) -> pl.Expr:
        size = (pl.col(name).clip(0) * length + CUSHION).log()
        earlier = [size.shift(lag) for lag in LAGS]
        earlier.append((number - calendar.year_before).replace_strict(number, size, default=None))
        return pl.min_horizontal((size - other).abs() for other in earlier).exp().fill_null(1)

    return totals.select(
        "date", "lines", "units", row_change=change("lines"), unit_change=change("units")
    )


def stores_cut_short(extracts: Extracts) -> dict[str, date]:
    """Return the last day of each store that reported on every date, and then left the last month.

    A monthly panel cannot show this: the month just looks bad.
    """
    months = extracts.months[-LAST_MONTHS:] if extracts.calendar == MONTHS else []
    found: dict[str, date] = {}
    every: list[tuple[str, date]] = []
    for files in (each for each in extracts.files(months) if each.frequency.grain != "monthly"):
        tallies = (
            read_part(part, files.days).select(["store", "date", "days"]) for part in files.parts
        )
        days = pl.concat(
            to_frame(each).group_by("store", "date").agg(pl.col("days").bitwise_or())
            for each in tallies
            if len(each)
        )
        on_day = (pl.col("days") & pl.lit(2, pl.UInt32).pow("bit").cast(days["days"].dtype)) > 0
        days = days.join(pl.DataFrame({"bit": range(31)}), how="cross").filter(on_day)
        store = pl.col("store").replace(extracts.spellings.get("store", {}))
        days = days.select(store, day=pl.col("date") + pl.duration(days="bit")).unique()
        ranked = days.with_columns(place=pl.col("day").rank("dense"), end=pl.max("day"))
        stores = ranked.group_by("store").agg(pl.max("day", "place", "end"), dates=pl.len())
        steady = (pl.col("dates") == pl.col("place")) & (pl.col("dates") >= STEADY_DATES)
        early = (pl.col("end") - pl.col("day")).dt.total_days() >= 7
        found |= dict(
            stores.filter(steady, early, pl.col("day") >= months[-1])["store", "day"].rows()
        )
        every += stores["store", "day"].rows()
    # A store may go on in a file of another grain.
    later = {store for store, day in every if day > found.get(store, date.max)}
    return {store: day for store, day in found.items() if store not in later}
