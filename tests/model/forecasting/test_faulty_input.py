"""Slips in the sales, and requests that would give a wrong number in silence."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from dtrs_model import DataWarning, Forecaster, InputError
from dtrs_model.panel import blocks
from dtrs_model.panel.strays import stray_dates
from tests.support.sales import dated_sales

T, P, S = pl.col("t"), pl.col("p"), pl.col("s")
ITEM = {"store": "s0", "product": "p1"}
ON_DEAL = (T + P) % 4 == 0
LAST_WEEK = (T == 39) & (P == 1) & (S == 0)


def weekly(mean=80):
    return dated_sales(pl.lit(1) * mean, "week", 40)


def fit(sales, adjustments=None, **options):
    return Forecaster(period="week", horizon=2, **options).fit(sales, adjustments=adjustments)


def units_of(forecaster):
    return forecaster.demand().filter(**ITEM)["forecast"].mean()


def with_slip(sales, name, value):
    return sales.with_columns(pl.when(LAST_WEEK).then(value).otherwise(name).alias(name))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("slip", "reason"), [(1600, "spike"), (160160, "spike"), (-900, "returns")]
)
def test_a_mistyped_figure_or_a_large_return_on_a_deal_is_left_out(slip, reason):
    promotion = pl.when(ON_DEAL).then(pl.lit("deal")).otherwise(pl.lit("none"))
    sales = weekly(80 + 80 * ON_DEAL).with_columns(promotion=promotion)
    found = fit(with_slip(sales, "units", slip))
    plan = pl.DataFrame(ITEM | {"promotion": ["none", "deal"], "date": date(2021, 10, 11)})
    rows = found.predict(plan, [95])
    assert rows["forecast"].to_list() == pytest.approx([80, 160], rel=0.05)
    assert rows["upper_95"].to_list() == pytest.approx([98, 186], rel=0.1)
    assert found.set_aside()["reason", "units", "lost_sales"].rows() == [(reason, slip, 0)]


@pytest.mark.slow
def test_a_deep_cut_that_all_stores_share_is_no_slip():
    cut = (T == 30) & (P == 1)
    promotion = pl.when(cut).then(pl.lit("deal")).otherwise(pl.lit("none"))
    assert fit(weekly(80 + 1500 * cut).with_columns(promotion=promotion)).set_aside().is_empty()


@pytest.mark.slow
@pytest.mark.parametrize("slip", [0.25, 0.9, 25.0])
def test_a_mistyped_base_price_is_left_out(slip):
    sales = weekly(80 + 60 * ON_DEAL).with_columns(price=2.5 - 0.5 * ON_DEAL, base_price=2.5)
    found = fit(with_slip(sales, "base_price", slip)).demand().filter(**ITEM)
    assert found["forecast"].mean() == pytest.approx(95, rel=0.1)
    assert found["revenue"].mean() == pytest.approx(220, rel=0.1)


@pytest.mark.slow
def test_a_mistyped_price_does_not_cost_its_sound_base_price():
    sales = weekly(80 + 60 * ON_DEAL).with_columns(price=2.5 - 0.5 * ON_DEAL, base_price=2.5)
    last_week = (pl.col("date") == pl.col("date").max()) & (pl.col("product") == ITEM["product"])
    sales = sales.with_columns(price=pl.when(last_week).then(7.0).otherwise("price"))
    found = fit(sales).demand().filter(**ITEM)
    assert (found["revenue"] / found["forecast"]).max() < 2.6


@pytest.mark.slow
def test_stock_that_is_always_zero_beside_sales_does_not_raise_them():
    with pytest.warns(DataWarning, match="in_stock is 0 on every row"):
        assert units_of(fit(weekly().with_columns(in_stock=0))) == pytest.approx(80, rel=0.05)
    sales = weekly(40 + 40 * P).with_columns(in_stock=P != 1)
    assert units_of(fit(sales)) == pytest.approx(80, rel=0.05)


@pytest.mark.slow
def test_a_block_that_is_ignored_whole_is_not_scaled_up(monkeypatch):
    monkeypatch.setattr(blocks, "LARGE_ROWS", 300)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 240)
    forecaster = fit(weekly(), pl.DataFrame({"action": "ignore", "product": ["p0", "p1"]}))
    assert forecaster.fitted.model.blocks.block.tolist() == [0, 0, 1, 1]
    assert units_of(forecaster) == pytest.approx(80, rel=0.05)


@pytest.mark.slow
def test_an_update_that_divides_the_panel_learns_from_its_errors(monkeypatch):
    forecaster = fit(weekly().filter(T < 38))
    before = len(forecaster.fitted.model.errors)
    monkeypatch.setattr(blocks, "LARGE_ROWS", 300)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 240)
    model = forecaster.update(weekly()).fitted.model
    assert len(model.blocks) == 2
    assert len(model.errors) > before


@pytest.mark.slow
def test_an_update_takes_a_moving_window_but_not_the_new_periods_alone():
    forecaster = fit(weekly().filter(T < 36))
    with pytest.raises(InputError, match="would forget the history"):
        forecaster.update(weekly().filter(T >= 30))
    assert units_of(forecaster.update(weekly().filter(T >= 4))) == pytest.approx(80, rel=0.05)
    with pytest.warns(DataWarning, match="3 planned row.* that the model was trained on"):
        forecaster.predict(weekly().head(3))


@pytest.mark.slow
def test_a_stray_date_is_left_out_and_the_unfinished_month_before_it_too():
    sales = dated_sales(pl.lit(10), periods=200).select("store", "product", "date", "units")
    stray = sales.head(1).with_columns(date=date(2021, 10, 31))
    with pytest.warns(DataWarning, match="end on 2021-07-22, but for 1 stray line.* 2021-10-31"):
        found = Forecaster(horizon=2).fit(pl.concat([sales, stray])).demand()
    assert found.equals(Forecaster(horizon=2).fit(sales).demand())


@pytest.mark.parametrize(
    ("step", "lines", "period", "strays"),
    [
        (7, [40] * 20 + [2], "week", 1),
        (7, [40] * 20 + [2], "month", 0),
        (7, [4] * 20 + [0, 0, 0, 1, 0, 1], "month", 2),
        (7, [40] * 20 + [0, 0, 0, 38], "week", 0),
        (7, [40] * 20 + [15], "week", 0),
        (1, ([90] * 6 + [5]) * 4, "day", 0),
    ],
    ids=["thin", "within a period", "after a gap", "reopened", "a quiet week", "a quiet Sunday"],
)
def test_which_last_dates_are_strays(step, lines, period, strays):
    days = [date(2022, 1, 3) + timedelta(step * n) for n in range(len(lines))]
    table = pl.DataFrame({"date": days, "lines": lines}).filter(pl.col("lines") > 0)
    assert stray_dates(table, period) == table["date"].to_list()[len(table) - strays :]


def test_a_driver_cannot_take_the_name_of_one_of_the_models_own_terms():
    with pytest.raises(InputError, match="'price cut' cannot name a driver"):
        Forecaster(drivers=["price cut"])


@pytest.mark.slow
def test_a_plan_does_not_make_slow_sellers_sell_in_every_period():
    sales = dated_sales(pl.lit(0.3), "week", 60, products=15).filter(pl.col("units") > 0)
    forecaster = fit(sales.with_columns(price=4.0))
    usual = forecaster.demand()
    plan = usual.select("store", "product", "date", price=4.0)
    assert forecaster.demand(plan)["forecast"].sum() == pytest.approx(usual["forecast"].sum(), 0.02)
    launch = forecaster.demand(plan.head(1).with_columns(product=pl.lit("new")))
    assert launch.filter(product="new")["forecast"].item() == pytest.approx(0.3, rel=0.4)
    sure = forecaster.demand(plan.with_columns(weight=1.0))
    assert sure["forecast"].to_list() == pytest.approx(forecaster.predict(plan)["forecast"])


@pytest.mark.slow
@pytest.mark.parametrize("period", ["month", "week"])
@pytest.mark.parametrize("money", [["price"], ["revenue"], ["shelf", "revenue"]])
def test_a_unit_earns_what_units_have_earned(period, money):
    on_deal = T % 7 == 4
    sales = dated_sales(10 + 50 * on_deal, periods=301, stores=1, products=2)
    sales = sales.with_columns(price=5 - 2 * on_deal.cast(float), shelf=5.0)
    sales = sales.with_columns(revenue=pl.col("units") * pl.col("price"))
    given = sales.select("store", "product", "date", "units", *money)
    demand = (
        Forecaster(horizon=2, period=period)
        .fit(given.rename({"shelf": "price"}, strict=False))
        .demand()
    )
    earned = np.divide(*sales.select(pl.sum("revenue", "units")).row(0))
    assert demand["revenue"].sum() / demand["forecast"].sum() == pytest.approx(earned, rel=0.02)


def test_a_context_mode_may_be_named_group():
    sales = dated_sales(pl.lit(20.0), "week", 30).with_columns(group=pl.lit("trade"))
    rows = Forecaster(period="week", horizon=1, context={"group": None}).fit(sales).predict()
    assert rows["group"].to_list() == ["trade"] * 12
