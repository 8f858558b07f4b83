"""Past deals against a known truth, and deals in sales without a `promotion` column."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_model import Forecaster, InputError
from dtrs_model.datasets import synthetic_sales
from dtrs_model.decisions.promotions import past
from dtrs_model.panel import blocks
from tests.support import shop
from tests.support.sales import dated_sales, priced_sales
from tests.support.shop import past_cuts, rows_at, shop_model, shop_sales, week


@cache
def with_truth():
    """Return the shop's runs, with what truly changes when each alone is taken away."""
    runs, cuts, truth = shop_model().past_promotions(shop_sales()), past_cuts(), []
    for store, product, first, last in runs.select("store", "product", "first", "last").rows():
        s, p = int(store[1:]), int(product[3:])
        start, end = ((day - shop.START).days // 7 for day in (first, last))
        without = cuts.copy()
        without[start : end + 1, p] = 0
        lost = (shop.true_units(without) - shop.true_units(cuts))[:, s]
        usual = shop.true_units(without)[start : end + 1, s, p].sum()
        margin = (shop.true_margin(cuts) - shop.true_margin(without))[s]
        truth.append((usual, lost.sum() - lost[:, p].sum(), lost[end + 1, p], margin))
    names = ["usual_units", "rival_units", "later_units", "margin_change"]
    return runs, pl.DataFrame(truth, names, orient="row")


def test_every_run_of_cuts_is_listed_with_what_it_sold():
    runs, _ = with_truth()
    starts = np.diff((past_cuts() > 0).astype(int), axis=0, prepend=0) == 1
    assert len(runs) == shop.STORES * starts.sum()
    on_deal = shop_sales().filter(pl.col("price") < pl.col("base_price"))
    assert runs["units"].sum() == on_deal["units"].sum()
    assert set(runs["promotion"]) == {"15% off", "30% off"}


@pytest.mark.parametrize(
    ("part", "tolerance"), [("usual_units", 0.02), ("rival_units", 0.15), ("later_units", 0.25)]
)
def test_the_parts_are_near_the_truth(part, tolerance):
    runs, truth = with_truth()
    assert runs[part].sum() == pytest.approx(truth[part].sum(), rel=tolerance)


def test_nine_deals_in_ten_have_the_right_sign_of_margin():
    runs, truth = with_truth()
    assert 0.2 < (truth["margin_change"] > 0).mean() < 0.8
    assert (runs["margin_change"].sign() == truth["margin_change"].sign()).mean() > 0.9


@pytest.mark.parametrize("refit", [False, True])
def test_deals_that_never_ran_show_no_gain(refit):
    cuts = past_cuts()
    is_quiet = (cuts + np.roll(cuts, 1, 0) + np.roll(cuts, -1, 0)) == 0
    is_fake = is_quiet & (np.random.default_rng(0).random(cuts.shape) < 0.1)
    sales = rows_at(cuts + 0.2 * is_fake, 0).with_columns(shop_sales()["units"])
    forecaster = Forecaster(period="week", horizon=6).fit(sales) if refit else shop_model()
    runs = forecaster.past_promotions(sales).filter(promotion="20% off")
    usual = runs["usual_units"].sum()
    assert len(runs) > 100
    assert abs(runs["units"].sum() / usual - 1) < 0.03
    assert abs(runs["net_units"].sum() / usual) < 0.02
    assert runs["revenue_change"].sum() < 0


def steady(units, **columns):
    dates = [week(n) for n in range(len(units))]
    return pl.DataFrame({"store": "s", "product": "p", "date": dates, "units": units, **columns})


def runs_of(sales, **options):
    return Forecaster(period="week", horizon=4, **options).fit(sales).past_promotions(sales)


def test_a_baseline_is_that_of_its_own_time_and_a_lasting_reduction_is_no_deal():
    time = np.arange(100)
    is_deal = np.isin(time, [20, 21, 80])
    units = np.where(time < 50, 100, 300) * (1 + is_deal)
    runs = runs_of(steady(units, price=np.where(time < 50, 2.0, 1.6) * (1 - is_deal / 4)))
    assert runs.select("first", "last").rows() == [(week(20), week(21)), (week(80), week(80))]
    assert runs["usual_units"].to_list() == pytest.approx([200, 300], rel=0.03)
    own = [400 * 1.5 - 200 * 2.0, 600 * 1.2 - 300 * 1.6]
    revenue = runs["revenue_change"] + runs["later_units"] * pl.Series([2.0, 1.6])
    assert revenue.to_list() == pytest.approx(own, rel=0.06)


def test_a_stock_out_does_not_lower_the_baseline():
    time = np.arange(60)
    in_stock = ~np.isin(time, [28, 29, 31, 32])
    sales = steady(100 * in_stock * (1 + (time == 30)), display=time == 30, in_stock=in_stock)
    runs = runs_of(sales, drivers=["display"])
    assert runs["promotion"].to_list() == ["display"]
    assert runs["usual_units"].item() == pytest.approx(100, rel=0.05)


def test_a_deal_of_one_week_in_a_month_is_set_against_one_week():
    time = np.arange(130)
    promotion = np.where(time % 9 == 4, "flyer", "none")
    sales = steady(100 + 50 * (promotion == "flyer"), promotion=promotion)
    runs = Forecaster(horizon=3).fit(sales).past_promotions(sales)
    assert (runs["units"] / runs["usual_units"]).to_numpy() == pytest.approx(1.5, rel=0.05)
    assert "revenue_change" not in runs.columns


def test_unrelated_products_lose_nothing_and_a_holiday_is_no_deal():
    sales = priced_sales(periods=80, stores=3).with_columns(holiday=pl.col("t") % 7 == 0)
    runs = runs_of(sales, drivers=["display", "holiday"])
    assert (runs["rival_units"] == 0).all()
    assert runs["promotion"].str.contains("display").any()
    assert not runs["promotion"].str.contains("holiday").any()


def test_a_blank_cell_does_not_make_a_holiday_a_deal():
    sales = dated_sales(pl.lit(20.0), "week", 60)
    is_blank = (pl.col("t") == 10) & (pl.col("product") == "p0")
    sales = sales.with_columns(holiday=pl.when(~is_blank).then(pl.col("t") % 5 == 0))
    assert runs_of(sales, drivers=["holiday"]).is_empty()


def test_a_holiday_on_which_a_slow_seller_has_no_line_is_no_deal():
    t, p = pl.col("t"), pl.col("p")
    lines = dated_sales(0.5 + p, "day", 420).filter(pl.col("units") > 0)
    lines = lines.with_columns(holiday=t % 35 == 0, tasting=(t + 7 * p) % 42 < 4)
    assert set(runs_of(lines, drivers=["holiday", "tasting"])["promotion"]) == {"tasting"}


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_sales_without_deals_have_none(preset):
    sales = synthetic_sales().drop("promotion", "price")
    forecaster = Forecaster(preset, 3).fit(sales)
    assert forecaster.past_promotions(sales).is_empty()
    with pytest.raises(InputError, match="no cut in price or flagged driver"):
        forecaster.promotion_ranking()


def test_the_stores_can_be_taken_in_parts_and_may_be_new(monkeypatch):
    whole, _ = with_truth()
    monkeypatch.setattr(past, "PART_ROWS", 700)
    parts = shop_model().past_promotions(shop_sales())
    assert_frame_equal(parts[:, :7], whole[:, :7], rel_tol=0.05)
    renamed = shop_sales().with_columns(
        pl.col("store", "product").replace({"s0": "x", "tea0": "y"})
    )
    assert len(shop_model().past_promotions(renamed)) == len(whole)
    with pytest.raises(InputError, match="lack base_price"):
        shop_model().past_promotions(shop_sales().drop("base_price"))


def test_a_large_panel_has_its_last_years_deals_and_a_ranking(monkeypatch):
    monkeypatch.setattr(blocks, "LARGE_ROWS", 100)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 300)
    sales = synthetic_sales().drop("promotion")
    forecaster = Forecaster(horizon=3).fit(sales)
    assert len(forecaster.fitted.model.blocks) > 1
    assert forecaster.past_promotions(sales)["first"].min().year == 2024
    ranking = forecaster.promotion_ranking("north", "cola")
    assert ranking["promotion"].to_list() == ["30% off", "20% off", "10% off", "none"]


