"""Whether the periods that have just been delivered can be the sales of their time.

A period is set against the lowest and the highest of the year before it, so that a season which
has been seen once is no surprise. Older periods have passed already, and are not judged again.
"""

from datetime import date, timedelta
from typing import Any

import polars as pl

from dtrs_model.panel.layout import SERIES
from dtrs_model.panel.strays import stray_dates
from dtrs_model.panel.tally import to_frame
from dtrs_pipeline.readers.panel.continuity import CUSHION
from dtrs_pipeline.readers.panel.coverage import is_chosen
from dtrs_pipeline.readers.panel.extracts import Extracts
from dtrs_pipeline.readers.sources.delivery import BUSY_LINES, some_of
from dtrs_pipeline.readers.sources.extracts import read_part

# A year and a month, so that a feast which moves is in it.
REFERENCE = timedelta(days=396)
# Fewer periods than this do not show what is usual.
LEAST_PERIODS = 3
COLUMNS = {
    "source": pl.String,
    "date": pl.Date,
    "lines": pl.Int64,
    "units": pl.Float64,
    "usual_lines": pl.Float64,
    "usual_units": pl.Float64,
    "largest_item": pl.String,
}
PASSING = {"fall": 1.0, "jump": 1.0, "is_negative": False, "is_stray": False}


def deliveries(extracts: Extracts, before: pl.DataFrame | None) -> pl.DataFrame:
    """Return a row for each period that is new or changed, and each stray date, with its audits.

    Args:
        before: The `Extracts.totals` that last passed. Without them, the last period is judged.
    """
    totals = _at_equal_length(extracts, extracts.totals)
    if before is None:
        # A first run with few lines a period is not judged: one large order would stop it.
        delivered = totals.filter(pl.median("lines") >= BUSY_LINES).tail(1)
        before = totals.clear()
    else:
        before = _at_equal_length(extracts, before)
        delivered = totals.join(before, ["date", "lines", "units"], "anti")
    rows = [_judged(extracts, period, totals, before) for period in delivered.iter_rows(named=True)]
    audits = {name: type(value) for name, value in PASSING.items()}
    return pl.DataFrame([*rows, *_strays(extracts)], COLUMNS | audits)


def _at_equal_length(extracts: Extracts, totals: pl.DataFrame) -> pl.DataFrame:
    """Add each period's `line_rate` and `unit_rate`: its figures over a usual number of dates."""
    coverage, length = extracts.coverage, pl.lit(1.0)
    if (
        coverage.frequency.is_finer_than(coverage.calendar.period)
        and len(coverage.frequencies) == 1
    ):
        length = extracts.totals["days"].median() / pl.col("days")
    return totals.select(
        "date",
        "lines",
        pl.col("units").round(6),
        line_rate=pl.col("lines") * length,
        unit_rate=pl.col("units") * length,
    )


def _judged(
    extracts: Extracts, period: dict[str, Any], totals: pl.DataFrame, before: pl.DataFrame
) -> dict[str, Any]:
    day = period["date"]
    earlier = totals.filter(pl.col("date").is_between(day - REFERENCE, day, closed="left"))
    if extracts.calendar.period == "day":
        earlier = earlier.filter(pl.col("date").dt.weekday() == day.isoweekday())
    has_seen_the_season = totals["date"][0] <= day - timedelta(364)
    # A restated period may be as it was, however odd.
    reference = pl.concat([earlier, restated := before.filter(date=day)])
    sources = extracts.dated.filter(period=day)["source"].unique(maintain_order=True).to_list()
    row = PASSING | period | {"source": some_of(sources)}
    if len(earlier) < LEAST_PERIODS and restated.is_empty():
        return row

    lines, units = (reference[name].to_numpy() for name in ("line_rate", "unit_rate"))
    # Each ratio has `CUSHION` added above and below, so that a few units make no large factor.
    own_units = max(period["unit_rate"], 0) + CUSHION
    line_fall = (lines.min() + CUSHION) / (period["line_rate"] + CUSHION)
    unit_fall = (max(units.min(), 0) + CUSHION) / own_units
    unit_rise = own_units / (max(units.max(), 0) + CUSHION)
    row |= {"usual_lines": reference["lines"].median(), "usual_units": reference["units"].median()}
    is_negative = period["unit_rate"] < min(units.min(), 0) - CUSHION
    if is_negative or max(unit_rise, unit_fall) > 1:
        row["largest_item"] = _largest_item(extracts, day)
    if is_negative:
        return row | {"is_negative": True}
    return row | {
        "fall": max(line_fall, unit_fall if has_seen_the_season else 1),
        "jump": max(unit_rise, unit_fall),
    }


def _largest_item(extracts: Extracts, day: date) -> str | None:
    """Name the item with the most units in a period, sold or returned."""
    days, size = extracts.calendar.days_in(day), pl.col("units").abs()
    parts = extracts.dated.filter(period=day)["part"].unique(maintain_order=True)
    tallies = (read_part(extracts.cache / part, [(days[0], days[-1])]) for part in parts)
    found = [to_frame(t.select([*SERIES, "units"])).top_k(1, by=size) for t in tallies if len(t)]
    if not found:
        return None
    store, product, units = pl.concat(found).top_k(1, by=size).row(0)
    return f"{units:.15g} of {product} in {store}"


def _strays(extracts: Extracts) -> list[dict[str, Any]]:
    # Files of several grains have dates with very different numbers of lines.
    if len(extracts.coverage.frequencies) > 1:
        return []
    ledger, settings = extracts.ledger, extracts.settings
    days = [day for day in ledger["date"].unique() if is_chosen(day, settings)]
    by_date = ledger.filter(pl.col("date").is_in(days)).group_by("date").agg(pl.sum("lines"))
    strays = ledger.filter(pl.col("date").is_in(stray_dates(by_date, settings.forecast.period)))
    sums = strays.group_by("source", "date", maintain_order=True).agg(pl.sum("lines", "units"))
    return [PASSING | row | {"is_stray": True} for row in sums.iter_rows(named=True)]
