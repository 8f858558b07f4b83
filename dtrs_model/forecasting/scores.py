"""Errors of forecasts against actual sales."""

from datetime import date
from typing import Any, get_args

import polars as pl

from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import column_names, to_polars
from dtrs_model.forecasting.baselines import BASELINES
from dtrs_model.forecasting.nixtla import in_our_names
from dtrs_model.forecasting.search import Competitor
from dtrs_model.panel.calendar import PERIODS, Calendar, Period


def score(rows: Any, period: Period = "month") -> Any:
    """Score what `Forecaster.backtest` returns, or any rows with `units` and `forecast`.

    The result has a row for each `method` (the model, and the others that `rows` has) within
    each `grouping` and `key`: all rows, and by `period`, category and cold or warm history. It
    gives `rmse`, `mae`, `wape`, `bias`, and the model's `coverage_<level>` for each interval.
    """
    if period not in PERIODS:
        raise InputError(f"period is {period!r}; use one of {PERIODS}.")
    rows = in_our_names(rows)
    table = to_polars(rows, ["units", "forecast"], column_names(rows))
    groupings = {"all": pl.lit("all")}
    if "date" in table.columns:
        groupings[period] = (
            pl.col("date").cast(pl.String).str.slice(0, len(Calendar(period).key(date.max)))
        )
    if "category" in table.columns:
        groupings["category"] = pl.col("category").cast(pl.String)
    if "cold_start" in table.columns:
        groupings["history"] = pl.when("cold_start").then(pl.lit("cold")).otherwise(pl.lit("warm"))
    levels = [name.removeprefix("lower_") for name in table.columns if name.startswith("lower_")]
    others = [name for name in (*BASELINES, *get_args(Competitor)) if name in table.columns]
    methods = {"model": "forecast"} | {name: name for name in others}

    parts = []
    for grouping, key in groupings.items():
        keyed = table.lazy().with_columns(grouping=pl.lit(grouping), key=key)
        by_method = [
            keyed.group_by("grouping", "key").agg(
                method=pl.lit(method), **_measures(column, levels if method == "model" else [])
            )
            for method, column in methods.items()
        ]
        # The streaming engine adds its batches in whichever order they finish.
        found = pl.concat(by_method, how="diagonal").collect(engine="in-memory")
        parts.append(found.sort("key", maintain_order=True))
    scores = pl.concat(parts)
    return scores if isinstance(rows, pl.DataFrame) else scores.to_pandas()


def _measures(forecast: str, levels: list[str]) -> dict[str, pl.Expr]:
    units, error = pl.col("units"), pl.col(forecast) - pl.col("units")
    volume = pl.when(units.abs().sum() > 0).then(units.abs().sum())
    return {
        "rows": pl.len().cast(pl.Int64),
        "rmse": (error**2).mean().sqrt(),
        "mae": error.abs().mean(),
        "wape": error.abs().sum() / volume,
        "bias": error.sum() / volume,
        **{f"coverage_{n}": units.is_between(f"lower_{n}", f"upper_{n}").mean() for n in levels},
    }
