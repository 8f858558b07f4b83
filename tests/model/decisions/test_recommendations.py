from functools import cache

import numpy as np
import polars as pl
import pytest

from dtrs_model import Forecaster, InputError
from dtrs_model.panel.calendar import MONTHS

RATES = np.geomspace(0.1, 20, 40)
PRODUCTS = [f"p{n:02}" for n in range(40)]


@cache
def sales():
    """Counts with rows only for a sale. s0 lacks the odd products, and p39 ended two years ago."""
    store, product, month = np.indices((20, 40, 36)).reshape(3, -1)
    units = np.random.default_rng(0).poisson(RATES[product])
    ids = {"store": [f"s{n}" for n in store], "product": np.array(PRODUCTS)[product]}
    rows = pl.DataFrame(ids | {"date": [MONTHS.date(24240 + n) for n in month], "units": units})
    lacking = ((store == 0) & (product % 2 == 1)) | ((product == 39) & (month > 11))
    return rows.filter((units > 0) & ~lacking)


@cache
def fitted():
    return Forecaster(horizon=3).fit(sales())


@pytest.mark.slow
def test_what_a_store_lacks_is_ranked_by_what_it_would_sell():
    every = fitted().recommend("s0", None).sort("product")
    assert every["product"].to_list() == PRODUCTS[1:39:2]
    assert np.corrcoef(every["rank"], -np.arange(19))[0, 1] > 0.98
    # Every row has a unit or more, so forecasts without their chance would all be above 3.
    assert every["forecast"].to_numpy() == pytest.approx(3 * RATES[1:39:2], rel=0.25, abs=1)
    assert fitted().recommend("s0", 2)["product"].to_list() == ["p37", "p35"]
    sold = set(sales().filter(store="s1")["product"])
    assert set(fitted().recommend("s1")["product"]) == set(PRODUCTS) - sold


def test_revenue_comes_from_a_price_list_or_from_sales():
    prices = pl.DataFrame({"product": ["p37", "p21"], "price": [1.0, 100.0]})
    listed = fitted().recommend("s0", 3, prices=prices)
    assert listed["product"][:2].to_list() == ["p21", "p37"]
    assert listed["revenue"].to_list() == [100 * listed["forecast"][0], listed["forecast"][1], None]
    takings = (
        sales().join(prices, on="product").with_columns(revenue=pl.col("units") * pl.col("price"))
    )
    assert fitted().recommend("s0", 3, prices=takings.drop("price").to_pandas()).equals(listed)


def test_bad_questions_are_explained():
    with pytest.raises(InputError, match="no store 'nowhere'"):
        fitted().recommend("nowhere")
    with pytest.raises(InputError, match=r"lacks the column.*price"):
        fitted().recommend("s0", prices=sales())
    with pytest.raises(InputError, match="top is 0"):
        fitted().recommend("s0", 0)
