"""The products that a store does not carry, by what it would sell of them.

A model's forecast is of a period in which the product sells, and a slow one seldom does. So

    expected units = chance * sum(forecast) over the periods of the coming quarter
    chance         = P(the product is still on sale anywhere)
                     * P(it sells in this store in a month), from `sale_chances.py`
                     * for weeks and days, its share of periods with a sale in such a month.
"""

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import (
    DataFrameOrQuery,
    column_names,
    refuse_non_numbers,
    streamed,
    text_of,
    to_lazy,
)
from dtrs_model.decisions.assortment.sale_chances import (
    LAST_YEAR,
    MONTHS_AHEAD,
    ItemRecords,
    sale_chances,
)
from dtrs_model.features.activity import GONE, active_after
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.outcomes import NEW_PAIRINGS
from dtrs_model.forecasting.track_record import RECORD_MONTHS
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.layout import SERIES


def recommend(
    fitted: FittedForecaster,
    store: str,
    prices: pl.DataFrame | None,
    regular: str | None,
    threads: int,
) -> pl.DataFrame:
    """Rank the products that are on sale, but were not in `store` within its track record."""
    store_code = fitted.mode("store").code_of(store)
    records = ItemRecords.of(fitted)
    product = records.codes["product"]
    store_counts = np.bincount(product[(records.sold & LAST_YEAR) > 0], minlength=product.max() + 1)
    # What this store has had is no candidate.
    store_counts[product[records.codes["store"] == store_code]] = 0
    on_sale = _chance_on_sale(records, store_counts)
    candidates = np.flatnonzero((store_counts > 0) & (on_sale >= GONE))

    codes = {"store": np.full(len(candidates), store_code), "product": candidates}
    category = fitted.mode("product").group_of[candidates]
    chance = sale_chances(records, codes | {"category": category}) * on_sale[candidates]
    if fitted.track_record.density is not None:
        chance = chance * fitted.track_record.density[candidates]
    plan = fitted.named(codes | _usual_context(fitted, store_code, regular, len(candidates)))
    dates = fitted.dates(fitted.origin + 1, fitted.origin + fitted.calendar.span(MONTHS_AHEAD))
    forecast = sum(
        fitted.predict(plan.with_columns(date=day), [], threads)["forecast"]
        for day in dates["date"]
    )

    table = plan.select("store", "product")
    if label := fitted.layout.modes["product"]:
        table = table.with_columns(fitted.mode("product").labels_of(table["product"]).alias(label))
    table = table.with_columns(
        forecast=forecast * chance, chance=chance, stores=store_counts[candidates]
    )
    if NEW_PAIRINGS in fitted.failures:
        table = table.with_columns(failed_test=True)
    return _ranked(table, prices)


def read_prices(table: DataFrameOrQuery) -> pl.DataFrame:
    """Return each product's mean price, from `revenue` and `units`, or from `price`."""
    names = ["revenue", "units"] if "revenue" in column_names(table) else ["price"]
    rows = to_lazy(table, ["product", *names])
    rows = rows.with_columns(text_of("product", rows.collect_schema()["product"])).drop_nulls()
    for name in names:
        refuse_non_numbers(rows, name)
    price = pl.mean("price") if "price" in names else pl.sum("revenue") / pl.sum("units")
    prices = streamed(rows.group_by("product").agg(price=price))
    prices = prices.filter(pl.col("price").is_finite())
    if prices.is_empty():
        raise InputError("No product has a price. Give prices, or rank by units.")
    return prices


def _ranked(table: pl.DataFrame, prices: pl.DataFrame | None) -> pl.DataFrame:
    """Sort by units, or with `prices` by revenue, and number the rows."""
    measure = "forecast"
    if prices is not None:
        table = table.join(prices, on="product", how="left")
        table = table.with_columns(revenue=pl.col("forecast") * pl.col("price"))
        measure = "revenue"
    table = table.sort(measure, "product", descending=[True, False], nulls_last=True)
    return table.insert_column(0, pl.int_range(1, pl.len() + 1).alias("rank"))


def _chance_on_sale(records: ItemRecords, store_counts: Ints) -> Floats:
    """Return (products,) the chance that each has not been delisted everywhere.

    One that went without a sale about as long a year ago is only out of season.
    """
    bits = np.zeros(len(store_counts), np.int64)
    np.bitwise_or.at(bits, records.codes["product"], records.sold)
    # (months back, products)
    sold = ((bits >> np.arange(RECORD_MONTHS)[:, None]) & 1) > 0
    months_since_sale = sold.argmax(axis=0)
    a_year_ago = sold[YEAR:]
    paused_as_long = a_year_ago.argmax(axis=0) >= np.maximum(months_since_sale - 1, 1)
    is_seasonal = a_year_ago.any(axis=0) & paused_as_long
    return np.where(is_seasonal, 1, active_after(sold, store_counts.astype(float), 1))


def _usual_context(
    fitted: FittedForecaster, store: int, regular: str | None, count: int
) -> dict[str, Ints]:
    """Return `count` codes of no promotion, and of the store's commonest member of other modes."""
    offers = fitted.track_record.offers.codes()
    in_store = offers["store"] == store
    codes = {}
    for name in set(offers) - set(SERIES):
        if name == "promotion":
            member = fitted.regular_promotion(regular)
        else:
            members = offers[name][in_store] if in_store.any() else offers[name]
            member = int(np.bincount(members).argmax())
        codes[name] = np.full(count, member)
    return codes
