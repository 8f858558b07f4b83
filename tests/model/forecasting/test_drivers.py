"""Prices, drivers and holidays, on synthetic sales whose true effects are known."""

import datetime as dt

import polars as pl
import pytest
from dateutil.easter import easter
from polars.testing import assert_frame_equal

from dtrs_model import Forecaster, InputError
from tests.support.sales import dated_sales, priced_sales

T, P, DATE, PRICE = map(pl.col, ("t", "p", "date", "price"))
SALES = priced_sales(periods=170)
# The last product's price never moved.
SALES = SALES.with_columns(
    pl.when(P == 11).then(13.0).otherwise(PRICE).alias("price"),
    pl.when(P == 11).then(30 + T % 3).otherwise("units").alias("units"),
)
PAST, PLAN = SALES.filter(T < 162), SALES.filter(T >= 162, P < 11)
KEYS = ["store", "product", "date"]


def error(rows):
    return (rows["forecast"] - rows["mean"]).abs().sum() / rows["mean"].sum()


def lift(effects, driver, value=""):
    return effects.filter(pl.col("value").str.starts_with(value), driver=driver)["lift"][0]


@pytest.fixture(scope="module")
def model():
    return Forecaster(horizon=8, period="week", drivers=["display"], n_jobs=1).fit(PAST)


@pytest.mark.slow
def test_a_plan_with_prices_and_displays_is_forecast_closely(model):
    assert "trees" in model.tuning.table()["path"]
    assert error(model.predict(PLAN)) < 0.09 < 0.2 < error(model.predict(PLAN.drop("price")))
    assert lift(model.effects(), "display") == pytest.approx(0.5, abs=0.07)


def test_elasticities_are_recovered_and_a_price_that_never_moved_borrows(model):
    table = model.elasticities()
    truth = SALES.filter(P < 11).group_by(key="product").agg(truth=pl.first("elasticity"))
    rows = table.join(truth, "key")
    assert (rows["elasticity"] / rows["truth"] - 1).abs().median() < 0.1
    assert rows.select(pl.col("truth").is_between("lower_95", "upper_95").sum()).item() >= 10
    still, category = (table.filter(key=key).row(0, named=True) for key in ("p11", "c1"))
    assert (still["basis"], still["price_changes"], still["lowest_price"]) == ("borrowed", 0, 13)
    assert still["elasticity"] == pytest.approx(category["elasticity"], abs=0.01)


def test_rows_without_prices_get_the_usual_effect_and_wider_intervals(model):
    usual, planned = model.predict(PLAN[KEYS], [80]), model.predict(PLAN, [80])
    assert usual["forecast"].sum() == pytest.approx(PLAN["mean"].sum(), rel=0.08)
    widths = [(rows["upper_80"] - rows["lower_80"]).mean() for rows in (usual, planned)]
    assert widths[0] > 1.3 * widths[1]
    assert 0.72 < PLAN["units"].is_between(usual["lower_80"], usual["upper_80"]).mean() < 0.9


def test_two_price_plans_compare_in_units_and_revenue(model):
    plan = PLAN.filter(T == 162).with_columns(price=2.0 + P, display=False)
    both = model.compare(plan, plan.with_columns(PRICE * 0.8)).join(plan, KEYS)
    assert both["revenue"].to_list() == pytest.approx(both["forecast"] * both["price"])
    assert both["other_revenue"].to_list() == pytest.approx(
        0.8 * both["other_forecast"] * both["price"]
    )
    truth = (both["forecast"] * 0.8 ** both["elasticity"]).sum()
    assert both["other_forecast"].sum() == pytest.approx(truth, rel=0.07)


def test_a_price_far_from_those_seen_is_flagged_and_limited(model):
    plan = pl.concat(PLAN[:1].with_columns(price=pl.lit(each)) for each in (2.0, 0.02, 200.0))
    with pytest.warns(UserWarning, match="far outside"):
        usual, low, high = (model.predict(row).row(0, named=True) for row in plan.iter_slices(1))
    assert [row["unusual_price"] for row in (usual, low, high)] == [False, True, True]
    assert 0.1 < high["forecast"] / usual["forecast"] < 1 < low["forecast"] / usual["forecast"] < 10


@pytest.mark.slow
def test_saving_threads_row_order_and_revenue_for_price_change_nothing(model, tmp_path):
    model.save(tmp_path / "m")
    expected = model.predict(PLAN, [90])
    assert_frame_equal(
        Forecaster.load(tmp_path / "m").predict(PLAN.reverse(), [90]).reverse(), expected
    )
    threaded = Forecaster(horizon=8, period="week", drivers=["display"], n_jobs=2)
    assert_frame_equal(threaded.fit(PAST.reverse(), model.tuning).predict(PLAN, [90]), expected)
    takings = PAST.with_columns(revenue=PRICE * pl.col("units")).drop("price")
    found = threaded.fit(takings, model.tuning).predict(PLAN)["forecast"]
    assert (found / expected["forecast"] - 1).abs().mean() < 0.02


@pytest.mark.slow
def test_an_update_keeps_the_drivers(model, tmp_path):
    model.save(tmp_path / "m")
    updated = Forecaster.load(tmp_path / "m").update(SALES.filter(T < 165))
    assert error(updated.predict(PLAN.filter(T >= 165))) < 0.09


