"""Errors of forecasts against actual sales.

With e = forecast - units over n rows:

    RMSE = sqrt(sum(e^2) / n)          WAPE = sum(|e|) / sum(|units|)
    MAE  = sum(|e|) / n                bias = sum(e) / sum(|units|)

Coverage is the share of rows whose units lie within their bounds. Each is a ratio of sums, so a
large table is scored in parts: `error_sums` of each, and then `scores_of` them all.
"""

from datetime import date
from typing import cast, get_args

import polars as pl

from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import Table, column_names, is_pandas, to_polars
from dtrs_model.evaluation.baselines import BASELINES
from dtrs_model.forecasting.search import Competitor
from dtrs_model.panel.calendar import PERIODS, Calendar, Period
from dtrs_model.panel.nixtla import in_our_names

_UNITS = pl.col("units").cast(pl.Float64)


def score(rows: Table, period: Period = "month") -> Table:
    """Score forecasts against what sold: overall, and by period, category and history.

    Args:
        rows: What `Forecaster.backtest` returns, or any pandas or Polars table with `units` and
            `forecast`. Its `date`, `category`, `cold_start`, bounds and baselines are used if it
            has them.
        period: What each date stands for: `month`, `week` or `day`.

    Returns:
        A row for each `grouping`, `key` and `method`: the `model`, and each baseline. It has the
        number of `rows`, their `rmse` and their `mae`. `wape` is the absolute errors, and `bias`
        the forecasts less the units, each as a share of the units sold. For each interval, such
        as 80%, the model's `coverage_80` is the share of rows that it held.

    Raises:
        InputError: If `units` or `forecast` is missing.

    Example:
        >>> import polars as pl
        >>> from dtrs_model import score
        >>> rows = pl.DataFrame({"units": [10, 30], "forecast": [14, 28]})
        >>> score(rows).select("method", "mae", "wape", "bias").row(0, named=True)
        {'method': 'model', 'mae': 3.0, 'wape': 0.15, 'bias': 0.05}
    """
    if period not in PERIODS:
        raise InputError(f"period is {period!r}; use one of {PERIODS}.")
    rows = in_our_names(rows)
    table = to_polars(rows, ["units", "forecast"], column_names(rows))
    scores = scores_of([error_sums(table, period)])
    return cast(Table, scores.to_pandas() if is_pandas(rows) else scores)


def error_sums(rows: pl.DataFrame, period: Period) -> pl.DataFrame:
    """Return the sums behind `score`, for each method and each combination of the groupings."""
    keys = {"all": pl.lit("all")}
    for grouping, column in {
        period: "date",
        "category": "category",
        "history": "cold_start",
    }.items():
        if column in rows.columns:
            keys[grouping] = pl.col(column)
    levels = [name.removeprefix("lower_") for name in rows.columns if name.startswith("lower_")]
    others = [name for name in (*BASELINES, *get_args(Competitor)) if name in rows.columns]

    def sums_for(method: str, figures: dict[str, pl.Expr]) -> pl.LazyFrame:
        groups = rows.lazy().with_columns(**keys).group_by(list(keys), maintain_order=True)
        return groups.agg(**figures).with_columns(method=pl.lit(method))

    sums = [sums_for("model", _coverage_sums(levels) | _point_sums("forecast"))]
    sums += [sums_for(name, _point_sums(name)) for name in others]
    # The streaming engine adds its batches in whichever order they finish.
    table = pl.concat(sums, how="diagonal").collect(engine="in-memory")
    texts = {name: pl.col(name).cast(pl.String) for name in keys}
    if period in keys:
        texts[period] = texts[period].str.slice(0, len(Calendar(period).key(date.max)))
    if "history" in keys:
        texts["history"] = pl.when("history").then(pl.lit("cold")).otherwise(pl.lit("warm"))
    return table.with_columns(pl.selectors.integer().cast(pl.Int64)).with_columns(**texts)


def _point_sums(forecast: str) -> dict[str, pl.Expr]:
    error = pl.col(forecast) - _UNITS
    return {
        "rows": pl.len(),
        "scored": error.count(),
        "volume": _UNITS.abs().sum(),
        "error": error.sum(),
        "size": error.abs().sum(),
        "square": (error**2).sum(),
    }


def _coverage_sums(levels: list[str]) -> dict[str, pl.Expr]:
    """Count the rows that lie within each interval, and those that have one."""
    sums = {}
    for level in levels:
        is_inside = _UNITS.is_between(f"lower_{level}", f"upper_{level}")
        sums[f"coverage_{level}"] = is_inside.sum()
        sums[f"bounded_{level}"] = is_inside.count()
    return sums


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
