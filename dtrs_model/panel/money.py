"""The price of each line of a user's table, from whichever columns of money it has."""

import polars as pl

from dtrs_model.common.tables import value_of
from dtrs_model.common.warn import warn
from dtrs_model.panel.layout import PAID_PRICE, PRICES

MONEY = (*PRICES, "revenue", PAID_PRICE)


def with_prices(lines: pl.LazyFrame, money: list[str]) -> pl.LazyFrame:
    """Work out `price` where it is missing, and drop the columns of `money` that are no numbers."""
    schema, price = lines.collect_schema(), []
    for name in filter(schema.__contains__, money):
        if not schema[name].is_numeric():
            _warn(
                f"The column {name} holds {schema[name]}, and is not used. Convert it to numbers."
            )
            lines = lines.drop(name)
        elif name in PRICES and (count := value_of(lines, (pl.col(name) <= 0).sum())):
            _warn(f"{count:,} row(s) have a {name} of zero or less, which counts as none given.")
    present = [name for name in money if name in lines.collect_schema()]
    if "price" in present:
        price.append(pl.col("price"))
    if "revenue" in present and schema["units"].is_numeric():
        price.append(pl.col("revenue") / pl.col("units"))
    if not price and "base_price" in present:
        price.append(pl.col("base_price"))
    if not price or "price" not in money:
        return lines.drop(present)
    sound = [pl.when(each.cast(pl.Float64).is_finite(), each > 0).then(each) for each in price]
    columns = {"price": pl.coalesce(sound)}
    if len(price) > 1:
        # The price may be that on the shelf, and the revenue net of discounts at the till.
        columns[PAID_PRICE] = sound[1]
    return lines.with_columns(**columns)


def _warn(message: str) -> None:
    warn(message, UserWarning)
