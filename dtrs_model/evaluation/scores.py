"""Errors of forecasts against actual sales."""

from datetime import date
from typing import Any, get_args

import polars as pl

from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import column_names, to_polars
from dtrs_model.evaluation.baselines import BASELINES
from dtrs_model.forecasting.search import Competitor
from dtrs_model.panel.calendar import PERIODS, Calendar, Period
from dtrs_model.panel.nixtla import in_our_names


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
    scores = scores_of([error_sums(table, period)])
    return scores if isinstance(rows, pl.DataFrame) else scores.to_pandas()


def error_sums(rows: pl.DataFrame, period: Period) -> pl.DataFrame:
    """Return the sums behind `score` for some rows, by every grouping together. They add up."""
    keys = {"all": pl.lit("all")}
    if "date" in rows.columns:
        keys[period] = pl.col("date")
    if "category" in rows.columns:
        keys["category"] = pl.col("category")
    if "cold_start" in rows.columns:
        keys["history"] = pl.col("cold_start")
    levels = [name.removeprefix("lower_") for name in rows.columns if name.startswith("lower_")]
    others = [name for name in (*BASELINES, *get_args(Competitor)) if name in rows.columns]
    units, sums = pl.col("units").cast(pl.Float64), []
    for method, column in ({"model": "forecast"} | {name: name for name in others}).items():
        error, figures = pl.col(column) - units, dict[str, pl.Expr]()
        for n in levels if method == "model" else ():
            inside = units.is_between(f"lower_{n}", f"upper_{n}")
            figures |= {f"coverage_{n}": inside.sum(), f"bounded_{n}": inside.count()}
        figures |= {"rows": pl.len(), "scored": error.count(), "volume": units.abs().sum()}
        figures |= {"error": error.sum(), "size": error.abs().sum(), "square": (error**2).sum()}
        by_key = rows.lazy().with_columns(**keys).group_by(list(keys), maintain_order=True)
        sums.append(by_key.agg(**figures).with_columns(method=pl.lit(method)))
    # The streaming engine adds its batches in whichever order they finish.
    table = pl.concat(sums, how="diagonal").collect(engine="in-memory")
    texts = {name: pl.col(name).cast(pl.String) for name in keys}
    if period in keys:
        texts[period] = texts[period].str.slice(0, len(Calendar(period).key(date.max)))
    if "history" in keys:
        texts["history"] = pl.when("history").then(pl.lit("cold")).otherwise(pl.lit("warm"))
    return table.with_columns(pl.selectors.integer().cast(pl.Int64)).with_columns(**texts)


def scores_of(parts: list[pl.DataFrame]) -> pl.DataFrame:
    """Turn the `error_sums` of separate rows into the table of `score`."""
    sums = pl.concat(parts)
    levels = [name.removeprefix("bounded_") for name in sums.columns if name.startswith("bounded_")]

    def share(part: str, whole: str) -> pl.Expr:
        return pl.when(pl.sum(whole) > 0).then(pl.sum(part) / pl.sum(whole))

    measures = {
        "rows": pl.sum("rows"),
        "rmse": share("square", "scored").sqrt(),
        "mae": share("size", "scored"),
        "wape": share("size", "volume"),
        "bias": share("error", "volume"),
        **{f"coverage_{n}": share(f"coverage_{n}", f"bounded_{n}") for n in levels},
    }
    return pl.concat(
        sums.group_by(grouping=pl.lit(name), key=name, method="method", maintain_order=True)
        .agg(**measures)
        .sort("key", maintain_order=True)
        for name in sums.select(pl.col(pl.String)).drop("method").columns
    )
