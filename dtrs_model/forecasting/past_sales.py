"""What sold of late, for a budget to set beside its forecast."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.tables import streamed
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.layout import COST, PAID_PRICE, SERIES
from dtrs_model.panel.modes import Mode, encode
from dtrs_model.panel.sales import Sales
from dtrs_model.storage.schema import stored

# A year, and the quarter that was under way a year ago.
KEPT_MONTHS = YEAR + 3


@stored("past_sales", "codes", "back", "units", "revenue", "margin")
@dataclass(frozen=True)
class PastSales:
    """Sales summed by period, and by some of `store`, `product` and `category`.

    They are the sales as they were: whatever has gone since, and without any adjustment.

    Attributes:
        codes: (sums,) those of each of the columns that they are summed by.
        back: (sums,) how many periods before the last.
        units, revenue, margin: (sums,) what sold. Revenue needs prices, and margin costs too.
    """

    codes: dict[str, Ints]
    back: Ints
    units: Floats
    revenue: Floats | None
    margin: Floats | None

    @classmethod
    def learn(
        cls, sales: Sales, modes: tuple[Mode, ...], is_large: bool
    ) -> tuple["PastSales", ...]:
        """Sum `sales` by item. A large panel would take too much room, and so gets two margins."""
        by_store = list(filter(None, ["store", sales.layout.modes["product"]]))
        groupings = [by_store, ["product"]] if is_large else [list(SERIES)]
        return tuple(cls._summed_by(names, sales, modes) for names in groupings)

    @classmethod
    def _summed_by(cls, names: list[str], sales: Sales, modes: tuple[Mode, ...]) -> "PastSales":
        calendar = sales.calendar
        first = calendar.date(sales.origin - calendar.span(KEPT_MONTHS))
        rows = sales.rows if sales.as_sold is None else sales.as_sold
        rows = rows.filter(pl.col("date").is_between(first, sales.dates[-1]), pl.col("units") != 0)
        units = pl.col("units").cast(pl.Float64)
        figures = {"units": units.sum()}
        has_prices = "price" in sales.layout.prices
        if has_prices:
            paid = [PAID_PRICE, "price"] if sales.layout.has_paid_price else ["price"]
            price = pl.coalesce(pl.col(name).fill_nan(None) for name in paid)
            figures["revenue"] = (units * price).sum()
            figures["priced"] = (units * price.is_not_null()).sum()
        has_costs = has_prices and sales.layout.has_cost
        if has_costs:
            margin = units * (price - pl.col(COST).fill_nan(None))
            figures["margin"] = margin.sum()
            figures["costed"] = (units * price * margin.is_not_null()).sum()
        sums = streamed(rows.group_by(*names, "date").agg(**figures))
        sums = sums.cast(dict.fromkeys(names, pl.String)).sort(*names, "date")
        if has_prices:
            # Units without a price earn what their like did.
            usual_price = (pl.sum("revenue") / pl.sum("priced")).over(names[-1])
            usual_price = pl.when(usual_price.is_finite()).then(usual_price).otherwise(0)
            unpriced = pl.col("units") - pl.col("priced")
            sums = sums.with_columns(pl.col("revenue") + unpriced * usual_price)
        if has_costs:
            # Likewise, revenue without a cost has the rate of margin of its like, or else of all.
            rate = pl.sum("margin") / pl.sum("costed")
            rate = rate.over(names[-1]).fill_nan(rate).fill_nan(0)
            uncosted = pl.col("revenue") - pl.col("costed")
            sums = sums.with_columns(pl.col("margin") + uncosted * rate)

        spellings = _spellings(modes)
        codes = {name: encode(sums[name], spellings[name]) for name in names}
        is_known = np.all([code != UNSEEN for code in codes.values()], axis=0)
        sums = sums.filter(is_known)
        back = sums.select(sales.origin - calendar.numbers()).to_series()
        # Single precision also hides the order in which the batches were added.
        return cls(
            codes={name: code[is_known] for name, code in codes.items()},
            back=back.to_numpy().astype(np.int16),
            units=sums["units"].to_numpy().astype(np.float32),
            revenue=sums["revenue"].to_numpy().astype(np.float32) if has_prices else None,
            margin=sums["margin"].to_numpy().astype(np.float32) if has_costs else None,
        )

    def table(self, modes: tuple[Mode, ...]) -> pl.DataFrame:
        """Return the sums by their ids and labels, with `back`, `units` and any money."""
        codes = dict(self.codes)
        for mode in modes:
            if mode.label and mode.name in codes:
                codes[mode.label] = mode.group_of[codes[mode.name]]
        spellings = _spellings(modes)
        columns = {name: pl.Series(spellings[name], dtype=pl.String)[codes[name]] for name in codes}
        measures = {"units": self.units, "revenue": self.revenue, "margin": self.margin}
        figures = {name: values for name, values in measures.items() if values is not None}
        table = pl.DataFrame(columns | figures).cast(dict.fromkeys(figures, pl.Float64))
        return table.with_columns(back=self.back.astype(np.int64))


def _spellings(modes: tuple[Mode, ...]) -> dict[str, tuple[str, ...]]:
    labels = {mode.label: mode.groups for mode in modes if mode.label}
    return {mode.name: mode.members for mode in modes} | labels
