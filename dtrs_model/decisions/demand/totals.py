"""Forecasts summed by period, with intervals that allow for correlated errors.

Rows are first summed by item. Item i has the demand m[i] and the variance V[i] that
`distribution.py` gives it. A total is summed from the bottom up, as T = sum(m), and

    Var[T] = A + B
    A      = sum(V)                                 each item's variance
    B      = sum over i != j of r[i, j] u[i] u[j]   their covariances

The correlations r are those of `uncertainty/correlation.py`, which are of errors given the
promotion. So u leaves out which offer runs, and keeps only whether the item sells at all. If it
does so with the chance p, and a row has the weight w, the mean f and the standard deviation s,

    u = sum over its rows of w sqrt((s^2 + (1 - p) f^2) / p).

With z a normal quantile and t a Student one, an interval's half-width is sqrt(z^2 A + t^2 B).
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import polars as pl
from scipy.special import stdtrit

from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.decisions.demand.distribution import demand_variance
from dtrs_model.decisions.demand.overlay import cells_of
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.layout import UNLABELLED
from dtrs_model.panel.modes import numbered_ids
from dtrs_model.uncertainty.correlation import SUBGROUPS, Names, RowGroups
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
    if rows.is_empty():
        bounds = dict.fromkeys((n for level in levels for n in bound_names(level)), pl.Float64)
        keys = {"grouping": pl.String, "key": pl.String, "date": pl.Date, "forecast": pl.Float64}
        return pl.DataFrame(schema=keys | bounds)
    item, row_of_item = cells_of(rows)
    items = rows[row_of_item]
    names, groups = row_groups(fitted, items)
    weight = rows["weight"].to_numpy()
    expected = _exactly_addable(sum_by(item, rows["forecast"].to_numpy() * weight), groups)
    item_variance, shared_std = item_uncertainty(fitted, rows, item)
    components = fitted.correlation_components(rows)
    pair_sums = groups.pair_sums(shared_std)
    is_one_certain_row = (np.bincount(item) == 1) & (weight[row_of_item] == 1)

    def totals_by(grouping: str) -> pl.DataFrame:
        cell, row_of_cell = groups.cells((grouping,))
        total = sum_by(cell, expected)
        variance = sum_by(cell, item_variance)
        covariance = covariance_within((grouping,), components, pair_sums)

        columns: dict[str, Any] = {"key": pl.lit("all")}
        if grouping in names:
            columns["key"] = names[grouping][groups.codes[grouping][row_of_cell]]
        columns |= {"date": items["date"][row_of_cell], "forecast": total}
        # The total of one certain row has that row's bounds.
        single_cells = np.flatnonzero((np.bincount(cell) == 1) & is_one_certain_row[row_of_cell])
        single_rows = items[row_of_cell[single_cells]]
        if not all(bound_names(level)[0] in rows.columns for level in levels):
            single_rows = fitted.predict(single_rows, levels, 1)
        for level in levels:
            lower_name, upper_name = bound_names(level)
            lower, upper = bounds_of_sums(
                total, variance, covariance, level, fitted.model.never_negative
            )
            lower[single_cells] = single_rows[lower_name].to_numpy()
            upper[single_cells] = single_rows[upper_name].to_numpy()
            columns[lower_name] = np.minimum(lower, total)
            columns[upper_name] = np.maximum(upper, total)
        if "failed_test" in rows.columns:
            has_failed = sum_by(item, rows["failed_test"].to_numpy() * weight) > 0
            columns["from_failed_test"] = sum_by(cell, expected * has_failed)
        return pl.select(grouping=pl.lit(grouping), **columns)

    return pl.concat(map(totals_by, groupings))


def in_order(totals: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Join the totals of separate periods."""
    return pl.concat(totals).sort(pl.col("grouping").cast(pl.Enum(GROUPINGS)), "key", "date")


def row_groups(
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


def item_uncertainty(
    fitted: FittedForecaster, rows: pl.DataFrame, item: Ints
) -> tuple[Floats, Floats]:
    """Return (items,) V and u. `item` numbers the rows by their item and period."""
    if fitted.has_exposure and "weeks" not in rows.columns:
        rows = rows.with_columns(weeks=fitted.with_exposure(rows)["exposure"].cast(pl.Float64))
    forecast = rows["forecast"].to_numpy()
    weight = rows["weight"].to_numpy()
    std = std_from_bounds(*(rows[name].to_numpy() for name in bound_names(STD_LEVEL)))
    chance = np.clip(sum_by(item, weight), 1e-12, 1)[item]
    shared_std = sum_by(item, weight * np.sqrt((std**2 + (1 - chance) * forecast**2) / chance))
    return demand_variance(rows, item).overall, shared_std


def covariance_within(
    by: Names, components: dict[Names, float], pair_sums: Callable[[Names, Names], Floats]
) -> Floats:
    """Return B for each cell of a grouping `by` some names, from `RowGroups.pair_sums` of u."""
    covariance = sum(size * pair_sums(common, by) for common, size in components.items() if size)
    # Errors cannot correlate by more than 1.
    return np.clip(covariance, 0, np.maximum(pair_sums((), by), 0))


def bounds_of_sums(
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
