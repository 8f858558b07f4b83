from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_model import Forecaster, InputError, score
from dtrs_model.evaluation.baselines import Baselines
from dtrs_model.panel.layout import Layout
from tests.support.sales import monthly_sales, priced_sales

SALES = monthly_sales(24)


@pytest.mark.slow
@pytest.mark.parametrize("absent", ["unobserved", "zero"])
def test_each_origin_sees_only_its_past(absent):
    sales, forecaster = SALES.sample(fraction=0.8, seed=0), Forecaster(horizon=3, absent=absent)
    rows = forecaster.backtest(sales, origins=2, step=2, levels=[80])
    assert rows["origin"].unique().sort().to_list() == [date(2021, 7, 1), date(2021, 9, 1)]
    early = rows.filter(origin=date(2021, 7, 1))
    assert set(early["date"].dt.month()) == {8, 9, 10}
    assert (early["units"] == 0).any() == (absent == "zero")
    alone = forecaster.fit(sales.filter(pl.col("date") <= date(2021, 7, 1)))
    assert_frame_equal(alone.predict(early, [80]).drop("weight"), early)


def test_too_many_origins_are_refused():
    with pytest.raises(InputError, match="do not fit into 24 months"):
        Forecaster(horizon=12).backtest(SALES, origins=2)


def test_baselines_scale_rates_by_exposure_and_fall_back():
    months = [date(2020, 1, 1), date(2020, 2, 1), date(2021, 1, 1)]
    sales = pl.DataFrame(
        {"store": "s", "product": "p", "date": months, "units": [900, 8, 20], "exposure": [4, 4, 5]}
    )
    ahead = [date(2021, 2, 1), date(2021, 3, 1), date(2022, 2, 1), date(2021, 2, 1)]
    rows = pl.DataFrame({"store": list("ssst"), "product": "p", "date": ahead, "exposure": 10})
    found = Baselines(sales, Layout.of(sales.columns, {})).added(rows)
    assert found["mean_12"].to_list() == [30] * 4
    assert found["seasonal_naive"].to_list() == [20, 30, 20, 30]


def test_scores_by_hand():
    columns = {"units": [10, 30], "forecast": [13, 26], "mean_12": 20, "cold_start": [True, False]}
    rows = pl.DataFrame(
        columns | {"lower_80": 0, "upper_80": 20, "date": date(2020, 1, 1), "category": "tea"}
    )
    scores = score(rows)
    assert scores.row(0) == pytest.approx(
        ("all", "all", "model", 2, 12.5**0.5, 3.5, 7 / 40, -1 / 40, 0.5)
    )
    assert scores.filter(key="cold")["bias"].to_list() == [0.3, 1.0]
    assert scores["key"].unique(maintain_order=True).to_list() == [
        "all",
        "2020-01",
        "tea",
        "cold",
        "warm",
    ]
    assert score(rows.to_pandas())["wape"].tolist() == scores["wape"].to_list()


@pytest.mark.slow
def test_a_tuning_that_saw_the_scored_months_is_refused():
    sales, forecaster = monthly_sales(12), Forecaster(horizon=3)
    with pytest.raises(InputError, match="up to 2020-12, past the origin 2020-09"):
        forecaster.backtest(sales, tuning=forecaster.tune(sales))


def _described_sales():
    """Weekly lines with all that could leak. They are forecast by month, which derives exposure."""
    sales = priced_sales(periods=60, stores=2, products=5).drop("mean", "elasticity", "s", "t")
    return sales.with_columns(
        promotion=pl.when("display").then(pl.lit("deal")).otherwise(pl.lit("none")),
        category=pl.when(pl.col("p") > 0).then("category"),
        brand=pl.format("b{}", pl.col("p") % 3),
    )


