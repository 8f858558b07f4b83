"""The price and cost of each line of a user's table, from whichever columns of money it has."""

import polars as pl

from dtrs_model.common.tables import value_of
from dtrs_model.common.warn import warn
from dtrs_model.panel.layout import COST, PAID_PRICE, PRICES

MONEY = (*PRICES, "revenue", PAID_PRICE, COST)


def with_prices(lines: pl.LazyFrame, money: list[str]) -> pl.LazyFrame:
    """Work out `price` where it is missing, and drop the columns of `money` that are no numbers.

    It is `price`, or else revenue / units. Sales with neither column take `base_price`.
    """
    lines = _without_text(lines, money)
    schema = lines.collect_schema()
    present = [name for name in money if name in schema]
    sources = []
    if "price" in present:
        sources.append(pl.col("price"))
    if "revenue" in present and schema["units"].is_numeric():
        sources.append(pl.col("revenue") / pl.col("units"))
    if not sources and "base_price" in present:
        sources.append(pl.col("base_price"))
    if not sources or "price" not in money:
        if COST in present:
            warn(f"The column {COST} is not used, since a margin needs a price or a revenue too.")
        return lines.drop(present)
    prices = [
        pl.when(price.cast(pl.Float64).is_finite(), price > 0).then(price) for price in sources
    ]
    columns = {"price": pl.coalesce(prices)}
    if len(prices) > 1:
        # The price may be the listed one, and the revenue net of discounts at the till.
        columns[PAID_PRICE] = prices[1]
    lines = lines.with_columns(**columns)
    return with_sound_costs(lines) if COST in present else lines


def with_sound_costs(lines: pl.LazyFrame) -> pl.LazyFrame:
    """Blank the costs that are negative or endless, with a warning."""
    cost = pl.col(COST).cast(pl.Float64).fill_nan(None)
    is_sound = cost.is_finite() & (cost >= 0)
    if count := value_of(lines, (~is_sound).sum()):
        warn(f"{count:,} row(s) have a negative or endless {COST}, which counts as none given.")
    return lines.with_columns(pl.when(is_sound).then(cost))


def _without_text(lines: pl.LazyFrame, money: list[str]) -> pl.LazyFrame:
    """Drop the columns of `money` that are no numbers. Warn of those, and of free goods."""
    schema = lines.collect_schema()
    for name in (name for name in money if name in schema):
        if not schema[name].is_numeric():
            fault = f"The column {name} holds {schema[name]}, and is not used."
            warn(f"{fault} Convert it to numbers.", UserWarning)
            lines = lines.drop(name)
        elif name in PRICES and (count := value_of(lines, (pl.col(name) <= 0).sum())):
            fault = f"{count:,} row(s) have a {name} of zero or less"
            warn(f"{fault}, which counts as none given.", UserWarning)
    return lines
