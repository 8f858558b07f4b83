"""Errors of forecasts against actual sales."""

import polars as pl

from dtrs_model.levels import bound_names


def score(rows: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
    """Summarise rows with `units`, `forecast` and bounds in a single row."""
    units, error = pl.col("units"), pl.col("forecast") - pl.col("units")
    volume = pl.when(units.abs().sum() > 0).then(units.abs().sum())
    coverage = {
        f"coverage_{level:.10g}": units.is_between(*bound_names(level)).mean() for level in levels
    }
    return rows.select(
        rows=pl.len().cast(pl.Int64),
        rmse=(error**2).mean().sqrt(),
        mae=error.abs().mean(),
        wape=error.abs().sum() / volume,
        bias=error.sum() / volume,
        **coverage,
    )
