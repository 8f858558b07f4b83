"""The products that a store does not carry, by what it would sell of them.

A forecast is of a period in which the product sells, and a slow one seldom does. So expected units
are the forecast times the chance of a sale. That chance is a logistic regression, fitted on how
stores' own products went on selling, from what *other* stores and products showed of them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import column_names, refuse_non_numbers, streamed, text_of, to_lazy
from dtrs_model.features.activity import GONE, active_after
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.outcomes import KINDS
from dtrs_model.forecasting.track_record import RECORD_MONTHS
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import Grouping
from dtrs_model.panel.layout import SERIES

MONTHS_AHEAD, SAMPLE_SERIES, RIDGE = 3, 100_000, 0.1
# Bits of a track record: its last year, its last two months, and the coming months a year ago.
LAST_YEAR, LATELY, SEASON = 2**YEAR - 1, 0b11, 0b111 << YEAR - MONTHS_AHEAD


@dataclass(frozen=True)
class _Series:
    """Each store's product in the track record, with the months that it `sold` in any offer."""

    codes: dict[str, Ints]
    sold: Ints


def recommend(
    fitted: FittedForecaster,
    store: str,
    prices: pl.DataFrame | None,
    regular: str | None,
    threads: int,
) -> pl.DataFrame:
    """Rank the products that are on sale, but were not in `store` within its track record."""
    own, series = fitted.mode("store").code_of(store), _series(fitted)
    product, active = series.codes["product"], series.sold & LAST_YEAR > 0
    stores = np.bincount(product[active], minlength=product.max() + 1)
    stores[product[series.codes["store"] == own]] = 0
    on_sale = _on_sale(series, stores)
    candidates = np.flatnonzero(stores * (on_sale >= GONE))
    codes = {"store": np.full(len(candidates), own), "product": candidates}
    chance = _chance(series, codes | {"category": fitted.mode("product").group_of[candidates]})
    chance *= on_sale[candidates]
    if (density := fitted.track_record.density) is not None:
        chance = chance * density[candidates]

    dates = fitted.dates(fitted.origin + 1, fitted.origin + fitted.calendar.span(MONTHS_AHEAD))
    plan = fitted.named(codes | _usual_context(fitted, own, regular, len(candidates)))
    forecast = sum(
        fitted.predict(plan.with_columns(date=day), [], threads)["forecast"]
        for day in dates["date"]
    )
    table = plan.select("store", "product")
    if label := fitted.layout.modes["product"]:
        table = table.with_columns(fitted.mode("product").labels_of(table["product"]).alias(label))
    table = table.with_columns(forecast=forecast * chance, chance=chance, stores=stores[candidates])
    if KINDS[1] in fitted.failures:
        table = table.with_columns(failed_test=True)
    if prices is not None:
        table = table.join(prices, on="product", how="left")
        table = table.with_columns(revenue=pl.col("forecast") * pl.col("price"))
    measure = "forecast" if prices is None else "revenue"
    table = table.sort(measure, "product", descending=[True, False], nulls_last=True)
    return table.insert_column(0, pl.int_range(1, pl.len() + 1).alias("rank"))


def read_prices(table: Any) -> pl.DataFrame:
    """Return each product's mean price, from `revenue` and `units`, or from `price`."""
    names = ["revenue", "units"] if "revenue" in column_names(table) else ["price"]
    rows = to_lazy(table, ["product", *names])
    rows = rows.with_columns(text_of("product", rows.collect_schema()["product"])).drop_nulls()
    for name in names:
        refuse_non_numbers(rows, name)
    price = pl.mean("price") if "price" in names else pl.sum("revenue") / pl.sum("units")
    prices = streamed(rows.group_by("product").agg(price=price))
    if (prices := prices.filter(pl.col("price").is_finite())).is_empty():
        raise InputError("No product has a price. Give prices, or rank by units.")
    return prices


