"""What a user of statsforecast or mlforecast would run: read the sales, forecast, write a file.

    python benchmarks/nixtla.py statsforecast|mlforecast SALES DRIVERS

It needs no dtrs. Both give 80% and 95% intervals, for a year of months or 13 weeks. mlforecast also
takes the price and those of the DRIVERS that the sales have, which stay as they last were.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

LEVELS = [80, 95]


def regular_series(path: Path, drivers: list[str]) -> tuple[pd.DataFrame, str]:
    """Return the sales without gaps, as both libraries need them, and their frequency."""
    from utilsforecast.preprocessing import fill_gaps

    is_csv = path.suffix == ".csv"
    sales = pd.read_csv(path) if is_csv else pd.read_parquet(path)
    dates = pd.to_datetime(sales["date"]).astype("datetime64[ns]")
    frequency = "MS" if (dates.dt.day == 1).all() else "7D"
    item = sales["store"].astype(str) + "/" + sales["product"].astype(str)
    series = sales.filter(drivers).assign(unique_id=item, ds=dates, y=sales["units"])
    series = fill_gaps(series, frequency).fillna({"y": 0})
    return series.ffill(), frequency


def with_auto_ets(series: pd.DataFrame, frequency: str, season: int, horizon: int) -> pd.DataFrame:
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS, Naive

    jobs = -1 if series["unique_id"].nunique() > 100 else 1
    models = StatsForecast([AutoETS(season)], frequency, jobs, fallback_model=Naive())
    return models.forecast(df=series[["unique_id", "ds", "y"]], h=horizon, level=LEVELS)


def with_lightgbm(series: pd.DataFrame, frequency: str, season: int, horizon: int) -> pd.DataFrame:
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import RollingMean
    from mlforecast.utils import PredictionIntervals

    # Its intervals come from two earlier windows, which every series must reach back to.
    series = series[series.groupby("unique_id")["y"].transform("size") > season + 2 * horizon]
    models = MLForecast(
        LGBMRegressor(verbose=-1),
        frequency,
        lags=[1, 2, 3, season],
        lag_transforms={1: [RollingMean(4), RollingMean(12)]},
        date_features=["month"],
    )
    models.fit(series, static_features=[], prediction_intervals=PredictionIntervals(2, horizon))
    last = series.drop(columns=["ds", "y"]).groupby("unique_id", as_index=False).last()
    future = models.make_future_dataframe(horizon).merge(last)
    return models.predict(horizon, level=LEVELS, X_df=future if last.shape[1] > 1 else None)


def main() -> None:
    library, path, drivers = sys.argv[1:]
    series, frequency = regular_series(Path(path), ["price", *drivers.split(",")])
    season, horizon = (12, 12) if frequency == "MS" else (52, 13)
    forecast = with_auto_ets if library == "statsforecast" else with_lightgbm
    with TemporaryDirectory() as folder:
        forecast(series, frequency, season, horizon).to_parquet(Path(folder, "forecasts.parquet"))


if __name__ == "__main__":
    main()