@pytest.mark.slow
@pytest.mark.parametrize("planned", [True, False])
def test_later_sales_change_no_forecast(planned):
    sales, origin = _described_sales(), date(2021, 11, 1)
    past, later = (sales.filter((pl.col("date") >= date(2021, 12, 1)) == it) for it in (0, 1))
    changed = later.with_columns(units=pl.col("units").reverse() * 7)
    if not planned:
        # Deals become the commonest promotion, p0 gets a category, p4 goes, and a product comes.
        changed = changed.with_columns(
            pl.col("price") / 2, promotion=pl.lit("deal"), category=pl.lit("c1"), display=True
        ).with_columns(brand=pl.when(p=1).then(pl.lit("b0")).otherwise("brand"))
        launches = [changed.with_columns(product=pl.format(f"{n}-{{}}", "p")) for n in range(4)]
        changed = pl.concat([changed.remove(p=4), *launches])

    forecaster = Forecaster(horizon=2, drivers=["display"], attributes=["brand"], n_jobs=1)
    first, second = (
        forecaster.backtest(pl.concat([past, each]), [origin], levels=[80], planned=planned)
        for each in (later, changed)
    )
    assert not first["units"].equals(second["units"])
    known = second.filter(forecast_kind="known items")
    assert set(score(first)["method"]) == {"model", "mean_12", "mean_3", "seasonal_naive"}
    outcomes = "^(units|paid_price)$"
    assert_frame_equal(first.drop(outcomes), known.drop(outcomes), check_exact=True)
    if not planned:
        demand = forecaster.fit(past).demand(levels=[80])
        assert_frame_equal(first.select(figures := ["forecast", "upper_80"]), demand[figures])
        assert second.filter(abc="new")["forecast"].to_list() == [0] * 80
        assert second.filter(product="p4")["units"].to_list() == [0] * 4
        assert (
            second["units"].sum()
            == changed.filter(pl.col("date") < date(2022, 2, 1))["units"].sum()
        )


@pytest.mark.slow
def test_without_the_plan_the_baselines_and_classes_rest_on_each_items_past():
    months = pl.date_range(date(2020, 1, 1), date(2021, 4, 1), "1mo", eager=True)
    units = {
        "large": [*range(100, 1500, 100), 1, 1],
        "gaps": [0, 0, 0, 600, 0, 0, 0, 0, 0, 0, 0, 0, 0, 900, 1, 1],
        "young": [0] * 12 + [10, 30, 9000, 9000],
    }
    sales = pl.concat(
        pl.DataFrame({"store": "s", "product": name, "date": months, "units": sold})
        for name, sold in units.items()
    ).remove(units=0)
    rows = Forecaster(horizon=2).backtest(sales, planned=False, levels=[80], quantiles=[0.1, 0.9])
    assert rows["horizon"].to_list() == [1, 1, 1, 2, 2, 2]
    assert rows["q90"].to_list() == rows["upper_80"].to_list()
    assert rows.select("product", "mean_12", "mean_3", "seasonal_naive", "abc").rows()[3:] == [
        ("gaps", 1500 / 11, 300, 600, "B"),
        ("large", 850, 1300, 400, "A"),
        ("young", 20, 20, 20, "C"),
    ]


def test_origins_that_have_no_sales_after_them_are_refused():
    with pytest.raises(InputError, match=r"\['2021-12'\] do not fit into sales from 2020-01"):
        Forecaster(horizon=3).backtest(SALES, [date(2021, 6, 1), date(2021, 12, 31)])
    with pytest.raises(InputError, match="origins is 0"):
        Forecaster(horizon=3).backtest(SALES, 0)


def test_a_step_of_zero_is_refused():
    with pytest.raises(InputError, match="step is 0"):
        Forecaster(horizon=3).backtest(SALES, 2, step=0)


@pytest.mark.slow
@pytest.mark.parametrize("planned", [True, False])
def test_periods_that_are_missing_from_the_sales_are_passed_over(planned):
    sales = SALES.remove(pl.col("date").is_between(date(2021, 9, 1), date(2021, 10, 1)))
    rows = Forecaster(horizon=2).backtest(sales, planned=planned)
    assert rows["horizon"].unique().sort().to_list() == [3, 4]
    assert score(rows)["bias"][0] == pytest.approx(0, abs=0.2)