def _series(fitted: FittedForecaster) -> _Series:
    record = fitted.track_record
    pairs, pair = Grouping.of(record.offers.codes(), SERIES)
    sold, codes = np.zeros(len(pairs), np.int64), pairs.codes()
    np.bitwise_or.at(sold, pair, record.sold)
    return _Series(codes | {"category": fitted.mode("product").group_of[codes["product"]]}, sold)


def _on_sale(series: _Series, stores: Ints) -> Floats:
    """Return the chance that each product is not gone. It may be silent as it was a year ago."""
    bits = np.zeros(len(stores), np.int64)
    np.bitwise_or.at(bits, series.codes["product"], series.sold)
    sold = bits >> np.arange(RECORD_MONTHS)[:, None] & 1 > 0
    silence, earlier = sold.argmax(axis=0), sold[YEAR:]
    seasonal = earlier.any(axis=0) & (earlier.argmax(axis=0) >= np.maximum(silence - 1, 1))
    return np.where(seasonal, 1, active_after(sold, 1.0 * stores, 1))


def _usual_context(
    fitted: FittedForecaster, store: int, regular: str | None, count: int
) -> dict[str, Ints]:
    """No promotion, and of each further mode the member that the store has most."""
    codes, usual = fitted.track_record.offers.codes(), {}
    own = codes["store"] == store
    for name in set(codes) - set(SERIES):
        if name == "promotion":
            member = fitted.regular_promotion(regular)
        else:
            member = int(np.bincount(codes[name][own] if own.any() else codes[name]).argmax())
        usual[name] = np.full(count, member)
    return usual


def _chance(series: _Series, new: dict[str, Ints]) -> Floats:
    """Return the chance that each `new` pairing sells in a coming month."""
    span = int(series.sold.max()).bit_length()
    back = int(np.clip(span // 3, 1, MONTHS_AHEAD))
    known = np.flatnonzero(series.sold >> back & LAST_YEAR)
    if not len(known) or not len(new["store"]):
        return np.ones(len(new["store"]))
    known = known[:: -(-len(known) // SAMPLE_SERIES)]
    then = _Series(series.codes, series.sold >> back)
    features = _features(then, {name: codes[known] for name, codes in series.codes.items()}, known)
    outcome = np.bitwise_count(series.sold[known] & 2**back - 1) / back
    centre, weights = features.mean(axis=0), np.zeros(features.shape[1] + 1)
    design = np.insert(features - centre, 0, 1, axis=1)
    for _ in range(25):
        chance = expit(design @ weights)
        gram = design.T * (chance * (1 - chance)) @ design + RIDGE * np.eye(len(weights))
        step = np.linalg.solve(gram, design.T @ (outcome - chance) - RIDGE * weights)
        weights += step / max(np.abs(step).max() / 3, 1)
    return expit(weights[0] + (_features(series, new) - centre) @ weights[1:])


def _features(series: _Series, pairs: dict[str, Ints], own: Ints | None = None) -> Floats:
    """Describe `pairs` by the sales of other series. `own` is their places among the series."""
    known = 2 ** int(series.sold.max()).bit_length() - 1
    year, lately, season = (
        np.bitwise_count(series.sold & bits) / max((known & bits).bit_count(), 1)
        for bits in (LAST_YEAR, LATELY, SEASON)
    )
    listed = 1.0 * (year > 0)

    def others(values: np.ndarray, *names: str) -> Floats:
        both = {name: np.append(series.codes[name], pairs[name]) for name in names}
        group, asked = np.split(Grouping.of(both, names)[1], [len(values)])
        sums = np.bincount(group, values, int(asked.max()) + 1)[asked]
        return np.log(np.maximum(sums - (0 if own is None else values[own]), 0) + 0.1)

    # With the logs of both the months sold and those missed, the odds of a sale are linear.
    by_product = (others(v, "product") for v in (year, listed - year, lately, season, listed))
    by_store = (others(values, "store") for values in (lately, listed))
    shelf = (others(v, "store", "category") - others(v, "category") for v in (year, listed))
    return np.column_stack([*by_product, *by_store, *shelf])
