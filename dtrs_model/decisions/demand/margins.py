"""The margins of products without a known cost, for a sum that cannot leave them out."""

import polars as pl


def with_typical_margins(rows: pl.DataFrame) -> pl.Series:
    """Return each row's `unit_margin`. An unknown one has the others' rate in that period.

    The rows have a `date`, `forecast`, `weight` and `unit_price`. Without a price it is 0.
    """
    if not rows["unit_margin"].has_nulls():
        return rows["unit_margin"]
    margin, price = pl.col("unit_margin"), pl.col("unit_price")
    units = pl.col("forecast") * pl.col("weight") * margin.is_not_null()
    rate = ((units * margin).sum() / (units * price).sum()).over("date")
    return rows.select(margin.fill_null(rate * price).fill_nan(0).fill_null(0)).to_series()
