"""Tallies to monthly rows, with each row's exposure."""

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from dtrs_model.common.arrays import Floats, Ints, run_starts
from dtrs_model.common.tables import Frame, refuse, refuse_non_numbers
from dtrs_model.panel.calendar import MONTH, Calendar
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.tally import (
    day_numbers,
    from_frame,
    merged,
    order,
    tally,
    to_frame,
)

MOST_EXPOSURE = 6
# With this many lines in a typical period, a period without any means the store did not report.
BUSY_STORE_LINES = 10


def regular_promotion(lines_by_promotion: pl.DataFrame) -> str:
    """Take the promotion with the most `lines` as the one that runs when no other does."""
    totals = lines_by_promotion.group_by(pl.col("promotion").cast(pl.String)).agg(pl.sum("lines"))
    return totals.sort("lines", "promotion", descending=[True, False])["promotion"][0]


def monthly_sales(
    tallies: pa.Table,
    layout: Layout,
    calendar: Calendar,
    regular: str | None,
    latest_label_wins: bool = False,
) -> pl.DataFrame:
    """Merge `tallies` into sorted monthly rows, each with its `lines` and their distinct `periods`.

    Unless the lines carry an exposure, it is derived. The periods in which a slow seller sold
    would give away its volume, so they are not its exposure: a product is on offer in every
    period that its store reported, and periods without a line go to the `regular` promotion.
    """
    rows = merged(tallies, layout, latest_label_wins)
    if calendar.grain != "monthly" and "exposure" not in rows.column_names:
        rows = rows.append_column("exposure", [_exposure(rows, layout, calendar, regular)])
    periods = 1 if calendar.grain == "monthly" else pl.col("days").bitwise_count_ones()
    return to_frame(rows).with_columns(periods=periods).drop("days")


def refuse_odd_exposure(rows: Frame) -> None:
    refuse_non_numbers(rows, "exposure")
    refuse(
        rows,
        ~pl.col("exposure").is_between(0, MOST_EXPOSURE, closed="right"),
        f"have an exposure of zero or less, or above {MOST_EXPOSURE}",
        "Give the weeks that the offer runs in that month, and drop offers that do not run.",
    )


def monthly_plan(lines: pl.DataFrame, layout: Layout, calendar: Calendar) -> pl.DataFrame:
    """Gather planned lines by month. A plan lists every period that an offer runs."""
    if calendar.grain == "monthly":
        return lines.with_columns(MONTH)
    rows = to_frame(tally(from_frame(lines), layout))
    if "weight" in lines.columns:
        weights = lines.group_by(*layout.ids, MONTH).agg(pl.mean("weight"))
        rows = rows.join(weights, on=layout.keys, maintain_order="left")
    if "exposure" not in rows.columns:
        periods = pl.col("days").bitwise_count_ones()
        rows = rows.with_columns(exposure=periods / len(calendar.weekdays))
    return rows.drop("days", "lines")


def _exposure(rows: pa.Table, layout: Layout, calendar: Calendar, regular: str | None) -> Floats:
    month, days = day_numbers(rows)
    ids = {name: rows[name].combine_chunks().indices.to_numpy() for name in order(layout)}
    own = np.bitwise_count(rows["days"].to_numpy()).astype(np.int32)

    stores = run_starts([month, ids["store"]])
    seen = np.bitwise_count(np.bitwise_or.reduceat(rows["days"].to_numpy(), stores)).astype(
        np.int32
    )
    busy = np.add.reduceat(rows["lines"].to_numpy(), stores) >= BUSY_STORE_LINES * seen
    months, place = np.unique(days[month[stores]], return_inverse=True)
    due = [
        sum(calendar.first <= day <= calendar.last for day in calendar.periods(each))
        for each in months.tolist()
    ]
    periods = _spread(np.where(busy, seen, np.array(due)[place]), stores, len(rows))

    if "promotion" in ids:
        names = rows["promotion"].combine_chunks().dictionary
        promoted = ids.pop("promotion") != pc.index(names, regular).as_py()
        shelves = run_starts([month, *ids.values()])
        elsewhere = _spread(np.add.reduceat(own * promoted, shelves), shelves, len(rows))
        periods = (periods - elsewhere) * ~promoted
    return np.maximum(periods, own) / len(calendar.weekdays)


def _spread(values: Ints, starts: Ints, count: int) -> Ints:
    """Give each of `count` rows the value of its run."""
    return np.repeat(values, np.diff(starts, append=count))