def test_cuts_are_ranked_as_a_plan_of_them_is_forecast():
    ranking = shop_model().promotion_ranking("s1", "tea2")
    assert ranking["promotion"].to_list() == ["30% off", "15% off", "none"]
    for cut, forecast in zip((0.3, 0.15, 0), ranking["forecast"], strict=True):
        planned = shop_model().predict(shop.deal(0, 2, cut).filter(store="s1"))
        assert forecast == pytest.approx(planned["forecast"].item(), rel=1e-4)
    months = {week(n).replace(day=1) for n in np.flatnonzero(past_cuts()[:, 2] == 0.3).tolist()}
    assert ranking["months"][0] == pytest.approx(len(months), abs=2)


def test_text_flags_are_ranked_by_their_values(tmp_path):
    place = np.random.default_rng(0).choice(["no", "aisle", "front"], 100, p=[0.6, 0.2, 0.2])
    sales = steady(100 + 40 * (place == "aisle") + 100 * (place == "front"), display=place)
    Forecaster(period="week", horizon=4, drivers=["display"]).fit(sales).save(tmp_path / "model")
    ranking = Forecaster.load(tmp_path / "model").promotion_ranking()
    assert ranking["promotion"].to_list() == ["display front", "display aisle", "none"]
    assert ranking["lift"].to_list() == pytest.approx([1, 0.4, 0], abs=0.1)
