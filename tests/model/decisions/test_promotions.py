from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_model import DataWarning, Forecaster, InputError, Search
from dtrs_model.decisions.promotions import ranking as promotions
from tests.support.sales import monthly_sales
from tests.support.shop import deal, regular_plan, shop_model, shop_sales

EFFECTS = {"none": 0.0, "flyer": 0.2, "stand": 0.5, "half price": 0.9}


@cache
def sales():
    """Even products respond twice as much as odd ones. Product 000 never ran at half price."""
    random, rows = np.random.default_rng(0), monthly_sales(40, products=12).drop("promotion_group")
    rows = rows.with_columns(pl.col("units") / (1 + (pl.col("promotion") == "deal")), exposure=4.0)
    chosen = random.choice(list(EFFECTS), len(rows), p=[0.55, 0.15, 0.15, 0.15])
    rows = rows.with_columns(promotion=chosen).remove(product="000", promotion="half price")
    return rows.with_columns(pl.col("units") * (1 + true_lift()))


def true_lift():
    response = 1.4 - 0.7 * (pl.col("product").cast(int) % 2)
    return (pl.col("promotion").replace_strict(EFFECTS, return_dtype=float) * response).exp() - 1


@cache
def fitted():
    return Forecaster(horizon=3).fit(sales())


@pytest.mark.slow
def test_lifts_are_recovered_also_for_a_promotion_that_a_product_never_had():
    ranking = fitted().promotion_ranking().with_columns(truth=true_lift())
    assert len(ranking) == 4 * 12 * 4
    assert ranking["promotion"].to_list() == list(EFFECTS)[::-1] * 48
    assert ranking["rank"].to_list() == [1, 2, 3, 4] * 48
    assert (1 + ranking["lift"]).to_numpy() == pytest.approx(1 + ranking["truth"], rel=0.15)
    assert ranking["truth"].is_between(ranking["lower_95"], ranking["upper_95"]).mean() > 0.85


def test_history_is_counted_and_less_of_it_widens_the_interval():
    ranking, keys = fitted().promotion_ranking(), ["store", "product", "promotion"]
    counts = sales().filter(pl.col("date") >= date(2020, 5, 1)).group_by(keys).len()
    rows = ranking.join(counts, on=keys, how="left").fill_null(0)
    assert (rows["months"] == rows["len"]).all()
    assert rows.select(pl.col("product_months") == pl.sum("len").over(keys[1:])).to_series().all()
    width = (pl.col("upper_95") + 1) / (pl.col("lower_95") + 1)
    best = ranking.filter(store="s0", rank=1).with_columns(width=width)
    assert best["basis"][:2].to_list() == [
        "association in other products",
        "association in this store",
    ]
    assert best["width"].arg_max() == 0


def test_the_ranking_equals_a_plan_of_its_rows_in_chunks_of_any_size(monkeypatch):
    whole = fitted().promotion_ranking(exposure=2)
    planned = fitted().predict(whole["store", "product", "promotion", "date", "exposure"])
    assert planned["forecast"].equals(whole["forecast"])
    monkeypatch.setattr("dtrs_model.forecasting.fitted.CHUNK_ROWS", 9)
    assert_frame_equal(fitted().promotion_ranking(exposure=2), whole)
    one = fitted().promotion_ranking("s1", "003", exposure=2)
    assert_frame_equal(one, whole.filter(store="s1", product="003"))


def test_another_promotion_can_stand_for_none_and_only_the_commonest_are_tried(monkeypatch):
    monkeypatch.setattr(promotions, "MOST_PROMOTIONS", 1)
    rows = fitted().promotion_ranking("s0", "001", regular="stand")
    assert rows["promotion"].to_list() == ["stand", "none"]
    assert rows["lift"].to_list() == pytest.approx([0, np.exp(-0.35) - 1], abs=0.05)


@pytest.mark.slow
def test_a_week_on_a_deal_is_compared_with_a_week_without():
    weeks = pl.date_range(date(2022, 1, 3), date(2023, 12, 25), "1w", eager=True)
    rows = pl.DataFrame({"date": weeks, "store": "s", "product": "p", "rank": "a"})
    deal = pl.col("date").dt.day() <= 7
    rows = rows.with_columns(
        promotion=pl.when(deal).then(pl.lit("deal")).otherwise(pl.lit("usual")),
        units=20 + 20 * deal,
    )
    forecaster = Forecaster(horizon=2, context={"rank": None}).fit(rows)
    best = forecaster.promotion_ranking().row(0, named=True)
    assert (best["promotion"], best["rank_id"], best["exposure"]) == ("deal", "a", 1)
    assert best["lift"] == pytest.approx(1, abs=0.1)

    plan = rows[-1].drop("units").with_columns(date=date(2024, 2, 1))
    both = forecaster.compare(plan, plan.with_columns(promotion=pl.lit("deal"))).row(0, named=True)
    assert both["other_promotion"].startswith("deal 0.9w, usual 2.")
    assert both["difference"] == pytest.approx(20, rel=0.15)


def test_the_paper_preset_ranks_too():
    search = Search((2,), (1.0,), ("independence",))
    ranking = Forecaster("paper", 3, search=search).fit(sales()).promotion_ranking().drop_nulls()
    assert ranking.filter(rank=1)["promotion"].mode().to_list() == ["half price"]
    assert ranking["lift"].is_between(ranking["lower_95"], ranking["upper_95"]).all()


def test_weeks_that_the_model_cannot_use_are_pointed_out():
    with pytest.warns(DataWarning, match="exposure is 2, but has no effect"):
        shop_model().promotion_ranking(exposure=2)


@pytest.mark.parametrize(
    "ask",
    [
        lambda model, **named: model.recommend("s0", **named),
        lambda model, **named: model.past_promotions(shop_sales(), **named),
        lambda model, **named: model.compare(regular_plan(), regular_plan(), **named),
        lambda model, **named: model.choose_promotions(
            deal(1, 0, 0.3).with_columns(option=1), **named
        ),
    ],
)
def test_a_regular_promotion_in_sales_without_promotions_is_pointed_out(ask):
    with pytest.warns(DataWarning, match="regular is 'usual', but the sales had no promotion"):
        ask(shop_model(), regular="usual")


@pytest.mark.slow
def test_bad_questions_are_explained():
    with pytest.raises(InputError, match=r"no store .s00.\. Did you mean s0"):
        fitted().promotion_ranking(store="s00")
    with pytest.raises(InputError, match="exposure is 30"):
        fitted().promotion_ranking(exposure=30)
    plain = Forecaster(horizon=2).fit(monthly_sales(8).drop("promotion", "promotion_group"))
    with pytest.raises(InputError, match="no promotion column"):
        plain.promotion_ranking()
