"""A user's table of stock, read and checked.

A row is an item, with its `on_hand` and `lead_days`, and perhaps its `on_order`, `backorders` and
`pack`. A count below zero is a fault of the books, and is taken as an empty shelf.
"""

import polars as pl

from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import (
    DataFrame,
    Table,
    column_names,
    refuse,
    refuse_blanks,
    refuse_non_numbers,
    refuse_repeats,
    to_polars,
    with_results,
)
from dtrs_model.common.warn import warn
from dtrs_model.decisions.items import with_known_ids
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.layout import SERIES

REQUIRED = ("on_hand", "lead_days")
OPTIONAL = ("on_order", "backorders", "pack")


def read_stock(table: DataFrame, fitted: FittedForecaster) -> pl.DataFrame:
    """Return the columns that orders need, in the order of the rows, with ids as in the sales."""
    stock = to_polars(table, REQUIRED, [*SERIES, "unique_id", *OPTIONAL])
    if stock.is_empty():
        raise InputError("The stock has no rows.")
    if "unique_id" in stock.columns and "product" not in stock.columns:
        stock = stock.rename({"unique_id": "product"})
    stock, notices = with_known_ids(fitted, stock, "Give the stock a column {}.")
    for notice in notices:
        warn(notice)
    stock = stock.with_columns(pl.selectors.float().fill_nan(None))
    check_stock(stock)
    return stock


def with_orders(table: Table, orders: pl.DataFrame) -> Table:
    """Add the results to the user's own `table`, and respell those of its ids that are text."""
    ids = to_polars(table, [name for name in SERIES if name in column_names(table)])
    text_ids = ids.select(pl.selectors.string()).columns
    return with_results(table, orders.select(*text_ids, "demand", "order_up_to", "order"))


def check_stock(stock: pl.DataFrame) -> None:
    """Refuse stock from which no order can be worked out. The optional figures may be blank."""
    refuse_blanks(stock, [*SERIES, *REQUIRED])
    refuse_repeats(stock, SERIES)
    figures = [name for name in (*REQUIRED, *OPTIONAL) if name in stock.columns]
    for name in figures:
        if stock[name].count():
            refuse_non_numbers(stock.with_columns(pl.col(name).fill_null(strategy="zero")), name)
    for name in ("lead_days", "on_order", "backorders"):
        if name in figures:
            refuse(stock, pl.col(name) < 0, f"have a negative {name}", "Give 0 or more.")
    if "pack" in figures:
        refuse(stock, pl.col("pack") <= 0, "have no units in a pack", "Give 1 or more, or none.")
