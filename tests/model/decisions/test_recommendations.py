import warnings
from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy import sparse

from dtrs_model import DataWarning, Forecaster, InputError
from dtrs_model.decisions.assortment import affinity, origins, recommendations
from dtrs_model.decisions.assortment.hazards import chance_of, fit_hazards
from dtrs_model.decisions.assortment.item_to_item import ItemToItem
from dtrs_model.decisions.assortment.purchases import Purchases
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
    with pytest.raises(InputError, match="by is 'chance'"):
        fitted().recommend("s0", by="chance")
    with pytest.raises(InputError, match="no prices"):
        fitted().recommend("s0", by="revenue")
    with pytest.warns(DataWarning, match="name nothing in the sales"):
        fitted().recommend("s0", adjustments=pl.DataFrame({"action": "stop", "product": "p99"}))


def test_adjustments_stop_and_scale():
    lines = pl.DataFrame(
        {"action": ["stop", "scale"], "product": ["p37", "p35"], "value": [None, 2]}
    ).with_columns(first=pl.when(action="stop").then(pl.lit("2023-02-10")))
    plain = dict(fitted().recommend("s0", 3)["product", "forecast"].rows())
    listed = dict(fitted().recommend("s0", 2, adjustments=lines)["product", "forecast"].rows())
    assert listed == pytest.approx({"p35": 2 * plain["p35"], "p33": plain["p33"]})


@cache
def customers():
    """Two years of 120 customers. Each buys mostly from one of three trades of 30 products."""
    random = np.random.default_rng(1)
    store, product, month = np.indices((120, 90, 24)).reshape(3, -1)
    chance = np.where(store % 3 == product % 3, 0.05, 0.002) * np.linspace(0.5, 1.5, 90)[product]
    rows = pl.DataFrame({"store": store, "product": product, "month": month})
    rows = rows.filter(random.random(len(rows)) < chance)
    dates = pl.Series([MONTHS.date(24240 + n) for n in range(24)])
    return rows.with_columns(date=dates.gather(rows["month"]), units=2.0).drop("month")


@cache
def fitted_to_customers():
    return Forecaster(horizon=3).fit(customers())


@pytest.mark.slow
@pytest.mark.parametrize("by", ["affinity", "units"])
def test_every_customer_is_offered_its_own_trade(by):
    lists = fitted_to_customers().recommend(top=3, by=by).cast({"store": int, "product": int})
    assert lists["rank"].to_list() == [1, 2, 3] * 120
    assert (lists["store"] % 3 == lists["product"] % 3).mean() > 0.97
    assert lists.join(customers(), ["store", "product"]).is_empty()
    named = lists.with_columns(like=pl.col("reason").str.extract(r"goes with (\d+)").cast(int))
    assert (
        len(
            named.join(
                customers(), left_on=["store", "like"], right_on=["store", "product"], how="semi"
            )
        )
        == 360
    )
    assert (named["like"] % 3 == named["product"] % 3).mean() > 0.97


@pytest.mark.slow
def test_adoption_is_near_the_true_chance_within_the_trade_and_outside_it():
    lists = (
        fitted_to_customers()
        .recommend(top=None, by="affinity")
        .cast({"store": int, "product": int})
    )
    in_trade = (lists["store"] % 3 == lists["product"] % 3).to_numpy()
    monthly = np.where(in_trade, 0.05, 0.002) * np.linspace(0.5, 1.5, 90)[lists["product"]]
    true_chance = 1 - (1 - monthly) ** 3
    adoption = lists["adoption"].to_numpy()
    assert adoption[in_trade].mean() == pytest.approx(true_chance[in_trade].mean(), rel=0.2)
    assert adoption[~in_trade].mean() == pytest.approx(true_chance[~in_trade].mean(), abs=0.005)
    assert lists.select((pl.col("adoption").diff().over("store") <= 0).all()).item()


@pytest.mark.slow
def test_one_store_a_shortlist_and_a_saved_model_give_the_same_lists(tmp_path, monkeypatch):
    lists = fitted_to_customers().recommend(top=2)
    assert fitted_to_customers().recommend(7, 2).equals(lists.filter(store="7"))
    fitted_to_customers().save(tmp_path / "model")
    assert Forecaster.load(tmp_path / "model").recommend(top=2).equals(lists)
    monkeypatch.setattr(recommendations, "FORECAST_PAIRS", 1)
    assert fitted_to_customers().recommend(top=2).equals(lists)


@pytest.mark.slow
def test_best_sellers_are_listed_if_they_won_the_backtest(monkeypatch):
    monkeypatch.setattr(affinity, "_fit_weights", lambda *_: -affinity.BEST_SELLERS)
    forecaster = Forecaster(horizon=3)
    forecaster._fitted = fitted_to_customers().fitted
    with pytest.warns(DataWarning, match="So best-sellers are recommended"):
        lists = forecaster.recommend(top=1, by="affinity")
    assert set(lists["reason"]) == {"a best-seller"}
    # All get the same list, less what they have had.
    assert lists["product"].n_unique() < 6


