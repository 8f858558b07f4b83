from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_model import DTRS, Columns, Forecaster, InputError, Search
from tests.support.sales import monthly_sales

SALES = monthly_sales(36)
CUT = pl.col("date") < date(2022, 7, 1)
PAST, FUTURE = SALES.filter(CUT), SALES.filter(~CUT)
SEARCH = Search(ranks=(1, 2), penalties=(0.1, 1))


@pytest.fixture(scope="module", params=["auto", "paper"])
def forecaster(request):
    return Forecaster(request.param, horizon=6, search=SEARCH).fit(PAST)


@pytest.mark.slow
def test_it_beats_each_offers_mean_on_seasonal_sales(forecaster):
    means = PAST.group_by("store", "product", "promotion").agg(mean=pl.mean("units"))
    rows = forecaster.predict(FUTURE).join(means, on=["store", "product", "promotion"])
    assert (rows["forecast"] - rows["units"]).abs().sum() < (
        rows["mean"] - rows["units"]
    ).abs().sum()


def test_a_plan_may_name_new_members(forecaster):
    plan = FUTURE.drop("units").head(1)
    changes = [plan.with_columns(pl.lit("new").alias(m)) for m in ("store", "product", "promotion")]
    rows = forecaster.predict(pl.concat([plan, *changes]), [80, 95])
    assert rows["cold_start"].to_list() == [False, True, True, True]
    assert rows["weight"].to_list() == [1] * 4
    ladder = rows.select("lower_95", "lower_80", "forecast", "upper_80", "upper_95").to_numpy()
    assert np.all(np.diff(ladder) >= 0)


def test_without_a_plan_it_forecasts_the_usual_offers(forecaster):
    rows = forecaster.predict()
    assert set(rows["date"]) == set(FUTURE["date"])
    assert rows["forecast"].dot(rows["weight"]) == pytest.approx(FUTURE["units"].sum(), rel=0.15)


def test_its_own_forecasts_read_back_as_a_plan_in_any_case(forecaster):
    usual = forecaster.predict()
    assert_frame_equal(forecaster.totals(usual), forecaster.totals())
    with pytest.warns(UserWarning, match="'DEAL' as 'deal'"):
        shouted = forecaster.predict(usual.with_columns(pl.col("promotion").str.to_uppercase()))
    assert_frame_equal(shouted.drop("promotion"), usual.drop("promotion"))


@pytest.mark.slow
def test_months_have_the_weeks_of_the_calendar_however_promotions_fall():
    fridays = pl.date_range(date(2021, 1, 1), date(2023, 12, 31), "1w", eager=True)
    rows = [
        ("s", f"p{product}", "none" if (product + week) % 7 else "deal", day, 6)
        for product in range(10)
        for week, day in enumerate(fridays)
    ]
    sales = pl.DataFrame(rows, ["store", "product", "promotion", "date", "units"], orient="row")
    months = [date(2024, month, 1) for month in (1, 2, 3)]
    plan = pl.DataFrame({"store": "s", "product": "p1", "promotion": "none", "date": months})
    january, february, march = Forecaster(horizon=3).fit(sales).predict(plan)["forecast"]
    assert (february / january, march / january) == pytest.approx((1, 5 / 4), abs=0.03)


def test_a_saved_forecaster_gives_every_column_again(forecaster, tmp_path):
    forecaster.save(tmp_path / "model")
    loaded = Forecaster.load(tmp_path / "model")
    for plan in (None, FUTURE.with_columns(pl.col("product").replace("001", "new"))):
        expected = forecaster.predict(plan, [50, 95])
        assert_frame_equal(loaded.predict(plan, [50, 95]), expected, check_exact=True)
    with pytest.raises(InputError, match="holds a Forecaster"):
        DTRS.load(tmp_path / "model")


@pytest.mark.slow
def test_pandas_gives_pandas_and_the_same_numbers(forecaster):
    again = Forecaster(forecaster.settings.preset, 6, search=SEARCH).fit(PAST.to_pandas())
    assert isinstance(again.predict(), pd.DataFrame)
    found = again.predict(FUTURE.to_pandas())["forecast"]
    np.testing.assert_allclose(found, forecaster.predict(FUTURE)["forecast"])


