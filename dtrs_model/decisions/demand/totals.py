"""Forecasts summed by period, with intervals that allow for correlated errors.

Row i runs with the chance w[i], and then has the mean f[i] and the standard deviation s[i]. Its
item sells with the chance p[i]. A total is summed from the bottom up, as T = sum(w f), and

    Var[T] = A + B
    A      = sum(w s^2 + w (1 - w) f^2)             each row's variance
    B      = sum over i != j of r[i, j] u[i] u[j]   their covariances
    u      = w sqrt((s^2 + (1 - p) f^2) / p).

The correlations r are those of `uncertainty/correlation.py`. One promotion takes the place of
another, so u leaves out which of them runs, and keeps only whether the item sells at all.

With z a normal quantile and t a Student one, an interval's half-width is sqrt(z^2 A + t^2 B).
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import polars as pl
from scipy.special import stdtrit

from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.layout import SERIES, UNLABELLED
from dtrs_model.panel.modes import numbered_ids
from dtrs_model.uncertainty.correlation import SUBGROUPS, RowGroups
from dtrs_model.uncertainty.levels import STD_LEVEL, bound_names, std_from_bounds, z_value

GROUPINGS = ("all", "market", "category", "store", "product")
# Of t. B is estimated from a handful of separate periods, so its tails are heavier than a normal's.
# Set by judgement. `python -m benchmarks.decisions totals` measures the coverage that results.
DEGREES_OF_FREEDOM = 6
# The slope of the square root is taken at no less than this share of a total's standard deviation.
# At a total near zero it is endless, and so would the upper bound be. Set by judgement.
LEAST_TOTAL_PER_STD = 1 / 8


def totals_over(
    fitted: FittedForecaster,
    plan: pl.DataFrame | None,
    levels: list[float],
    threads: int,
    groupings: Iterable[str] = GROUPINGS,
    keep: Callable[[pl.LazyFrame], pl.LazyFrame] = lambda rows: rows,
) -> pl.DataFrame:
    """Forecast and sum the rows to `keep`: of a plan, or of business as usual period by period."""
    steps = range(1, fitted.settings.horizon + 1)
    tables = map(fitted.usual_rows, steps) if plan is None else iter([plan])
    totals = []
    for table in tables:
        rows = keep(table.lazy()).collect()
        rows = rows.hstack(fitted.predict(rows, [STD_LEVEL], threads))
        totals.append(totals_of(fitted, rows, levels, groupings))
    return in_order(totals)


def totals_of(
    fitted: FittedForecaster,
    rows: pl.DataFrame,
    levels: list[float],
    groupings: Iterable[str] = GROUPINGS,
) -> pl.DataFrame:
    """Sum whole periods of `rows`, which are as `predict` gives them at `STD_LEVEL`."""
    names, groups = _row_groups(fitted, rows)
    weight = rows["weight"].to_numpy()
    expected = _exactly_addable(rows["forecast"].to_numpy() * weight, groups)
    row_variance, shared_std = _row_uncertainty(rows, groups)
    components = fitted.correlation_components(rows)
    pair_sums = groups.pair_sums(shared_std)

    def totals_by(grouping: str) -> pl.DataFrame:
        cell, row_of_cell = groups.cells((grouping,))
        total = sum_by(cell, expected)
        variance = sum_by(cell, row_variance)
        covariance = sum(
            size * pair_sums(common, (grouping,)) for common, size in components.items() if size
        )
        # Errors cannot correlate by more than 1.
        most = np.maximum(sum_by(cell, shared_std) ** 2 - variance, 0)
        covariance = np.clip(covariance, 0, most)

        columns: dict[str, Any] = {"key": pl.lit("all")}
        if grouping in names:
            columns["key"] = names[grouping][groups.codes[grouping][row_of_cell]]
        columns |= {"date": rows["date"][row_of_cell], "forecast": total}
        # The total of one certain row has that row's bounds.
        single_cells = np.flatnonzero((np.bincount(cell) == 1) & (weight[row_of_cell] == 1))
        single_rows = rows[row_of_cell[single_cells]]
        if not all(bound_names(level)[0] in rows.columns for level in levels):
            single_rows = fitted.predict(single_rows, levels, 1)
        for level in levels:
            lower_name, upper_name = bound_names(level)
            lower, upper = _bounds(total, variance, covariance, level, fitted.model.never_negative)
            lower[single_cells] = single_rows[lower_name].to_numpy()
            upper[single_cells] = single_rows[upper_name].to_numpy()
            columns[lower_name] = np.minimum(lower, total)
            columns[upper_name] = np.maximum(upper, total)
        if "failed_test" in rows.columns:
            columns["from_failed_test"] = sum_by(cell, expected * rows["failed_test"].to_numpy())
        return pl.select(grouping=pl.lit(grouping), **columns)

    return pl.concat(map(totals_by, groupings))


def in_order(totals: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Join the totals of separate periods."""
    return pl.concat(totals).sort(pl.col("grouping").cast(pl.Enum(GROUPINGS)), "key", "date")


