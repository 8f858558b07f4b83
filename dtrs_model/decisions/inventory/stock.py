"""A user's tables of stock, of deliveries that are due, and of warehouses, read and checked.

A line of stock is an item, with its `on_hand` and `lead_days`, and perhaps the `OPTIONAL` figures.
A count below zero is a fault of the books, and is taken as an empty shelf.
"""

from datetime import timedelta

import polars as pl

from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import (
    DataFrame,
    Table,
    as_text,
    column_names,
    list_rows,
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
from dtrs_model.panel.frequency import iso_dates
from dtrs_model.panel.layout import SERIES
from dtrs_model.panel.spelling import respelled

REQUIRED = ("on_hand", "lead_days")
COSTS = ("holding_cost", "shortage_cost")
OPTIONAL = ("on_order", "backorders", "pack", "min_order", "shelf_life_days", *COSTS)
DUE = ("due_days", "due_date")


def read_stock(table: DataFrame, fitted: FittedForecaster) -> pl.DataFrame:
    """Return the columns that orders need, in the order of the rows, with ids as in the sales."""
    stock = _with_ids(table, fitted, REQUIRED, OPTIONAL, "stock")
    if stock.is_empty():
        raise InputError("The stock has no rows.")
    return stock


def read_incoming(table: DataFrame | None, fitted: FittedForecaster) -> pl.DataFrame | None:
    """Return the deliveries that are due, with ids as in the sales."""
    return None if table is None else _with_ids(table, fitted, ["units"], DUE, "incoming")


def read_warehouses(table: DataFrame | None, fitted: FittedForecaster) -> pl.DataFrame | None:
    """Return each `warehouse` and `store`, with the stores spelt as in the sales."""
    if table is None:
        return None
    pairs = pl.DataFrame(list(map(as_text, to_polars(table, ["warehouse", "store"]))))
    pairs, notices = respelled(pairs, {"store": fitted.spellings["store"]})
    for notice in notices:
        warn(notice)
    return pairs


def _with_ids(
    table: DataFrame,
    fitted: FittedForecaster,
    required: tuple[str, ...] | list[str],
    optional: tuple[str, ...],
    name: str,
) -> pl.DataFrame:
    rows = to_polars(table, required, [*SERIES, "unique_id", *optional])
    if "unique_id" in rows.columns and "product" not in rows.columns:
        rows = rows.rename({"unique_id": "product"})
    rows, notices = with_known_ids(fitted, rows, f"Give the {name} a column {{}}.")
    for notice in notices:
        warn(notice)
    return rows.with_columns(pl.selectors.float().fill_nan(None))


def with_orders(table: Table, orders: pl.DataFrame, figures: list[str]) -> Table:
    """Add the `figures` to the user's own `table`, and respell those of its ids that are text."""
    ids = to_polars(table, [name for name in SERIES if name in column_names(table)])
    text_ids = ids.select(pl.selectors.string()).columns
    return with_results(table, orders.select(*text_ids, *figures))


def checked_stock(stock: pl.DataFrame) -> pl.DataFrame:
    """Return `stock` with all its figures as floats. The optional ones may be blank."""
    refuse_blanks(stock, [*SERIES, *REQUIRED])
    refuse_repeats(stock, SERIES)
    given = [name for name in (*REQUIRED, *OPTIONAL) if name in stock.columns]
    for name in given:
        _refuse_other_than_numbers(stock, name)
    figures = stock.with_columns(pl.lit(None).alias(name) for name in OPTIONAL if name not in given)
    figures = figures.cast(dict.fromkeys((*REQUIRED, *OPTIONAL), pl.Float64))

    for name in ("lead_days", "on_order", "backorders", "min_order"):
        if name in given:
            refuse(stock, pl.col(name) < 0, f"have a negative {name}", "Give 0 or more.")
    if "pack" in given:
        refuse(stock, pl.col("pack") <= 0, "have no units in a pack", "Give 1 or more, or none.")
    for name in ("shelf_life_days", *COSTS):
        if name in given:
            refuse(stock, pl.col(name) <= 0, f"have a {name} of 0 or less", "Give more, or none.")
    has_one_cost = figures[COSTS[0]].is_null() != figures[COSTS[1]].is_null()
    fault = "have only one of holding_cost and shortage_cost"
    refuse(stock, pl.lit(has_one_cost), fault, "Give both, or neither.")
    return figures


def checked_incoming(
    incoming: pl.DataFrame, stock: pl.DataFrame, fitted: FittedForecaster
) -> tuple[pl.DataFrame, list[str]]:
    """Return the `units` and `due_days` of each delivery to a `place` in `stock`, and notices."""
    refuse_blanks(incoming, [*SERIES, "units"])
    _refuse_other_than_numbers(incoming, "units")
    refuse(incoming, pl.col("units") < 0, "of incoming have negative units", "Give 0 or more.")
    rows = incoming.with_columns(
        pl.col("units").cast(pl.Float64), days_=_due_days(incoming, fitted)
    )
    rows = rows.filter(pl.col("units") > 0)

    places = stock.select(*SERIES, "on_order").with_row_index("place")
    listed = rows.join(places, SERIES, maintain_order="left")
    twice = listed.filter(pl.col("on_order") > 0).unique(SERIES, maintain_order=True)
    if len(twice):
        raise InputError(
            f"{len(twice):,} item(s) have units both in on_order and in incoming:\n"
            f"{listed_items(twice)}\nGive each item's open orders in one of them."
        )
    notices = []
    if len(listed) < len(rows):
        unlisted = rows.join(places, SERIES, "anti", maintain_order="left")
        notices.append(
            f"{len(unlisted):,} incoming line(s) are of items that the stock does not list, and "
            f"are not used:\n{listed_items(unlisted)}"
        )
    overdue = listed.filter(pl.col("days_") < 0)
    if len(overdue):
        notices.append(
            f"{len(overdue):,} incoming line(s) were due by {fitted.last_day}, when the sales end, "
            f"and are taken to come at once:\n{listed_items(overdue)}\nRemove any that have come."
        )
    return listed.select("place", "units", due_days=pl.col("days_").clip(0)), notices


def _due_days(incoming: pl.DataFrame, fitted: FittedForecaster) -> pl.Series:
    """Return each delivery's days, where 0 is the day after the sales end."""
    given = [name for name in DUE if name in incoming.columns]
    if not given:
        raise InputError("The incoming has no column due_date or due_days. Add one of them.")
    days = []
    if "due_days" in given:
        _refuse_other_than_numbers(incoming, "due_days")
        days.append(pl.col("due_days").cast(pl.Float64))
    if "due_date" in given:
        column = incoming["due_date"]
        if column.dtype.is_temporal() or not column.count():
            dates = pl.col("due_date").cast(pl.Date)
        else:
            dates = iso_dates(pl.col("due_date").cast(pl.String), column.cast(pl.String).unique())
        is_faulty = dates.is_null() & pl.col("due_date").is_not_null()
        refuse(incoming, is_faulty, "have no date as due_date", "Write it as 2025-01-31.")
        days.append((dates - (fitted.last_day + timedelta(1))).dt.total_days().cast(pl.Float64))
    count = pl.sum_horizontal(each.is_not_null() for each in days)
    fault = "of incoming have both due_date and due_days, or neither"
    refuse(incoming, count != 1, fault, "Give one.")
    return incoming.select(pl.coalesce(days)).to_series()


def check_warehouses(warehouses: pl.DataFrame, fitted: FittedForecaster) -> None:
    """Refuse pairs that do not say whose demand each warehouse meets."""
    refuse_blanks(warehouses, ["warehouse", "store"])
    stores = list(fitted.mode("store").members)
    fix = f"Compare their ids with those of the sales, such as {stores[0]}."
    refuse(warehouses, ~pl.col("store").is_in(stores), "name a store that has no sales", fix)
    is_shared = pl.col("warehouse").n_unique().over("store") > 1
    refuse(warehouses, is_shared, "give a store several warehouses", "Keep one for each store.")
    # A store may supply others as well as itself. Otherwise its line would have two meanings.
    supplies_itself = (pl.col("store") == pl.col("warehouse")).any().over("warehouse")
    refuse(
        warehouses,
        pl.col("warehouse").is_in(stores) & ~supplies_itself,
        "name a store of the sales as their warehouse",
        "Rename the warehouse, or list it among its own stores.",
    )


def about_unlisted_warehouses(warehouses: pl.DataFrame, stock: pl.DataFrame) -> list[str]:
    """Name the warehouses that have no line. A misspelt one takes stores from the real one."""
    unlisted = warehouses.join(stock, left_on="warehouse", right_on="store", how="anti")
    if unlisted.is_empty():
        return []
    return [
        f"{len(unlisted):,} store(s) have a warehouse that the stock does not list, so no "
        f"warehouse orders for them:\n{list_rows(unlisted['warehouse', 'store'].head(5))}\n"
        "Check how it is spelt."
    ]


def listed_items(rows: pl.DataFrame) -> str:
    """List the first few items, with their `line` if they come from a file."""
    return list_rows(rows.select("^line$", *SERIES).head(5))


def _refuse_other_than_numbers(rows: pl.DataFrame, name: str) -> None:
    """Blanks may stay."""
    if rows[name].count():
        refuse_non_numbers(rows.with_columns(pl.col(name).fill_null(strategy="zero")), name)
