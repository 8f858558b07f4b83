"""What a table's lines are: a period's totals, single sales, or the rest of the row above."""

from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_pipeline.readers.cells.names import STRONG, is_named, is_unknown, meanings_in, words_of
from dtrs_pipeline.readers.roles.choice import Choice
from dtrs_pipeline.readers.roles.sample import Column
from dtrs_pipeline.readers.roles.wanted import FillDown, Telltales
from dtrs_pipeline.settings import DATE_PARTS

# Columns by which sales are split further, so that their lines add up.
_SPLITS = {"party", "place", "region", "store", "depot", "group", "category", "model", "product"}
_SPLITS |= {"sku", "barcode", "description", "time", "day", "week", "date", "price", "document"}
# Values that mark a line as another measure than units sold.
_MEASURES = {"revenue", "amount", "price", "cost", "stock", "other_figure"}
_MONEY = {"revenue", "amount", "price", "total", "sold"}


def find_shape(path: Path, choice: Choice) -> None:
    """Set the `fill_down` and `transactions` of the chosen roles."""
    chosen, keys, roles = choice.chosen, choice.keys, choice.roles
    # In a calendar, an empty store means all of them.
    if not keys or "end" in chosen:
        return
    is_long_sales = choice.wanted.is_sales and not roles.wide
    roles.transactions = is_long_sales and "units" not in chosen
    if is_long_sales and (order := _order_column(choice)):
        shared = filter(None, map(chosen.get, ("store", "market", "date", *DATE_PARTS)))
        blank = order.cells.is_null() & chosen.get("product", order).cells.is_not_null()
        roles.fill_down = FillDown(tuple(c.place for c in shared), order.place, blank.sum() > 1)
        roles.transactions = True
        if "product" in chosen and "units" in chosen:
            _judge_orders(path, choice, order)
        return
    labels = filter(None, map(chosen.get, ("market", "category")))
    roles.fill_down = FillDown(_outline([*keys, *labels]))
    if is_long_sales and not roles.fill_down.places:
        roles.transactions |= _split_further(path, choice)


def _order_column(choice: Choice) -> Column | None:
    """Find the number of the order or receipt, which some shops call its name: #1001."""

    free, day = choice.free(), choice.chosen.get("date")

    def numbers_orders(column: Column) -> bool:
        if meanings_in(column.header) == {"id"} and day and day.cells.null_count() > 1:
            # An id that is stated, like the date, on the first line of each.
            return column.cells.is_null().equals(day.cells.is_null())
        if column.score("document") < STRONG - 0.5:
            return "name" in meanings_in(column.header) and column.share(r"^#\S*\d") > 0.9
        # `Orders` counts them.
        count = column.is_numeric and len(words_of(column.header)) == 1 and not column.is_code
        return column.share(r"\d") > 0.5 and not count and not column.is_dates

    return max(filter(numbers_orders, free), key=lambda each: each.score("document"), default=None)


def _outline(keys: list[Column]) -> tuple[int, ...]:
    """Find the leading columns that state each value once, as pivot tables do."""
    keys = sorted(keys, key=lambda column: column.place)
    if len(keys) < 2 or not keys[0].cells.null_count():
        return ()
    rows = keys[0].sample.rows.select(str(column.place) for column in keys)
    rows = rows.filter(pl.nth(-1).is_not_null())
    places: list[int] = []
    for count, column in enumerate(keys[:-1], 1):
        cells, outer = rows[:, count - 1], rows[:, :count].fill_null(strategy="forward")
        systematic = cells.null_count() >= max(2, len(cells) / 4) and cells[0] is not None
        if not systematic or outer.filter(cells.is_not_null()).is_duplicated().any():
            break
        places.append(column.place)
    return () if rows.fill_null(strategy="forward").is_duplicated().any() else tuple(places)