@pytest.mark.slow
def test_paper_is_dtrs_at_the_settings_with_the_least_validation_rmse():
    # Under a slighter penalty a second component fits noise, and its minimum is not unique.
    forecaster = Forecaster("paper", 6, search=replace(SEARCH, penalties=(1, 3))).fit(PAST)
    trials, best = forecaster.tuning.table(), forecaster.tuning.choice
    assert best["rmse"] == trials["rmse"].min()
    assert len(trials) == 6

    month = pl.col("date").dt.month()
    timed = SALES.with_columns(t=(pl.col("date").dt.year() - 2020) * 12 + month, season=month)
    modes = {"store": "market", "product": "category", "promotion": "promotion_group"}

    def published(origin):
        model = DTRS(best["rank"], best["penalty"], best["correlation"])
        model.fit(
            timed.filter(pl.col("t") <= origin), Columns(modes, "t", "season"), (1, origin + 6)
        )
        return model.predict(timed.filter(pl.col("t").is_between(origin + 1, origin + 6)))

    held = published(24)
    # Tuning starts each fit from the last, so it stops at a slightly different point.
    rmse = ((held["forecast"] - held["units"]) ** 2).mean() ** 0.5
    assert best["rmse"] == pytest.approx(rmse, rel=0.02)
    expected = published(30)["forecast"]
    assert (forecaster.predict(FUTURE)["forecast"] - expected).abs().sum() < 0.02 * expected.sum()
    afresh = forecaster.fit(PAST, replace(forecaster.tuning, fit=None))
    np.testing.assert_allclose(afresh.predict(FUTURE)["forecast"], expected)


@pytest.mark.filterwarnings("ignore::dtrs_model.CollapseWarning")
@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_weekly_sales_are_summed_and_an_incomplete_month_is_forecast(preset):
    weeks = pl.date_range(date(2021, 1, 3), date(2022, 6, 12), "1w", eager=True)
    sales = pl.DataFrame({"store": "s", "product": "p", "date": weeks, "units": 10})
    rows = Forecaster(preset, 2, search=SEARCH).fit(sales).predict()
    assert rows["date"].to_list() == [date(2022, 6, 1), date(2022, 7, 1)]
    assert rows["forecast"].mean() == pytest.approx(44, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_a_context_mode_tells_rows_apart(preset):
    online = PAST.with_columns(pl.col("units") * 3, channel=pl.lit("web"))
    sales = pl.concat([PAST.with_columns(channel=pl.lit("shop")), online])
    rows = Forecaster(preset, 3, context={"channel": None}, search=SEARCH).fit(sales).predict()
    totals = dict(rows.group_by("channel").agg(pl.sum("forecast")).rows())
    assert totals["web"] / totals["shop"] == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize(
    ("sales", "message"),
    [
        (PAST.drop("store"), "lacks the column"),
        (PAST.with_columns(exposure=0), "exposure of zero"),
        (PAST.with_columns(date=pl.lit("01/02/2020")), "unreadable date"),
        (pl.concat([PAST, PAST.head(1)]), "share their store"),
        (PAST.filter(pl.col("date") == date(2020, 1, 1)), "Add more history"),
    ],
)
def test_bad_sales_are_explained(sales, message):
    with pytest.raises(InputError, match=message):
        Forecaster(search=SEARCH).fit(sales)


def test_a_weekly_plan_without_exposure_is_refused(forecaster):
    plan = pl.concat([FUTURE.head(1).with_columns(date=date(2022, 7, day)) for day in (3, 10)])
    with pytest.raises(InputError, match="several dates of one month"):
        forecaster.predict(plan)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_a_query_read_in_batches_gives_the_fit_of_its_table(preset, tmp_path, monkeypatch):
    expected = Forecaster(preset, 3, search=SEARCH).fit(PAST).predict(FUTURE, [80])
    PAST.sample(fraction=1, shuffle=True, seed=0).write_parquet(tmp_path / "sales.parquet")
    monkeypatch.setattr("dtrs_model.common.tables.BATCH_ROWS", 100)
    monkeypatch.setattr("dtrs_model.forecasting.fitted.CHUNK_ROWS", 50)
    lazily = Forecaster(preset, 3, search=SEARCH).fit(pl.scan_parquet(tmp_path / "sales.parquet"))
    assert_frame_equal(lazily.predict(FUTURE, [80]), expected)


def test_offers_come_a_month_at_a_time(forecaster):
    assert_frame_equal(pl.concat(map(forecaster.offers, range(1, 7))), forecaster.offers())


def test_an_empty_plan_has_no_forecasts(forecaster):
    assert forecaster.predict(FUTURE.clear(), [80])["upper_80"].is_empty()


def test_paper_tuning_drops_a_hopeless_candidate_early():
    search = Search(ranks=(2,), penalties=(0.1, 1e6), correlations=("independence",))
    trials = Forecaster("paper", 6, search=search).tune(PAST).table()
    assert trials.select("dropped", "chosen").rows() == [(False, True), (True, False)]


@pytest.mark.slow
def test_months_may_be_pandas_periods_or_text():
    sales = monthly_sales(9).to_pandas()
    periods = sales["date"].dt.to_period("M")
    first, *others = (
        Forecaster(horizon=np.int64(2)).fit(sales.assign(date=dates)).predict()
        for dates in (sales["date"], periods, periods.astype(str))
    )
    assert all(first.equals(other) for other in others)


def test_a_column_of_mixed_types_is_named():
    sales = monthly_sales(9).to_pandas()
    with pytest.raises(InputError, match="'store' mixes types"):
        Forecaster().fit(sales.assign(store=[1, "A"] * (len(sales) // 2)))
