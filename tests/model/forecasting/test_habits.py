"""What users of scikit-learn, statsforecast and utilsforecast expect."""

import pandas as pd
import polars as pl
import pytest
from utilsforecast.evaluation import evaluate
from utilsforecast.losses import coverage, mae

from dtrs_model import BPTF, DTRS, REM, Forecaster, InputError, score
from tests.support.sales import monthly_sales

SERIES = (
    monthly_sales(18)
    .group_by("store", "product", "date")
    .agg(y=pl.sum("units"))
    .select(unique_id=pl.col("store") + pl.col("product"), ds="date", y="y")
    .sort("unique_id", "ds")
)
PAST = (SERIES["ds"].rank("dense") <= 15).to_numpy()
numbered = pl.col("unique_id").rank("dense").cast(pl.Int64)
FRAMES = {
    "polars": SERIES,
    "pandas": SERIES.to_pandas(),
    "numbers and month ends": SERIES.with_columns(
        numbered, pl.col("ds").dt.month_end()
    ).to_pandas(),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", FRAMES)
def test_a_nixtla_frame_comes_back_ready_to_join_and_score(kind, tmp_path):
    frame = FRAMES[kind]
    past, later = (
        frame.filter(rows) if kind == "polars" else frame[rows] for rows in (PAST, ~PAST)
    )
    Forecaster(horizon=3).fit(past).save(tmp_path / "model")
    forecaster = Forecaster.load(tmp_path / "model")
    forecasts = forecaster.predict(levels=[80])
    columns = ["unique_id", "ds", "forecast", "forecast-lo-80", "forecast-hi-80"]
    assert (type(forecasts), list(forecasts.columns)) == (type(frame), columns)
    join = later.join if kind == "polars" else later.merge
    joined = join(forecasts, on=["unique_id", "ds"])
    assert len(joined) == len(later)
    assert list(forecaster.predict(joined[columns[:2]])["forecast"]) == pytest.approx(
        list(joined["forecast"])
    )

    theirs = evaluate(joined, [mae, coverage], level=[80], agg_fn="mean")["forecast"]
    ours = score(joined)
    assert list(theirs) == pytest.approx([ours["mae"][0], ours["coverage_80"][0]])
    assert list(forecaster.demand().columns)[:3] == columns[:3]


@pytest.mark.slow
def test_a_backtest_has_cutoffs_and_the_forecasts_of_the_plain_names():
    rows = Forecaster(horizon=3).backtest(SERIES)
    plain = SERIES.select(store=pl.lit("all"), product="unique_id", date="ds", units="y")
    assert rows["forecast"].equals(Forecaster(horizon=3).backtest(plain)["forecast"])
    assert {"unique_id", "ds", "y", "cutoff"} < set(rows.columns)


def test_numbered_times_are_refused():
    with pytest.raises(InputError, match="ds holds numbers"):
        Forecaster().fit(pd.DataFrame({"unique_id": "a", "ds": range(30), "y": 1.0}))


@pytest.mark.parametrize("kind", [Forecaster, DTRS, BPTF, REM])
def test_parameters_make_the_model_anew(kind):
    model = kind(seed=3)
    assert repr(model) == f"{kind.__name__}(seed=3)"
    assert repr(model.set_params(seed=0, n_jobs=1)) == f"{kind.__name__}(n_jobs=1)"
    assert kind(**model.get_params()).get_params() == model.get_params()
    for wrong in ({"sead": 1}, {"seed": -1}):
        with pytest.raises(InputError, match=r"se[ae]d"):
            model.set_params(**wrong)
    assert model.get_params()["seed"] == 0


@pytest.mark.slow
def test_a_change_of_settings_drops_the_fit_and_the_horizon_follows_the_period():
    forecaster = Forecaster().fit(SERIES)
    assert len(forecaster.set_params(n_jobs=1).predict()) == 12 * SERIES["unique_id"].n_unique()
    assert forecaster.set_params(period="week").settings.horizon == 13
    with pytest.raises(InputError, match="not fitted"):
        forecaster.predict()
