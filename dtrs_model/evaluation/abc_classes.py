"""ABC classes: the few items that make most of the sales, and the many that make little."""

import polars as pl

from dtrs_model.panel.layout import SERIES

# From the best seller down, A makes up this share of the units, and A and B together the second.
A_SHARE = 0.8
A_AND_B_SHARE = 0.95
# The class of an item that had no volume at the origin.
UNCLASSED = "new"


def with_abc(rows: pl.DataFrame, volumes: pl.DataFrame) -> pl.DataFrame:
    """Add each row's class, `abc`, by the `volume` of each store's product.

    An item's class is told by the share of those that sold more, so equal items share one.
    """
    sold = volumes.filter(pl.col("volume") > 0)
    steps = sold.group_by("volume").agg(together=pl.sum("volume")).sort("volume", descending=True)
    together = pl.col("together")
    above = (together.cum_sum() - together) / together.sum()
    name = pl.when(above < A_SHARE).then(pl.lit("A")).when(above < A_AND_B_SHARE).then(pl.lit("B"))
    classes = sold.join(steps.select("volume", abc=name.otherwise(pl.lit("C"))), "volume")
    rows = rows.join(classes.drop("volume"), SERIES, "left", maintain_order="left")
    return rows.with_columns(pl.col("abc").fill_null(UNCLASSED))