@pytest.mark.slow
def test_zeros_a_return_a_one_off_and_another_products_season_mislead_nothing():
    def rows(stores, product, units, months=range(24)):
        return [
            (s, product, MONTHS.date(24240 + m), float(units(m))) for s in stores for m in months
        ]

    lines = rows("a", "zeros", lambda _: 0) + rows("a", "returned", lambda _: -2, [19])
    lines += rows("b", "one-off", lambda _: 900, [23])
    lines += rows("bcdef", "sun cream", lambda month: 300 * (month % 12 in (5, 6)))
    for product in ("zeros", "returned", "plain"):
        lines += rows("bcdef", product, lambda month: 49 + month % 3)
    for product in range(12):
        lines += rows("abcdef", f"p{product}", lambda month: 29 + month % 3)
    table = pl.DataFrame(lines, ["store", "product", "date", "units"], orient="row")
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        listed = dict(Forecaster(horizon=3).fit(table).recommend("a")["product", "forecast"].rows())
    assert listed.pop("one-off") < 50
    assert listed == pytest.approx(dict.fromkeys(("zeros", "returned", "plain"), 150), rel=0.2)


def monthly(items, months):
    """Steady sales of 30 a month."""
    rows = [(*item, MONTHS.date(24240 + n), 30.0 + n % 3) for item in items for n in range(months)]
    return pl.DataFrame(rows, ["store", "product", "date", "units"], orient="row")


def test_a_rare_trade_is_offered_its_own_goods_and_a_loner_is_given_no_false_reason():
    trades = {"bait": range(3), "wool": range(3, 12)}
    items = [(f"s{s}", f"{name} {p}") for name in trades for s in trades[name] for p in range(5)]
    items += [(f"s{s}", "gum") for s in range(12)] + [("loner", "own brand")]
    items.remove(("s0", "bait 0"))
    lists = Forecaster(horizon=3).fit(monthly(items, 12)).recommend(top=1, by="affinity")
    assert lists.filter(store="s0")["product"].item() == "bait 0"
    assert lists.filter(store="s0")["reason"].item().startswith("goes with bait")
    assert lists.filter(store="loner")["product", "reason"].rows() == [
        ("gum", "sells in other stores")
    ]


def test_a_few_purchases_rank_by_best_sellers_before_a_chance_link():
    # The only other buyer of Ann's tea also took a kite. Most others took bread.
    items = [("ann", "tea"), ("bo", "tea"), ("bo", "kite"), *((f"c{n}", "bread") for n in range(8))]
    rows = [(*item, MONTHS.date(24240 + n % 3), 30.0) for n, item in enumerate(items)]
    sales = pl.DataFrame(rows, ["store", "product", "date", "units"], orient="row")
    lists = Forecaster(horizon=1).fit(sales).recommend("ann", by="affinity")
    assert lists["product"].to_list() == ["bread", "kite"]


def test_rows_count_less_the_lower_they_rank_in_their_own_store():
    store = np.array([0, 0, 1, 1])
    stands_for = np.full(4, float(origins.HALF_WEIGHT_RANK))
    sample = origins.Sample(store, None, None, stands_for, None, 3)
    weights = sample.top_weights(np.array([1.0, 2.0, 9.0, 8.0]))
    assert weights / stands_for == pytest.approx([0.5, 1, 1, 0.5])


@pytest.mark.parametrize(
    ("months_back", "is_on_sale"),
    [
        (range(24), True),
        (range(8, 24), False),
        ([9, 10, 21, 22], True),
        ([5, 6, 17, 18], False),
        ([0, 1, 12, 13], False),
        ([0, 1], True),
    ],
    ids=["steady", "gone", "season comes", "out of season", "season ends", "launched"],
)
def test_what_is_on_sale_in_the_coming_quarter(months_back, is_on_sale):
    store, product = np.indices((4, 2)).reshape(2, -1)
    sold = np.where(product, sum(2**n for n in months_back), 2**24 - 1)
    codes = {"store": store, "product": product, "category": 0 * store}
    assert (
        Purchases(codes, sold, np.zeros(4, int), np.zeros(2, int)).on_sale[1] > 0.9
    ) == is_on_sale


@pytest.mark.parametrize("shape", [(6, 9), (9, 6)])
def test_ease_is_a_ridge_regression_of_each_product_on_the_others(shape):
    bought = (np.random.default_rng(0).random(shape) < 0.5).astype(np.float32)
    ridge = bought.sum() * (shape[0] ** -0.5 + shape[1] ** -0.5) ** 2
    scores = ItemToItem(sparse.csr_array(bought)).scores(np.arange(shape[0]))
    for product, column in enumerate(bought.T):
        others = np.delete(bought, product, axis=1)
        weights = np.linalg.solve(
            others.T @ others + ridge * np.eye(shape[1] - 1), others.T @ column
        )
        assert scores[column == 0, product] == pytest.approx(
            (others @ weights)[column == 0], abs=1e-5
        )


def test_the_hazard_regression_recovers_planted_coefficients():
    random = np.random.default_rng(0)
    design = random.normal(size=(30_000, 2))
    group = np.arange(30_000) // 10_000
    happened = random.random(30_000) < chance_of(0.5 - group + design @ [1.0, -0.5])
    fit = fit_hazards(
        design, happened, np.ones(30_000), np.full(30_000, 0.5), group, np.zeros(2), 1.0
    )
    assert np.concatenate(fit) == pytest.approx([1, -0.5, 0, -1, -2], abs=0.06)