def _row_groups(
    fitted: FittedForecaster, rows: pl.DataFrame
) -> tuple[dict[str, pl.Series], RowGroups]:
    """Code the rows afresh, since new members must be told apart. Return each code's name too."""
    number = fitted.calendar.numbers()
    codes: dict[str, Ints] = {"period": rows.select(number - number.min()).to_series().to_numpy()}
    names = {}
    for mode, label in SUBGROUPS.items():
        names[mode], codes[mode] = numbered_ids(rows[mode])
        if fitted.layout.modes[mode]:
            labels = fitted.mode(mode).labels_of(names[mode], rows).fill_null(UNLABELLED)
            names[label], label_of_member = numbered_ids(labels)
            codes[label] = label_of_member[codes[mode]]
    return names, RowGroups(codes, rows["cold_start"].to_numpy())


def _row_uncertainty(rows: pl.DataFrame, groups: RowGroups) -> tuple[Floats, Floats]:
    """Return (rows,) each one's term of A, and its u."""
    forecast = rows["forecast"].to_numpy()
    weight = rows["weight"].to_numpy()
    std = std_from_bounds(*(rows[name].to_numpy() for name in bound_names(STD_LEVEL)))
    item, _ = groups.cells(SERIES)
    chance = np.clip(sum_by(item, weight), 1e-12, 1)[item]
    variance = weight * std**2 + weight * (1 - weight) * forecast**2
    shared_std = weight * np.sqrt((std**2 + (1 - chance) * forecast**2) / chance)
    return variance, shared_std


def _bounds(
    total: Floats, variance: Floats, covariance: Floats, level: float, never_negative: bool
) -> tuple[Floats, Floats]:
    """Return the lower and upper bounds of totals, from their A and B.

    Sales are never negative, and miss further upward than downward. Their square roots miss about
    evenly, so by the delta method the bounds are (sqrt(T) -+ half-width / (2 sqrt(T)))^2.
    """
    t = stdtrit(DEGREES_OF_FREEDOM, 0.5 + level / 200)
    half_width = np.sqrt(z_value(level) ** 2 * variance + t**2 * covariance)
    if not never_negative:
        return total - half_width, total + half_width
    least_total = LEAST_TOTAL_PER_STD * np.sqrt(variance + covariance)
    root = np.sqrt(total)
    root_half_width = half_width / (2 * np.sqrt(np.maximum(total, least_total)) + 1e-150)
    return np.maximum(root - root_half_width, 0) ** 2, (root + root_half_width) ** 2


def _exactly_addable(values: Floats, groups: RowGroups) -> Floats:
    """Round to the last bit of the period's total, so that no sum of these rounds again."""
    period, _ = groups.cells(())
    _, exponent = np.frexp(np.bincount(period, np.abs(values)))
    last_bit = 2.0 ** (exponent - np.finfo(float).nmant)[period]
    return np.round(values / last_bit) * last_bit
