"""The demand of some items as arrays, from which paths can be drawn."""

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.layout import SERIES
from dtrs_model.uncertainty.correlation import ErrorCorrelation
from dtrs_model.uncertainty.levels import quantile_name
from dtrs_model.uncertainty.paths import Marginals
from dtrs_model.uncertainty.quantiles import KNOTS

# Beyond the forecast, demand goes on as in its last so many days, which hold each weekday once.
LAST_DAYS = 7
# By day, errors last longer below the forecast, as while a shelf stays empty, than above it, where
# orders are decided. Of 1, 0.6 and 0.5 of their correlation, this came nearest to the service asked
# for, on the days before those that `python -m benchmarks.orders` hides.
UPWARD_SHARE = 0.6


def period_starts(fitted: FittedForecaster, periods: int) -> Floats:
    """Return (periods + 1,) days from the start of the forecast: 0, and to each period's end."""
    calendar = fitted.calendar
    dates = (calendar.date(fitted.origin + ahead) for ahead in range(1, periods + 1))
    return np.cumsum([0.0, *(len(calendar.days_in(day)) for day in dates)])


def marginals_of(
    fitted: FittedForecaster, items: pl.DataFrame, demand: pl.DataFrame, periods: int
) -> Marginals:
    """Lay out the first `periods` of the distinct `items`, from their `demand` in detail."""
    rows = demand.join(items.select(SERIES).with_row_index("item"), SERIES).with_columns(
        period=fitted.calendar.numbers() - fitted.origin - 1
    )
    rows = rows.filter(pl.col("period") < periods)
    item = rows["item"].to_numpy()
    period = rows["period"].to_numpy()
    starts = period_starts(fitted, periods)
    is_last = starts[1:] > starts[-1] - LAST_DAYS

    def by_period(values: np.ndarray, dtype: type) -> Floats:
        """Return (items, periods + 1, ...), with the mean of the last periods for the open one."""
        table: Floats = np.zeros((len(items), periods + 1, *values.shape[1:]), dtype)
        table[item, period] = np.maximum(values, 0)
        table[:, -1] = table[:, :-1][:, is_last].mean(axis=1)
        return table

    mean = by_period(rows["forecast"].to_numpy(), np.float64)
    std = by_period(rows["std"].to_numpy(), np.float64)
    knots = by_period(rows.select(map(quantile_name, KNOTS)).to_numpy(), np.float32)

    lengths = np.diff(starts).astype(int)
    by_day = np.repeat(mean[:, :-1] / lengths, lengths, axis=1)
    if "by_day" in rows.columns:
        # An adjustment may start or end within a period.
        adjusted = rows["by_day"].to_numpy()
        for day in range(adjusted.shape[1]):
            has_day = day < lengths[period]
            places = starts[period[has_day]].astype(int) + day
            by_day[item[has_day], places] = np.maximum(adjusted[has_day, day], 0)

    by_piece = fitted.sells_by_the_piece(items)
    selling_periods = np.maximum((mean > 0).sum(axis=1), 1)
    # Orders may well be made without a plan, so take the errors of forecasts that had none.
    correlation = ErrorCorrelation.pooled([fitted.model.error_correlation(planned=False)])
    rho = correlation.serial_correlation(
        mean.sum(axis=1) / selling_periods,
        np.sqrt((std**2).sum(axis=1) / selling_periods),
        by_piece,
    )
    if fitted.calendar.period == "day":
        rho = UPWARD_SHARE * rho
    return Marginals(
        starts=starts,
        mean=mean,
        std=std,
        knots=knots,
        cumulative=np.column_stack([np.zeros(len(items)), by_day.cumsum(axis=1)]),
        later_rate=by_day[:, -LAST_DAYS:].mean(axis=1),
        rho=rho,
        by_piece=by_piece,
    )
