from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from scipy.stats import ttest_1samp

from benchmarks.false_alarms import SHOCKS, alarm_rate, row_by_row_rate, synthetic_trials
from dtrs_model import DataWarning, Forecaster, InputError, score
from tests.support.sales import monthly_sales

JANUARY, FEBRUARY, MARCH = (date(2024, month, 1) for month in (1, 2, 3))
# The tea of the north ran two offers in February.
ROWS = pl.DataFrame(
    {
        "store": ["north", "north", "north", "south", "south"],
        "product": "007",
        "promotion": ["deal", "none", "none", "none", "none"],
        "date": [FEBRUARY, FEBRUARY, MARCH, FEBRUARY, MARCH],
        "units": [6, 4, 20, 30, 40],
        "forecast": [9, 3, 20, 26, 50],
        "lower_80": 5,
        "upper_80": 35,
        "origin": JANUARY,
    }
)
YOURS = pl.DataFrame(
    {
        "store": ["north", "north", "south", "south"],
        "product": "007",
        "date": [FEBRUARY, MARCH] * 2,
        "origin": JANUARY,
        "forecast": [15, 10, 35, 40],
    }
)


def overall(scores, *names):
    return scores.filter(grouping="all").select("method", *names).rows()


def test_own_forecasts_are_set_against_whole_items():
    scores = score(ROWS, by=["horizon", "store"], against=YOURS)
    assert overall(scores, "rows", "wape", "bias", "coverage_80", "gain", "p_value") == [
        ("model", 4, 0.16, 0.08, 0.6, None, None),
        ("yours", 4, 0.2, 0.0, None, 0.04, None),
    ]
    assert scores.filter(method="yours").select("key", "mae").rows()[1:] == [
        ("1", 5),
        ("2", 5),
        ("north", 7.5),
        ("south", 2.5),
    ]
    with pytest.raises(InputError, match="several values of promotion"):
        score(ROWS, by="promotion", against=YOURS)


def test_forecasts_without_an_origin_were_made_one_period_ahead():
    left_out = "2 rows are compared. Left out: 2 of the backtest's .* and 2 of yours"
    with pytest.warns(DataWarning, match=left_out):
        scores = score(ROWS, against=YOURS.drop("origin"))
    assert overall(scores, "mae") == [("model", 3), ("yours", 5)]


@pytest.mark.parametrize("unique_id", ["{store}/{product}", "{product}_{store}", "{store} - 7"])
def test_one_id_may_name_a_store_and_a_product(unique_id):
    theirs = YOURS.select(
        unique_id=pl.Series(unique_id.format(**row) for row in YOURS.iter_rows(named=True)),
        ds=pl.col("date").dt.month_end().cast(pl.Datetime),
        cutoff=pl.lit("2024-01-31"),
        ETS="forecast",
        model=pl.lit(25),
    ).with_columns(**{"ETS-lo-80": 0, "ETS-hi-80": 25})
    scores = score(ROWS, against=theirs.to_pandas())
    assert overall(scores, "mae", "coverage_80")[1:] == [("ETS", 5, 0.5), ("your model", 10, None)]


@pytest.mark.parametrize(
    ("theirs", "message"),
    [
        (pl.concat([YOURS, YOURS[0]]), "2 of your forecasts share their store, product, date"),
        (YOURS.with_columns(product=pl.lit("tea")), "None of your forecasts matches"),
        (YOURS.clear(), "have no rows"),
        (YOURS.drop("store"), "name the store too"),
        (YOURS.drop("forecast"), "a forecast in numbers"),
        (YOURS.with_columns(date=pl.Series([FEBRUARY, FEBRUARY + timedelta(7)] * 2)), "by month"),
    ],
)
def test_forecasts_that_cannot_be_compared_are_refused(theirs, message):
    with pytest.raises(InputError, match=message):
        score(ROWS, against=theirs)


@pytest.mark.parametrize("unknown", [None, np.nan])
def test_a_row_whose_sales_are_unknown_is_not_scored(unknown):
    rows = ROWS.with_columns(units=pl.Series([6.0, 4.0, 20.0, 30.0, unknown]))
    scores = score(rows, against=YOURS)
    assert overall(scores, "rows", "wape") == [("model", 3, 6 / 60), ("yours", 3, 20 / 60)]


