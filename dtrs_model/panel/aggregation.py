"""From tallies to the panel's rows, each with its exposure: the weeks that its offer ran."""

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from dtrs_model.common.arrays import Floats, Ints, run_starts
from dtrs_model.common.tables import Frame, refuse, refuse_non_numbers
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.frequency import Frequency
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.tally import (
    day_numbers,
    from_frame,
    merged,
    order,
    tally,
    to_frame,
    with_means,
)

# No month touches more weeks than this, so a larger exposure is in some other unit.
MOST_EXPOSURE = 6
# With this many lines on a typical date, a date without any means that the store did not report.
# In a quieter store it may just be a day without a sale. Set by judgement.
BUSY_STORE_LINES = 10


def regular_promotion(lines_by_promotion: pl.DataFrame) -> str:
    """Take the promotion with the most `lines` as the one that runs when no other does."""
    totals = lines_by_promotion.group_by(pl.col("promotion").cast(pl.String)).agg(pl.sum("lines"))
    return totals.sort("lines", "promotion", descending=[True, False])["promotion"][0]


def period_sales(
    tallies: pa.Table,
    layout: Layout,
    frequency: Frequency,
    calendar: Calendar,
    regular: str | None,
    latest_label_wins: bool = False,
) -> pl.DataFrame:
    """Merge `tallies` into sorted rows, each with its `lines` and their distinct `dates_`.

    Their text is coded, as an `Enum`.

    Where lines are finer than periods and carry no exposure, it is derived. The dates on which a
    slow seller sold would give away its volume, so they are not its exposure: a product is on
    offer whenever its store reported, and dates without a line go to the `regular` promotion.
    """
    rows = merged(tallies, layout, latest_label_wins)
    if frequency.is_finer_than(calendar.period) and "exposure" not in rows.column_names:
        exposure = _exposure(rows, layout, frequency, calendar, regular)
        rows = rows.append_column("exposure", [exposure])
    dates = 1 if frequency.grain == "monthly" else pl.col("days").bitwise_count_ones()
    return with_means(to_frame(rows, coded=True)).with_columns(dates_=dates).drop("days")


def refuse_odd_exposure(rows: Frame) -> None:
    """Raise unless every exposure is a number of weeks that a period can have."""
    refuse_non_numbers(rows, "exposure")
    refuse(
        rows,
        ~pl.col("exposure").is_between(0, MOST_EXPOSURE, closed="right"),
        f"have an exposure of zero or less, or above {MOST_EXPOSURE}",
        "Give the weeks that the offer runs in that period, and drop offers that do not run.",
    )


def period_plan(
    lines: pl.DataFrame, layout: Layout, frequency: Frequency, calendar: Calendar
) -> pl.DataFrame:
    """Gather planned lines by period. A plan lists every date on which an offer runs."""
    if not frequency.is_finer_than(calendar.period):
        return lines.with_columns(calendar.dates())
    rows = with_means(to_frame(tally(from_frame(lines), layout, calendar)))
    if "weight" in lines.columns:
        weights = lines.group_by(*layout.ids, calendar.dates()).agg(pl.mean("weight"))
        rows = rows.join(weights, on=layout.keys, maintain_order="left")
    if "exposure" not in rows.columns:
        dates = pl.col("days").bitwise_count_ones()
        rows = rows.with_columns(exposure=dates / len(frequency.weekdays))
    return rows.drop("days", "lines")


def _exposure(
    rows: pa.Table, layout: Layout, frequency: Frequency, calendar: Calendar, regular: str | None
) -> Floats:
    """Return each row's weeks: the dates on which its offer ran, over the dates in a week.

    A promoted row ran on the dates of its lines. A regular one ran on all other dates on which
    its store was open, and at least on those of its own lines.
    """
    period, days = day_numbers(rows)
    ids = {name: rows[name].combine_chunks().indices.to_numpy() for name in order(layout)}
    day_bits = rows["days"].to_numpy()
    dates_sold = np.bitwise_count(day_bits).astype(np.int32)

    store_starts = run_starts([period, ids["store"]])
    reported = np.bitwise_count(np.bitwise_or.reduceat(day_bits, store_starts)).astype(np.int32)
    lines = np.add.reduceat(rows["lines"].to_numpy(), store_starts)
    periods, place = np.unique(days[period[store_starts]], return_inverse=True)
    expected = [
        sum(frequency.first <= day <= frequency.last for day in frequency.days_in(calendar, dated))
        for dated in periods.tolist()
    ]
    dates_open = np.where(lines >= BUSY_STORE_LINES * reported, reported, np.array(expected)[place])
    dates = _repeated(dates_open, store_starts, len(rows))

    if "promotion" in ids:
        names = rows["promotion"].combine_chunks().dictionary
        is_promoted = ids.pop("promotion") != pc.index(names, regular).as_py()
        item_starts = run_starts([period, *ids.values()])
        promoted_dates = np.add.reduceat(np.where(is_promoted, dates_sold, 0), item_starts)
        dates = np.where(is_promoted, 0, dates - _repeated(promoted_dates, item_starts, len(rows)))
    return np.maximum(dates, dates_sold) / len(frequency.weekdays)


def _repeated(values: Ints, starts: Ints, count: int) -> Ints:
    """Give each of `count` rows the value of its run."""
    return np.repeat(values, np.diff(starts, append=count))
