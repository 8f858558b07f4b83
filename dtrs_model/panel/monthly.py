"""Daily or weekly lines to monthly rows, with each row's exposure."""

import polars as pl

from dtrs_model.panel.calendar import MONTH, Calendar
from dtrs_model.panel.layout import Layout

# With this many lines in a typical period, a period without any means the store did not report.
BUSY_STORE_LINES = 10


def regular_promotion(lines_by_promotion: pl.DataFrame) -> str:
    """Take the promotion with the most `lines` as the one that runs when no other does."""
    totals = lines_by_promotion.group_by(pl.col("promotion").cast(pl.String)).agg(pl.sum("lines"))
    return totals.sort("lines", "promotion", descending=[True, False])["promotion"][0]


def monthly_sales(
    lines: pl.DataFrame, layout: Layout, calendar: Calendar, regular: str | None
) -> pl.DataFrame:
    """Sum `lines` by month. Monthly input keeps its rows, so repeats in it stay visible.

    Unless the lines carry an exposure, it is derived. The periods in which a slow seller sold
    would give away its volume, so they are not its exposure: a product is on offer in every
    period that its store reported, and periods without a line go to the `regular` promotion.
    """
    rows = monthly_rows(lines, layout, calendar)
    if "periods" not in rows.columns:
        return rows
    periods = pl.col("open")
    if "promotion" in layout.modes:
        shelf = [key for key in layout.keys if key != "promotion"]
        promoted = pl.col("promotion") != regular
        elsewhere = (pl.col("periods") * promoted).sum().over(shelf)
        periods = pl.when(promoted).then("periods").otherwise(periods - elsewhere)
    return (
        rows.join(_open_periods(lines, calendar), on=["store", "date"], how="left")
        .with_columns(exposure=pl.max_horizontal(periods, "periods") / len(calendar.weekdays))
        .drop("periods", "open")
    )


def monthly_plan(lines: pl.DataFrame, layout: Layout, calendar: Calendar) -> pl.DataFrame:
    """Gather planned lines by month. A plan lists every period that an offer runs."""
    rows = monthly_rows(lines, layout, calendar)
    if "periods" not in rows.columns:
        return rows
    return rows.with_columns(exposure=pl.col("periods") / len(calendar.weekdays)).drop("periods")


def monthly_rows(lines: pl.DataFrame, layout: Layout, calendar: Calendar) -> pl.DataFrame:
    """Group by month, counting `periods` where there is no exposure to add up."""
    if calendar.grain == "monthly":
        return lines.with_columns(MONTH)
    sums = [pl.sum(name) for name in ("units", "exposure") if name in lines.columns]
    if "exposure" not in lines.columns:
        sums.append(pl.col("date").n_unique().cast(pl.Int32).alias("periods"))
    keys = [name for name in (*layout.ids, *layout.labels) if name in lines.columns]
    months = lines.group_by(*keys, month_=MONTH, maintain_order=True).agg(sums)
    return months.rename({"month_": "date"})


def _open_periods(lines: pl.DataFrame, calendar: Calendar) -> pl.DataFrame:
    """Count the periods `open` of each store and month."""
    stores = lines.group_by("store", month_=MONTH).agg(seen=pl.n_unique("date"), lines=pl.len())
    due = {
        month: sum(day >= calendar.first for day in calendar.periods(month))
        for month in stores["month_"].unique()
    }
    busy = pl.col("lines") >= BUSY_STORE_LINES * pl.col("seen")
    periods = pl.when(busy).then("seen").otherwise(pl.col("month_").replace_strict(due))
    return stores.select("store", date="month_", open=periods.cast(pl.Int32))
