from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_model import Forecaster, InputError, score
from dtrs_model.evaluation.baselines import Baselines
from dtrs_model.panel.layout import Layout
from tests.support.sales import monthly_sales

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
