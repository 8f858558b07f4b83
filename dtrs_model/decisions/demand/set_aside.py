"""The periods that a model did not take as demand, with the reasons and the lost sales."""

import numpy as np
import polars as pl

from dtrs_model.auto.set_aside import BY_HAND, REASONS, RETURNS
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.layout import SERIES

COLUMNS = {
    **dict.fromkeys(SERIES, pl.String),
    **dict.fromkeys(("first", "last"), pl.Date),
    "reason": pl.String,
    **dict.fromkeys(("units", "demand", "lost_sales"), pl.Float64),
}


def set_aside(fitted: FittedForecaster) -> pl.DataFrame:
    """Return a row for each run of periods, those furthest from their `demand` first."""
    record = fitted.model.set_aside
    if record is None:
        return pl.DataFrame(schema=COLUMNS)
    start = int(record.first.min(initial=fitted.origin))
    dates = fitted.dates(start, fitted.origin)["date"]
    # A period that a planner chose to ignore, or one of returns, is no sale that was missed.
    were_lost = ~np.isin(record.reason, (BY_HAND, RETURNS))
    table = pl.DataFrame(
        {
            **{mode: fitted.mode(mode).ids[getattr(record, mode)] for mode in SERIES},
            "first": dates[record.first - start],
            "last": dates[record.last - start],
            "reason": pl.Series(REASONS)[record.reason],
            "units": record.units,
            "demand": record.demand,
            "lost_sales": np.maximum(record.demand - record.units, 0) * were_lost,
        },
        schema=COLUMNS,
    )
    return table.sort(-(pl.col("demand") - pl.col("units")).abs(), *SERIES, "first")
