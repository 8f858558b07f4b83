"""A small synthetic table of sales, for examples and first experiments."""

from datetime import date

import numpy as np
import polars as pl

from dtrs_model.common.errors import refuse_unless_whole

# Each store's market, and its size relative to the others.
_STORES = [("north", "town", 1.0), ("south", "town", 1.5), ("west", "country", 0.6)]
# Each product's category, units a month in a store of size 1, regular price, and best month.
_PRODUCTS = [
    ("soup", "pantry", 120, 2.0, 1),
    ("beans", "pantry", 80, 1.2, 1),
    ("rice", "pantry", 60, 3.0, 1),
    ("juice", "drinks", 100, 2.5, 7),
    ("water", "drinks", 200, 0.8, 7),
    ("cola", "drinks", 150, 1.5, 7),
]
_SEASONAL_AMPLITUDE = 0.3
_DEAL_CHANCE = 0.2
_DISCOUNTS = [0.1, 0.2, 0.3]
_ELASTICITY = -2.0


def synthetic_sales(months: int = 36, seed: int = 0) -> pl.DataFrame:
    """Make synthetic monthly sales of six products in three stores, from January 2022.

    The stores are `north`, `south` and `west`. The pantry products `soup`, `beans` and `rice` sell
    most in January, and the drinks `juice`, `water` and `cola` in July. `west` carries neither
    rice nor cola. In about one month of five an item is on a `deal`, at 10, 20 or 30% off.

    Units are Poisson, with the mean

        store size * product's units * season * (price / regular price) ** -2,

    where the season is a cosine between 0.7 and 1.3. Real sales are far less tidy, so this table
    shows how to call the library, and says nothing of its accuracy.

    Args:
        months: The length of the history.
        seed: Seeds the deals and the noise.

    Returns:
        A row for each item and month, with `store`, `product`, `date`, `units`, `price`,
        `promotion`, `market` and `category`. For pandas, call its `to_pandas()`.

    Raises:
        InputError: If `months` is not a whole number from 1, or `seed` one from 0.

    Example:
        >>> from dtrs_model.datasets import synthetic_sales
        >>> sales = synthetic_sales()
        >>> sales.columns
        ['store', 'product', 'date', 'units', 'price', 'promotion', 'market', 'category']
        >>> print(len(sales), "rows, from", sales["date"].min(), "to", sales["date"].max())
        576 rows, from 2022-01-01 to 2024-12-01
    """
    refuse_unless_whole("months", months, 1)
    refuse_unless_whole("seed", seed, 0)
    stores = pl.DataFrame(_STORES, ["store", "market", "size"], orient="row")
    products = pl.DataFrame(
        _PRODUCTS, ["product", "category", "usual_units", "regular_price", "peak"], orient="row"
    )
    dates = pl.DataFrame({"date": [date(2022 + n // 12, n % 12 + 1, 1) for n in range(months)]})
    rows = (
        stores.join(products, how="cross", maintain_order="left_right")
        .remove(pl.col("store") == "west", pl.col("product").is_in(["rice", "cola"]))
        .join(dates, how="cross", maintain_order="left_right")
    )

    random = np.random.default_rng(seed)
    on_deal = random.random(len(rows)) < _DEAL_CHANCE
    relative_price = np.where(on_deal, 1 - random.choice(_DISCOUNTS, len(rows)), 1.0)
    months_from_peak = (rows["date"].dt.month() - rows["peak"]).to_numpy()
    season = 1 + _SEASONAL_AMPLITUDE * np.cos(2 * np.pi * months_from_peak / 12)
    mean = (rows["size"] * rows["usual_units"]).to_numpy() * season * relative_price**_ELASTICITY
    return rows.select(
        "store",
        "product",
        "date",
        pl.Series("units", random.poisson(mean)),
        (rows["regular_price"] * relative_price).round(2).alias("price"),
        pl.Series("promotion", np.where(on_deal, "deal", "none")),
        "market",
        "category",
    )