def one_item(days, **figures):
    return pl.DataFrame({"store": "north", "product": "tea", "date": days, **figures})


def test_forecasts_of_months_are_not_set_against_weeks():
    weeks = pl.date_range(JANUARY, date(2024, 3, 25), "1w", eager=True)
    monthly = one_item([JANUARY, FEBRUARY, MARCH], forecast=43)
    with pytest.raises(InputError, match="Set the period to month"):
        score(one_item(weeks, units=10, forecast=11), against=monthly)


def test_forecasts_that_may_each_cover_several_periods_are_pointed_out():
    days = pl.date_range(JANUARY, FEBRUARY, eager=True)
    weekly = one_item(days[::7], forecast=70)
    with pytest.warns(DataWarning) as raised:
        score(one_item(days, units=10, forecast=11), against=weekly)
    assert "at least 7 days apart" in str(raised[0].message)


def test_other_sales_beside_own_forecasts_are_pointed_out():
    with pytest.warns(DataWarning, match="In 1 of 4 rows your forecasts come with other sales"):
        score(ROWS, against=YOURS.with_columns(units=pl.Series([10, 20, 30, 41])))


def test_a_column_of_own_forecasts_is_scored_or_named():
    rows = ROWS.with_columns(mine=pl.Series([6, 4, 20, 24, None]))
    assert overall(score(rows), "rows", "wape") == [("model", 5, 0.18), ("mine", 4, 0.1)]
    assert overall(score(rows.rename({"mine": "model"}))) == [("model",), ("your model",)]
    with pytest.warns(DataWarning, match="mine stand before forecast, and are not scored"):
        score(rows.select("units", "mine", "forecast"))
    with pytest.raises(InputError, match=r"no \['region'\] to score by"):
        score(rows, by=["region"])


def test_the_gain_of_one_series_is_a_t_test_over_its_origins():
    random = np.random.default_rng(0)
    weeks = np.datetime64("2024-01-03") + 7 * np.arange(61)
    errors = random.normal(size=(2, 60)) * [[1], [1.5]]
    rows = pl.DataFrame({"date": weeks[1:], "origin": weeks[:-1:12].repeat(12), "units": 10})
    rows = rows.with_columns(forecast=10 + errors[0], mine=10 + errors[1])
    scores = score(rows, by=["horizon"])
    assert scores["key"].to_list()[2::2] == [str(ahead) for ahead in range(1, 13)]

    test = ttest_1samp(np.diff(np.abs(errors), axis=0).reshape(5, 12).mean(axis=1) / 10, 0)
    found = scores.select("gain_lower_95", "gain_upper_95", "p_value").row(1)
    assert found == pytest.approx((*test.confidence_interval(), test.pvalue))


@pytest.mark.slow
@pytest.mark.parametrize("shared_by", ["a period", "an origin", "a product"])
def test_errors_that_go_together_raise_few_false_alarms(shared_by):
    equal, worse = (synthetic_trials(200, 4, SHOCKS[shared_by], each) for each in (1, 3))
    assert row_by_row_rate(equal) > 0.2
    assert alarm_rate(equal) < 0.08
    assert alarm_rate(worse) > 0.8


@pytest.mark.slow
def test_a_backtest_under_nixtlas_names_is_scored_as_under_ours():
    sales = monthly_sales(20, stores=1).select("store", "product", "date", "units")
    series = sales.select(unique_id="product", ds=pl.col("date").dt.month_end(), y="units")
    ours, theirs = (
        Forecaster(horizon=2, n_jobs=1).backtest(table, 2, planned=False)
        for table in (sales, series.to_pandas())
    )
    assert list(theirs)[:4] == ["unique_id", "ds", "y", "forecast"]
    assert {"abc", "horizon"}.isdisjoint(theirs)
    expected = score(ours, by=["horizon", "abc"])
    assert score(theirs, by=["horizon", "abc"])["wape"].tolist() == pytest.approx(expected["wape"])
