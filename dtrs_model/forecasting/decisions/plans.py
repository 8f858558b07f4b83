"""Two plans side by side."""

import polars as pl

from dtrs_model.panel.layout import Layout


def side_by_side(first: pl.DataFrame, other: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """Join two predicted plans by store, product and month. A row left out sells nothing."""
    keys = [name for name in layout.keys if name != "promotion"]
    sums = {"forecast": pl.sum("forecast")}
    if "promotion" in layout.modes:
        sums = {"promotion": pl.col("promotion").sort().str.join(", ")} | sums
    left, right = (rows.group_by(keys).agg(**sums) for rows in (first, other))
    right = right.rename({name: f"other_{name}" for name in sums})
    both = left.join(right, on=keys, how="full", coalesce=True).sort(keys)
    both = both.with_columns(pl.col("forecast", "other_forecast").fill_null(0))
    return both.with_columns(difference=pl.col("other_forecast") - pl.col("forecast"))
