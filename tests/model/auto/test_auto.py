"""What the auto preset must recover from synthetic sales whose true means are known."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from dtrs_model import Forecaster
from dtrs_model.auto.fitting import SUBMODELS, fit_model
from dtrs_model.auto.model import WARM
from dtrs_model.auto.parts.dynamic_fits import DynamicFitter
from dtrs_model.auto.settings import AutoSettings
from dtrs_model.common.workers import Runtime
from dtrs_model.forecasting.training import TrainingData
from dtrs_model.panel.history import Rows
from dtrs_model.panel.sales import read_sales
from tests.support.forecasters import forecaster_with
from tests.support.sales import monthly_sales

T, S, P = pl.col("t"), pl.col("s"), pl.col("p")


def simulate(mean, months=48, stores=8, products=12, **columns):
    """Return Poisson sales around `mean`, an expression in t, s and p, for all cells."""
    grid = pl.DataFrame(
        dict(zip("spt", np.indices((stores, products, months)).reshape(3, -1), strict=True))
    )
    ids = {
        "store": S.cast(pl.String),
        "product": P.cast(pl.String),
        "category": (P % 2).cast(pl.String),
    }
    rows = grid.with_columns(**ids, **columns, date=pl.date(2020 + T // 12, T % 12 + 1, 1))
    rows = rows.with_columns(mean=mean).filter(pl.col("mean") > 0)
    return rows.with_columns(units=np.random.default_rng(0).poisson(rows["mean"].to_numpy()))


def forecast(sales, horizon=12, auto_settings=AutoSettings()):
    future = T.max() - horizon < T
    model = forecaster_with(auto_settings, horizon=horizon).fit(sales.filter(~future))
    return model.predict(sales.filter(future), [95])


def error(rows):
    return (rows["forecast"] - rows["mean"]).abs().sum() / rows["mean"].sum()


@pytest.mark.slow
def test_products_keep_their_own_seasons():
    assert (
        error(forecast(simulate(50 * (1 + S) * (0.5 * (np.pi * (T + P) / 6).cos()).exp()))) < 0.04
    )


@pytest.mark.slow
def test_a_store_sells_more_in_months_with_five_of_its_delivery_days():
    days = pl.date_ranges(pl.col("date"), pl.col("date").dt.month_end())
    counts = [days.list.eval(pl.element().dt.weekday() == day).list.sum() for day in range(1, 6)]
    assert error(forecast(simulate(100 * pl.concat_list(counts).list.get(S % 5)))) < 0.03


@pytest.mark.slow
def test_a_trend_continues_but_does_not_run_away():
    sales = simulate(200 * 1.015**T)
    assert error(forecast(sales)) < 0.04
    far = sales.head(1).with_columns(date=date(2060, 1, 1))
    assert Forecaster().fit(sales).predict(far)["forecast"][0] < 3 * sales["mean"].max()


@pytest.mark.slow
def test_a_series_that_changed_level_is_forecast_at_the_new_one():
    moved = (S == 0) & (P == 0)
    assert error(forecast(simulate(100 + 200 * (moved & (T > 28)))).filter(moved)) < 0.15


@pytest.mark.slow
def test_forecasts_are_means_of_skewed_sales():
    noise = np.random.default_rng(1).lognormal(-0.18, 0.6, 8 * 12 * 48)
    assert forecast(simulate(100 * pl.lit(noise)))["forecast"].mean() == pytest.approx(
        100, rel=0.05
    )


@pytest.mark.slow
def test_exposure_and_each_products_lift_are_separated():
    random, count = np.random.default_rng(1), 8 * 12 * 48
    deal, weeks = pl.lit(random.random(count) < 0.3), pl.lit(random.integers(1, 6, count))
    promotion = pl.when(deal).then(pl.lit("deal")).otherwise(pl.lit("none"))
    assert (
        error(
            forecast(simulate(20 * weeks * (1 + deal * P / 4), promotion=promotion, exposure=weeks))
        )
        < 0.04
    )


@pytest.mark.slow
def test_a_young_product_is_expected_to_grow_like_earlier_launches():
    age = T - 3 * (P - 8).clip(0)
    curve = pl.when(P <= 8).then(1).otherwise(((age + 1) / 4).clip(0, 1))
    assert error(forecast(simulate(200 * curve, 43, products=21), 6).filter(P == 20)) < 0.15


def test_every_submodel_knows_the_sizes_in_one_store_though_a_product_ended_long_ago(monkeypatch):
    # The factors see only the last five years, and so not product 0.
    past = read_sales(simulate(20 * 2**P * ((P > 0) | (T < 6)), 72, stores=1, products=5), {})
    history = TrainingData(past, Forecaster().settings, Runtime()).sample
    effect = DynamicFitter.effect
    ratios = []

    def recorded(fitter, expected, static):
        # Products 2 and 4 share a category.
        ratios.append(np.exp(static[-1] - static[-3]))
        return effect(fitter, expected, static)

    monkeypatch.setattr(DynamicFitter, "effect", recorded)
    fit_model(history, past.layout, AutoSettings())
    assert ratios == pytest.approx([4, 4, 4], rel=0.1)


@pytest.mark.slow
def test_the_factors_forecast_a_new_pairing_from_like_stores():
    taste = (S % 2 * 2 - 1) * (P // 2 % 2 * 2 - 1)
    sales = simulate(100 * (0.6 * taste).exp(), 24, stores=20, products=20)
    unsold = (7 * S + P) % 11 == 0
    past = read_sales(sales.filter(~unsold, T < 23), {})
    data = TrainingData(past, Forecaster().settings, Runtime())
    history, modes = data.sample, data.coded.modes
    rows = sales.filter(unsold, T == 23)
    by_submodel, _ = fit_model(history, past.layout, AutoSettings()).model.forecasts(
        Rows.encode(rows, modes, past.calendar)
    )
    errors = {
        path: error(rows.with_columns(forecast=by_submodel[:, n]))
        for n, path in enumerate(list(SUBMODELS)[:3])
    }
    assert errors["factors"] < errors["plain"] / 4


@pytest.mark.slow
def test_new_products_and_stores_follow_their_subgroups():
    sales = simulate(30 * (1 + 3 * (P % 2)) * (1 + S % 2), 36, market=(S % 2).cast(pl.String))
    new = (P >= 10) | (S >= 6)
    rows = forecast(sales.filter(~new | (T >= 24)))
    assert rows["cold_start"].equals(rows.select(new).to_series())
    for part in ((P >= 10) & (S < 6), (P < 10) & (S >= 6), (P >= 10) & (S >= 6)):
        assert error(rows.filter(part)) < 0.05


@pytest.mark.slow
def test_intervals_are_narrow_for_small_sellers_and_wide_for_new_products():
    sales = simulate(2 * 1.6**P, 36)
    rows = forecast(sales.filter((P != 5) | (T >= 24))).with_columns(
        width=pl.col("upper_95") - pl.col("lower_95")
    )
    small, new, next_up, large = (rows.filter(p == P)["width"].mean() for p in (0, 5, 6, 11))
    assert small < 8 < 50 < large
    assert new > 3 * next_up
    assert rows["units"].is_between(rows["lower_95"], rows["upper_95"]).mean() == pytest.approx(
        0.95, abs=0.03
    )


@pytest.mark.slow
def test_six_months_are_enough():
    assert error(forecast(simulate(30 * (1 + S) * (1 + P), 9), 3)) < 0.04


@pytest.mark.slow
def test_a_month_of_net_returns_counts_as_no_demand():
    sales, first = monthly_sales(12), pl.int_range(pl.len()) == 7
    tuning = Forecaster(horizon=3).tune(sales)
    a, b = (
        Forecaster(horizon=3).fit(
            sales.with_columns(units=pl.when(first).then(n).otherwise("units")), tuning
        )
        for n in (-500, 0)
    )
    assert_frame_equal(a.predict(sales), b.predict(sales))


@pytest.mark.slow
def test_neither_threads_nor_row_order_change_a_bit():
    sales = monthly_sales(18)
    one = Forecaster(horizon=3, n_jobs=1).fit(sales).predict(levels=[80])
    two = Forecaster(horizon=3, n_jobs=2).fit(sales.reverse()).predict(levels=[80])
    assert_frame_equal(one, two, check_exact=True)


@pytest.mark.slow
def test_the_unit_of_sales_does_not_matter():
    sales = monthly_sales(18)
    plain, scaled = (
        Forecaster(horizon=3).fit(sales.with_columns(pl.col("units") * n)).predict(levels=[80])
        for n in (1, 1000)
    )
    columns = ["forecast", "lower_80", "upper_80"]
    np.testing.assert_allclose(scaled[columns] / 1000, plain[columns], rtol=0.02)


KEYS = st.tuples(
    st.sampled_from("ab"), st.sampled_from("pqr"), st.sampled_from("xy"), st.integers(0, 30)
)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:The (last month with|sales have)")
@settings(max_examples=40)
@given(
    st.dictionaries(
        KEYS, st.sampled_from([0, 0, 1, 3, -2, 1e-3, 1e7]), min_size=2, max_size=40
    ).filter(lambda rows: len({key[3] for key in rows}) > 1),
    st.sampled_from(["unobserved", "zero"]),
)
def test_any_small_panel_gives_finite_ordered_forecasts(rows, absent):
    lines = [
        (*key[:3], date(2020 + key[3] // 12, key[3] % 12 + 1, 1), float(n))
        for key, n in rows.items()
    ]
    sales = pl.DataFrame(lines, ["store", "product", "promotion", "date", "units"], orient="row")
    model = Forecaster(horizon=3, absent=absent).fit(sales)
    for plan in (
        None,
        sales.with_columns(pl.col("product").replace("p", "new"), date=date(2023, 1, 1)),
    ):
        predicted = model.predict(plan, [50, 95])
        ladder = predicted.select(
            pl.lit(0), "lower_95", "lower_50", "forecast", "upper_50", "upper_95"
        ).to_numpy()
        assert len(predicted)
        assert np.isfinite(ladder).all()
        assert np.all(np.diff(ladder) >= 0)
        assert predicted["weight"].is_between(0, 1).all()


@pytest.mark.slow
def test_blocks_of_series_change_nothing():
    sales = monthly_sales(18)
    whole = Forecaster(horizon=3).fit(sales).predict(levels=[80])
    in_blocks = forecaster_with(AutoSettings().changed("dynamics.block_points", 25), horizon=3)
    assert_frame_equal(in_blocks.fit(sales).predict(levels=[80]), whole)


@pytest.mark.slow
def test_tuning_on_a_sample_of_products_still_calibrates():
    sampling = AutoSettings().changed("validation.history_rows", 4000)
    sales = simulate(20 * (1 + S) * (1 + P % 5), 36, products=60)
    # 14 products hold 4,000 rows, and the three origins forecast 6, 6 and 3 months of them. Each
    # error is kept with its mirror image.
    assert (
        np.sum(forecaster_with(sampling, horizon=6).tune(sales).errors.kind == WARM)
        == 2 * 14 * 8 * 15
    )
    rows = forecast(sales, 6, sampling)
    covered = rows["units"].is_between(rows["lower_95"], rows["upper_95"]).mean()
    assert covered == pytest.approx(0.95, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("products", [126, 127, 130])
def test_codes_at_the_edge_of_their_type(products):
    sales = simulate(50 + P, 9, stores=2, products=products + 1)
    rows = forecast(sales.filter((products > P) | (T == 8)), 2)
    assert rows["cold_start"].sum() == 2
    assert error(rows) < 0.08


def test_a_fitted_part_can_be_left_out_of_a_forecast():
    sales = monthly_sales(24)
    forecaster = Forecaster(horizon=3).fit(sales)
    plan = pl.concat([usual := forecaster.offers(1), usual.with_columns(product=pl.lit("new"))])
    auto, rows = forecaster.fitted.model, forecaster.fitted.encode(plan)
    forecasts = forecaster.predict(plan)["forecast"].to_numpy()
    parts = [part.ratio(rows) for part in auto.model.parts if part.name == "offer"]
    without = auto.model.forecasts(rows, ["offer"])[0] @ auto.shares
    assert without * parts[0] == pytest.approx(forecasts)
    deal = (plan["promotion"] == "deal").to_numpy()
    assert parts[0][deal].mean() / parts[0][~deal].mean() == pytest.approx(2, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("deepest", [0.2, 0.5])
def test_half_price_on_a_best_seller_sells_as_its_own_elasticity_says(deepest):
    random, count = np.random.default_rng(2), 12 * 60
    cuts = pl.lit((random.random(count) < 0.2) * random.uniform(0.1, 0.2, count))
    is_best = P == 0
    cut = pl.when(is_best & (T == 59)).then(0.5).when(is_best & (T == 30)).then(deepest)
    paid = 1 - cut.otherwise(cuts)
    mean = pl.when(is_best).then(2000 * (pl.col("price") / 3) ** -4)
    sales = simulate(mean.otherwise(100 * (pl.col("price") / 3) ** -2), 60, 1, price=3 * paid)
    assert error(forecast(sales, 1).filter(is_best)) < 0.2


@pytest.mark.slow
def test_quantiles_do_not_expect_the_luck_of_the_validation_periods_again():
    # Every fold is too high, since all stores' sales fell at the end.
    spell = 1 - 0.08 * (T >= 33)
    sales = simulate(2000 * spell, 37, stores=3, products=2)
    model = Forecaster(horizon=4).fit(sales)
    rows = model.predict(quantiles=[0.5])
    assert (rows["q50"] / rows["forecast"]).mean() == pytest.approx(1, abs=0.01)


def test_the_best_sellers_of_a_single_store_revert_toward_their_peers():
    products, months = 600, 30
    random = np.random.default_rng(0)
    # All products are alike, but for spells of good and bad luck.
    luck = random.normal(size=(products, months))
    for month in range(1, months):
        luck[:, month] = 0.93 * luck[:, month - 1] + np.sqrt(1 - 0.93**2) * luck[:, month]
    sales = simulate(pl.col("rate"), months, 1, products, rate=np.exp(luck).ravel() / 2)
    history = sales.filter(T < 18)
    best_sellers = history.group_by("product").agg(own=pl.mean("units")).top_k(60, by="own")
    later = sales.filter(T >= 24).join(best_sellers, "product")
    rows = Forecaster(horizon=12).fit(history).predict(later.drop("units"))
    forecast, own_mean, truth = rows.select("forecast", "own", "mean").sum().row(0)
    assert abs(forecast - truth) < (own_mean - truth) / 2


def test_smooth_products_of_a_single_store_keep_their_very_different_sizes():
    noise = np.random.default_rng(1).lognormal(0, 0.05, 40 * 36)
    sales = simulate(100 * 1.2**P * pl.col("noise"), 36, 1, 40, noise=noise)
    rows = Forecaster(horizon=12).fit(sales.filter(T < 24)).predict(sales.filter(T == 35))
    truth = rows["mean"] / rows["noise"]
    assert (rows["forecast"] / truth - 1).abs().mean() < 0.03
