"""A calendar's deals, each from its first day to its last, as a line for each date of the sales."""

from datetime import timedelta
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.tables import list_rows
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.frequency import Frequency
from dtrs_pipeline import limits

FIRST, LAST = pl.col("date"), pl.col("end")


def dated_lines(
    path: Path, deals: pl.DataFrame, sales: Frequency, calendar: Calendar, with_exposure: bool
) -> tuple[pl.DataFrame, list[str]]:
    """Return a line for each period in which one of the `deals` runs, and notes.

    Args:
        deals: Lines with a `date` and an `end`. One without an end runs for one period.
        sales: The frequency of the sales.
        calendar: That of the sales' own lines: days, weeks or months.
        with_exposure: Whether a line can run for a part of its period. If not, a deal has the
            periods of which it covers half, and at least one.
    """
    if len(backward := deals.filter(LAST < FIRST)):
        raise InputError(
            f"{path}: {len(backward):,} line(s) end before they start:\n"
            f"{list_rows(backward.head(3))}\nCorrect their dates."
        )
    # From one date of the sales to another means both of those periods whole.
    whole = LAST.is_null() | ((calendar.dates(FIRST) == FIRST) & (calendar.dates(LAST) == LAST))
    deals = deals.with_row_index("deal_").with_columns(
        first_=pl.when(whole).then(calendar.first_days(FIRST)).otherwise(FIRST),
        last_=pl.when(whole).then(calendar.last_days(LAST.fill_null(FIRST))).otherwise(LAST),
    )
    notes = []
    opening = calendar.last_day(sales.last) + timedelta(1)
    is_ahead = pl.col("last_") >= opening
    if len(ahead := deals.filter(is_ahead)):
        if over := len(deals) - len(ahead):
            notes.append(f"{over:,} deal(s) ended before {opening}, and are left out.")
        deals = ahead.with_columns(pl.col("first_").clip(opening))

    lines = _by_period(path, deals, calendar)
    if calendar.period == "day":
        open_day = (FIRST.dt.weekday() - 1).is_in(sales.weekdays)
        lines = lines.filter(open_day | ~open_day.any().over("deal_"))
    elif with_exposure:
        lines = lines.with_columns(exposure=pl.col("days_") / 7)
    else:
        share = pl.col("days_") / pl.col("length_")
        if partial := lines.filter(share < 1)["deal_"].n_unique():
            notes.append(
                f"{partial:,} deal(s) cover a part of a {calendar.period}. The sales are "
                f"{sales.grain}, so each gets the {calendar.period}s that it covers by half, or "
                "else the one that it covers most."
            )
        is_fullest = pl.int_range(pl.len()) == share.arg_max()
        lines = lines.filter((share >= 0.5) | is_fullest.over("deal_"))
    return lines.drop("end", "^.*_$").unique(maintain_order=True), notes


def _by_period(path: Path, deals: pl.DataFrame, calendar: Calendar) -> pl.DataFrame:
    """Repeat each deal for the periods that it touches, with its `days_` of their `length_`."""
    first, last = pl.col("first_"), pl.col("last_")
    count = calendar.numbers(last).cast(pl.Int64) - calendar.numbers(first) + 1
    if (total := deals.select(count.sum()).item()) > limits.PLAN_LINES:
        raise InputError(
            f"{path} comes to {total:,} {calendar.adjective} lines, and the limit is "
            f"{limits.PLAN_LINES:,}. Forecast it in parts."
        )
    step = {"month": "1mo", "week": "1w", "day": "1d"}[calendar.period]
    lines = deals.with_columns(
        date=pl.date_ranges(calendar.dates(first), calendar.dates(last), step)
    ).explode("date")
    start, end = calendar.first_days(FIRST), calendar.last_days(FIRST)
    covered = pl.min_horizontal(last, end) - pl.max_horizontal(first, start)
    return lines.with_columns(
        days_=covered.dt.total_days() + 1, length_=(end - start).dt.total_days() + 1
    )
