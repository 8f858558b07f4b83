"""Lines that share their ids and date: transactions to add up, or a mistake to report."""

from typing import Literal

import numpy as np
import polars as pl
import pyarrow as pa

# Lines with a receipt's number, or the like, are transactions however rarely they repeat.
Rule = Literal["sum", "refuse", "transactions"] | None
# If a product sells on most days, its transactions often share one. So where they hardly ever do,
# the lines are daily totals.
MOST_DAYS, HARDLY_EVER = 0.5, 0.1


def refused_months(rows: pl.DataFrame, tallies: pa.Table, rule: Rule) -> pl.Series:
    """Return the months in which repeats look like a mistake.

    `rows` are by month, with their `lines` and `dates_`. `tallies` are as the files were parsed.
    """
    own = np.bitwise_count(tallies["days"].to_numpy()) < tallies["lines"].to_numpy()
    transactions = pl.Series(tallies["date"]).filter(own).unique().dt.month_start()
    lines, dates = pl.sum("lines"), pl.sum("dates_")
    by_month = rows.group_by("date").agg(
        dense=pl.mean("dates_") >= MOST_DAYS * 30, rare=lines - dates < HARDLY_EVER * lines
    )
    # Where no file repeats itself, the repeats are an overlap between files.
    overlap = ~pl.col("date").is_in(transactions.implode())
    return by_month.filter(overlap | (pl.col("dense") & pl.col("rare") & (rule is None)))["date"]


def summed_notices(count: int) -> list[str]:
    notice = (
        f"{count:,} line(s) share their ids and date with an earlier one, and are summed as "
        'transactions. To have them reported instead, set sales.repeats = "refuse".'
    )
    return [notice] * bool(count)