def _split_further(path: Path, choice: Choice) -> bool:
    """Whether other columns tell apart the many lines that share their ids and date."""
    sample, keys, free = choice.sample, choice.keys, choice.free()
    if any(column.key.n_unique() < column.cells.n_unique() for column in keys):
        return True
    if not free or choice.wanted.settings.sales.repeats is not None:
        return False
    if 10 * (repeats := sample.repeats(keys)) < len(sample.rows) or not repeats:
        return False
    telling = [column for column in free if sample.repeats([*keys, column]) < repeats]
    _refuse_other_measures(path, telling, {"quantity", "net", "demand"})
    splits = [
        column
        for column in telling
        if (meanings := meanings_in(column.header)) & _SPLITS
        or (is_unknown(column.header) and column.is_text)
        if not meanings & {"bookkeeping", "quantity", "amount", "revenue"}
    ]
    if not splits or 2 * sample.repeats([*keys, *splits]) > repeats:
        return False
    best = min(splits, key=lambda column: (sample.repeats([*keys, column]), len(column.distinct)))
    choice.roles.notes.append(
        f"Lines that differ in {best.name!r} are added up. To forecast each of its values, name "
        "it under [context]."
    )
    return True


def find_telltales(choice: Choice) -> Telltales:
    """Find the columns to watch for returns. One that is empty so far may be filled for them."""
    free = [each for each in choice.free() if each.is_plain]
    texts = [each for each in free if each.is_text or not len(each.filled)]
    statuses = tuple(
        each.place
        for each in texts
        if "group" in (meanings := meanings_in(each.header)) or len(each.distinct) <= 12
        # A customer or a product may be cancelled, though its past sales stand.
        if "document" in meanings or not meanings & {"party", "product", "store"}
    )
    if "units" not in choice.chosen:
        return Telltales(statuses=statuses)
    figures = [each for each in free if each.is_numeric or not len(each.filled)]
    revenues = tuple(each.place for each in figures if is_named("revenue", each.header))
    money = [each.place for each in figures if meanings_in(each.header) & _MONEY]
    kinds = tuple(each.place for each in texts if money and len(each.distinct) <= 12)
    amounts = tuple(dict.fromkeys([*(money if kinds else ()), *revenues]))
    return Telltales(amounts, revenues, kinds, statuses)


def _judge_orders(path: Path, choice: Choice, order: Column) -> None:
    """Look for lines that repeat an order's units: its total, or one for each part of the price."""
    sample, product, units = choice.sample, choice.chosen["product"], choice.chosen["units"]
    rows = pl.DataFrame({"order": order.cells, "id": product.cells, "units": units.figures})
    bare, coded = (
        pl.col("units").filter(at).sum()
        for at in (pl.col("id").is_null(), pl.col("id").is_not_null())
    )
    sums = rows.group_by("order").agg(summed=(bare == coded) & (bare != 0))["summed"]
    choice.roles.order_totals = len(sums) > 2 and sums.sum() >= 0.8 * len(sums)
    keys = [order, product, units]
    repeats = sample.repeats(keys) if not order.blank else 0
    if 3 * repeats > len(rows) and choice.wanted.settings.sales.repeats is None:
        telling = [each for each in choice.free() if 2 * sample.repeats([*keys, each]) < repeats]
        _refuse_other_measures(path, telling, None)


def _refuse_other_measures(path: Path, columns: list[Column], beside: set[str] | None) -> None:
    """Raise if one of `columns` has values such as `Dollars` or `Tax`, `beside` such as `Units`."""
    for column in (each for each in columns if each.is_text and len(each.distinct) <= 12):
        meanings = frozenset().union(*map(meanings_in, column.distinct))
        if meanings & _MEASURES and (beside is None or meanings & beside):
            raise InputError(
                f"{path}: the column {column.name!r} holds {column.examples()}, so the lines are "
                "not all units sold. Keep only those that are. If they all are, set "
                'sales.repeats = "sum".'
            )
