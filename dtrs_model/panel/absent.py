"""Reading a missing row as a period without sales."""

from typing import Literal

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.tables import streamed
from dtrs_model.panel.aggregation import regular_promotion
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.layout import Layout

Absent = Literal["unobserved", "zero"]
# An item with a row this recently is still active. Longer would give zeros to delisted items, and
# shorter would deny them to sellers that pause. Set by judgement.
ACTIVE_MONTHS = 3
# A gap before an item's first row, or after its last, is a slow seller's if it is this likely by
# chance. Otherwise it is taken for a launch or an end. This is the usual level of a test.
LEAST_CHANCE = 0.05


def with_zeros(sales: pl.LazyFrame, layout: Layout, calendar: Calendar) -> pl.LazyFrame:
    """Add a row of zero units for each period that a store's product is active but has no row.

    Periods in which the store reported nothing stay unobserved. New rows carry the regular
    promotion.
    """
    spans = _active_spans(sales, layout, calendar)
    start, end = spans.select(pl.min("first_"), pl.max("last_")).row(0)
    # A year at a time, so that the joins stay small and only the result is kept, as codes.
    zeros = pl.concat(
        _zeros(sales.filter(pl.col("date").dt.year() == year), spans, layout, calendar)
        for year in range(calendar.date(start).year, calendar.date(end).year + 1)
    ).lazy()
    regular_sales = sales
    if "promotion" in layout.modes:
        names = list(filter(None, ["promotion", layout.modes["promotion"]]))
        counts = streamed(sales.group_by(names).agg(lines=pl.len()))
        regular = counts.filter(promotion=regular_promotion(counts)).row(0, named=True)
        zeros = zeros.with_columns(pl.lit(regular[name]).alias(name) for name in names)
        regular_sales = sales.filter(promotion=regular["promotion"])
    schema = sales.collect_schema()
    unknown = (name for name in layout.details if name not in layout.drivers)
    zeros = zeros.with_columns(pl.lit(None).alias(name) for name in unknown)
    if layout.drivers:
        zeros = _with_drivers(zeros, regular_sales, layout.drivers)
    return pl.concat([sales, zeros.select(schema.names()).cast(schema)])


def _active_spans(sales: pl.LazyFrame, layout: Layout, calendar: Calendar) -> pl.DataFrame:
    """Return each item with its labels, and the `first_` and `last_` period in which it is active.

    Those are of its own rows, unless the gap to its store's first or last period may be chance.
    """
    labels = [label for mode in layout.item_ids if (label := layout.modes[mode])]
    period = calendar.numbers()
    figures = {"first_": period.min(), "last_": period.max(), "periods_": period.n_unique()}
    spans = streamed(sales.group_by(layout.item_ids).agg(pl.col(labels).first(), **figures))
    opening = pl.min("first_").over("store")
    closing = pl.max("last_").over("store")

    def may_be_chance(gap: pl.Expr) -> pl.Series:
        """Test each item's `gap`. If n of a store's N periods have its rows, at random, then

        P(no row in the gap) = C(N - gap, n) / C(N, n).
        """
        columns = spans.select(all=closing - opening + 1, gap=gap, drawn="periods_")
        periods, gap_periods, drawn = columns.to_numpy().T
        chance = np.exp(_log_choose(periods - gap_periods, drawn) - _log_choose(periods, drawn))
        return pl.Series(chance >= LEAST_CHANCE)

    end = pl.max("last_")
    is_recent = pl.col("last_") > end - calendar.span(ACTIVE_MONTHS)
    goes_on = may_be_chance(closing - pl.col("last_"))
    was_there = may_be_chance(pl.col("first_") - opening)
    return spans.with_columns(
        first_=pl.when(was_there).then(opening).otherwise("first_"),
        last_=pl.when(is_recent | goes_on).then(end).otherwise("last_"),
    ).drop("periods_")


def _log_choose(n: Ints, k: Ints) -> Floats:
    """Return the logarithm of the binomial coefficient."""
    log_factorial = np.append(0, np.log(np.arange(1, n.max() + 1)).cumsum())
    return log_factorial[n] - log_factorial[k] - log_factorial[n - k]


def _with_drivers(
    zeros: pl.LazyFrame, sales: pl.LazyFrame, drivers: tuple[str, ...]
) -> pl.LazyFrame:
    """Give new rows what is typical of their store that period. Blanks would give them away."""
    schema = sales.collect_schema()
    keys = ["store", "date"]
    typical = [
        pl.col(name).median() if schema[name].is_numeric() else pl.col(name).mode().sort().first()
        for name in drivers
    ]
    by_store = streamed(sales.group_by(keys).agg(typical)).cast({"store": pl.Categorical})
    # Where a store has no regular row in a period, take what is typical of all.
    elsewhere = (
        zeros.select(keys)
        .unique()
        .join(by_store.lazy(), keys, "anti")
        .join(by_store.select(typical).lazy(), how="cross")
    )
    return zeros.join(
        pl.concat([by_store.lazy(), elsewhere]).collect().lazy(), keys, maintain_order="left"
    )


def _zeros(
    sales: pl.LazyFrame, spans: pl.DataFrame, layout: Layout, calendar: Calendar
) -> pl.DataFrame:
    """Return the missing rows of items within their `spans`, in the periods of `sales`."""
    keys = [*layout.item_ids, "date"]
    reported = sales.select("store", "date").unique()
    if layout.has_exposure:
        # A store's period is as long as that of its longest-running item.
        by_item = sales.group_by(keys).agg(pl.sum("exposure"))
        reported = by_item.group_by("store", "date").agg(pl.max("exposure"))
    return streamed(
        spans.lazy()
        .join(reported, on="store")
        .filter(calendar.numbers().is_between("first_", "last_"))
        .join(sales, on=keys, how="anti")
        .drop("first_", "last_")
        .with_columns(units=0.0)
        .sort(keys)
        .cast({pl.String: pl.Categorical})
    )