@pytest.mark.slow
def test_the_dip_after_a_deal_and_the_levels_of_a_text_are_learnt():
    hashed = pl.struct("s", "p", "t").hash()
    deal, spot = (
        hashed % 5 == 0,
        pl.lit(pl.Series([None, None, "end", "door"])).gather(hashed // 5 % 4),
    )
    mean = (
        60 * (1 + deal) * (1 - 0.25 * deal.shift(fill_value=False)) * (1 + spot.eq_missing("door"))
    )
    sales = dated_sales(mean, "week", 90).with_columns(price=4 - deal, base_price=4, spot=spot)
    model = Forecaster(horizon=6, period="week", drivers=["spot"]).fit(sales.filter(T < 84))
    assert error(model.predict(sales.filter(T >= 84))) < 0.04
    shouted = sales.filter(T >= 84).with_columns(pl.col("spot").str.to_uppercase().fill_null("no"))
    assert error(model.predict(shouted)) < 0.04
    assert lift(model.effects(), "spot", "door") == pytest.approx(1, abs=0.1)
    assert lift(model.effects(), "dip after a deal") == pytest.approx(-0.2, abs=0.04)
    with pytest.warns(UserWarning, match="spot that the sales never had, such as 'roof'"):
        model.predict(sales.filter(T == 84).with_columns(spot=pl.lit("roof")))


@pytest.mark.slow
def test_a_holiday_that_moves_is_followed_with_its_eve():
    fridays = [easter(year) - dt.timedelta(2) for year in range(2021, 2025)]
    eve = DATE.is_in([day - dt.timedelta(1) for day in fridays])
    sales = dated_sales(80 * (1 + eve) * ~DATE.is_in(fridays), periods=1190, stores=2, products=2)
    ahead = dt.date(2024, 3, 20) < DATE
    model = Forecaster(horizon=20, period="day", holidays="DE-BW").fit(sales.filter(~ahead))
    rows = model.predict(sales.filter(ahead))
    assert error(rows) < 0.06
    assert rows.filter(date=fridays[-1])["forecast"].max() < 8
    assert rows.filter(eve)["forecast"].mean() == pytest.approx(160, rel=0.12)


@pytest.mark.slow
def test_a_flag_that_is_set_only_when_something_sold_is_named():
    chance = pl.struct("s", "p", "t").hash() % 3 == 0
    sales = dated_sales(0.6 * (1 + chance), periods=120).with_columns(fair=chance)
    sales = sales.with_columns(scanned=(T % 4 == 0) & (pl.col("units") > 0))
    with pytest.warns(UserWarning, match="give away the answer") as raised:
        Forecaster(horizon=7, period="day", drivers=["fair", "scanned"]).fit(sales)
    assert ["scanned" in str(each.message) for each in raised] == [True]


@pytest.mark.slow
def test_days_are_summed_into_weeks_with_mean_prices_and_shares():
    sales = priced_sales("day", 140, stores=2, products=2)
    rows = Forecaster(horizon=2, period="week", drivers=["display"]).backtest(sales)
    weeks = sales.group_by("store", "product", DATE.dt.truncate("1w")).agg(
        pl.mean("price", "display")
    )
    assert_frame_equal(rows[weeks.columns].sort(KEYS), weeks.join(rows, KEYS, "semi").sort(KEYS))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"holidays": "DE-BWX"}, "Did you mean DE-BW"),
        ({"drivers": ["units"]}, "cannot name a driver"),
        ({"drivers": ["weather"]}, "lacks the column.*weather"),
        ({"drivers": ["display"], "preset": "paper"}, "paper preset has no drivers"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Forecaster(period="week", **options).fit(PAST)


@pytest.mark.slow
def test_odd_prices_are_named_and_do_no_harm():
    sales = priced_sales("month", 30, stores=3, products=3)
    odd = pl.when(T == 5).then(0).when(T == 9).then(100 * PRICE).when(T != 12).then(PRICE)
    with pytest.warns(UserWarning, match="9 row.* zero or less"):
        model = Forecaster(horizon=3).fit(sales.with_columns(price=odd))
    assert model.elasticities()["elasticity"][0] == pytest.approx(
        sales["elasticity"].mean(), abs=0.7
    )
    assert model.predict()["forecast"].is_finite().all()


@pytest.mark.slow
@pytest.mark.parametrize("promotions", [False, True])
def test_slow_sellers_whose_zeros_have_no_price_or_driver_are_not_overrated(promotions):
    fair = T % 9 == 0
    rows = dated_sales(0.4 * (1 + fair), periods=270, stores=2, products=20).with_columns(
        price=2.0, fair=fair, sky=pl.when(T % 2 == 0).then(pl.lit("sun")).otherwise(pl.lit("rain"))
    )
    rows = rows.with_columns(promotion=pl.lit("none")) if promotions else rows
    model = Forecaster(horizon=9, period="day", drivers=["fair", "sky"], absent="zero")
    answers = model.fit(rows.filter(T < 261, pl.col("units") > 0)).predict(rows.filter(T >= 261))
    assert answers["forecast"].sum() == pytest.approx(answers["mean"].sum(), rel=0.12)
    assert lift(model.effects(), "fair") == pytest.approx(1, abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["offer", "rate"])
def test_a_driver_may_have_the_name_of_a_part_of_the_model(name):
    flag = (T + P) % 4 == 0
    sales = dated_sales(100 * (1 + flag), "week", 30).with_columns(flag.alias(name))
    forecaster = Forecaster(horizon=1, period="week", drivers=[name]).fit(sales.filter(T < 29))
    row = sales.filter(T == 29)[:1]
    off, on = (row.with_columns(pl.lit(value).alias(name)) for value in (False, True))
    forecasts = [forecaster.predict(plan)["forecast"].item() for plan in (off, on)]
    assert forecasts == pytest.approx([100, 200], rel=0.1)
    factors = forecaster.explain(row["store"].item(), row["product"].item(), plan=on)
    assert factors.filter(part=name)["factor"].item() == pytest.approx(2, rel=0.1)
