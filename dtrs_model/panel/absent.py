"""Reading a missing row as a month without sales."""

from typing import Literal

import polars as pl

from dtrs_model.panel.calendar import MONTH_NUMBER
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.monthly import regular_promotion

Absent = Literal["unobserved", "zero"]
# A series with a row this recently is still active.
ACTIVE_MONTHS = 3


def with_zeros(sales: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """Add a row of zero units for each month that a store's product is active but has no row.

    It is active from its first row to its last, or to the end if its last is recent. Months in
    which the store reported nothing stay unobserved. New rows carry the regular promotion.
    """
    shelf = [mode for mode in layout.ids if mode != "promotion"]
    labels = [label for mode in shelf if (label := layout.modes[mode])]
    end = sales.select(MONTH_NUMBER.max()).item()
    last = pl.when(MONTH_NUMBER.max() > end - ACTIVE_MONTHS).then(end).otherwise(MONTH_NUMBER.max())
    spans = sales.group_by(shelf).agg(pl.col(labels).first(), first_=MONTH_NUMBER.min(), last_=last)

    open_months = sales.select("store", "date").unique()
    if layout.has_exposure:
        by_shelf = sales.group_by(*shelf, "date").agg(pl.sum("exposure"))
        open_months = by_shelf.group_by("store", "date").agg(pl.max("exposure"))
    zeros = (
        spans.lazy()
        .join(open_months.lazy(), on="store")
        .filter(MONTH_NUMBER.is_between("first_", "last_"))
        .join(sales.lazy(), on=[*shelf, "date"], how="anti")
        .with_columns(units=0.0)
        .sort(*shelf, "date")
        .collect()
    )
    if "promotion" in layout.modes:
        regular = regular_promotion(sales.group_by("promotion").agg(lines=pl.len()))
        names = list(filter(None, ["promotion", layout.modes["promotion"]]))
        zeros = zeros.join(sales.filter(promotion=regular).select(names).head(1), how="cross")
    return pl.concat([sales, zeros.select(sales.columns)], how="vertical_relaxed")
