"""Forecasts summed by period, with intervals that allow for correlated errors."""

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
from dtrs_model.uncertainty.levels import SPREAD_LEVEL, bound_names, normal_reach, spread_of

GROUPINGS = ("all", "market", "category", "store", "product")
# What rows share is estimated from few separate periods, so its part has Student's tails.
DEGREES_OF_FREEDOM = 6


def totals_over(
    fitted: FittedForecaster,
    plan: pl.DataFrame | None,
    levels: list[float],
    threads: int,
    groupings: Iterable[str] = GROUPINGS,
    kept: Callable[[pl.LazyFrame], pl.LazyFrame] = lambda rows: rows,
) -> pl.DataFrame:
    """Forecast and sum the `kept` rows: a plan whole, or business as usual period by period."""
    steps = range(1, fitted.settings.horizon + 1)
    every = map(fitted.usual_rows, steps) if plan is None else iter([plan])
    chosen = (kept(rows.lazy()).collect() for rows in every)
    answered = (rows.hstack(fitted.predict(rows, [SPREAD_LEVEL], threads)) for rows in chosen)
    return in_order(totals_of(fitted, rows, levels, groupings) for rows in answered)


def totals_of(
    fitted: FittedForecaster,
    rows: pl.DataFrame,
    levels: list[float],
    groupings: Iterable[str] = GROUPINGS,
) -> pl.DataFrame:
    """Sum whole periods of `rows`, which are as `predict` gives them at `SPREAD_LEVEL`."""
    names, groups = _row_groups(fitted, rows)
    forecast, weight = rows["forecast"].to_numpy(), rows["weight"].to_numpy()
    spread = spread_of(*(rows[name].to_numpy() for name in bound_names(SPREAD_LEVEL)))
    variance, spread = _uncertainties(forecast, spread, weight, groups)
    expected, shares = _exactly_addable(forecast * weight, groups), fitted.shares(rows)
    pairs = groups.pair_sums(spread)

    def table(grouping: str) -> pl.DataFrame:
        cell, member = groups.cells(by := (grouping,))
        total, own = sum_by(cell, expected), sum_by(cell, variance)
        shared = sum(share * pairs(c, by) for c, share in shares.items() if share)
        # Errors cannot correlate by more than 1.
        shared = np.clip(shared, 0, np.maximum(sum_by(cell, spread) ** 2 - own, 0))
        key = (
            names[grouping][groups.codes[grouping][member]] if grouping in names else pl.lit("all")
        )
        columns: dict[str, Any] = {"key": key, "date": rows["date"][member], "forecast": total}
        # The total of one certain row has that row's own bounds.
        alone = np.flatnonzero((np.bincount(cell) == 1) & (weight[member] == 1))
        single = rows[member[alone]]
        if not all(bound_names(level)[0] in rows.columns for level in levels):
            single = fitted.predict(single, levels, 1)
        for level in levels:
            tails = stdtrit(DEGREES_OF_FREEDOM, 0.5 + level / 200)
            margin = np.sqrt(normal_reach(level) ** 2 * own + tails**2 * shared)
            ends: tuple[Floats, Floats] = (total - margin, total + margin)
            if fitted.model.never_negative:
                ends = _on_root_scale(total, margin, np.sqrt(own + shared))
            for name, end, widen in zip(
                bound_names(level), ends, (np.minimum, np.maximum), strict=True
            ):
                end[alone] = single[name].to_numpy()
                columns[name] = widen(end, total)
        if "failed_test" in rows.columns:
            columns["from_failed_test"] = sum_by(cell, expected * rows["failed_test"].to_numpy())
        return pl.select(grouping=pl.lit(grouping), **columns)

    return pl.concat(table(grouping) for grouping in groupings)


def in_order(totals: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Join the totals of separate periods."""
    return pl.concat(totals).sort(pl.col("grouping").cast(pl.Enum(GROUPINGS)), "key", "date")


def _row_groups(
    fitted: FittedForecaster, rows: pl.DataFrame
) -> tuple[dict[str, pl.Series], RowGroups]:
    """Code the rows afresh, since new members must be told apart. Return each code's name too."""
    period = (
        rows.select((number := fitted.calendar.numbers()) - number.min()).to_series().to_numpy()
    )
    codes: dict[str, Ints] = {"period": period}
    names = {}
    for mode, label in SUBGROUPS.items():
        names[mode], codes[mode] = numbered_ids(rows[mode])
        if fitted.layout.modes[mode]:
            labels = fitted.mode(mode).labels_of(names[mode], rows).fill_null(UNLABELLED)
            names[label], group = numbered_ids(labels)
            codes[label] = group[codes[mode]]
    return names, RowGroups(codes, rows["cold_start"].to_numpy())


def _uncertainties(
    forecast: Floats, spread: Floats, weight: Floats, groups: RowGroups
) -> tuple[Floats, Floats]:
    """Return each row's variance, and the standard deviation of the part that it can share.

    A row that may not happen is uncertain in that too. But one promotion takes the place of
    another, so what rows can share is only whether the store's product sells at all.
    """
    series, _ = groups.cells(SERIES)
    selling = np.clip(sum_by(series, weight), 1e-12, 1)[series]
    variance = weight * spread**2 + weight * (1 - weight) * forecast**2
    return variance, weight * np.sqrt((spread**2 + (1 - selling) * forecast**2) / selling)


def _exactly_addable(values: Floats, groups: RowGroups) -> Floats:
    """Round to the last bit of the period's total, so that no sum of these rounds again."""
    period, _ = groups.cells(())
    step = 2.0 ** (np.frexp(np.bincount(period, np.abs(values)))[1] - 52)[period]
    return np.round(values / step) * step


def _on_root_scale(total: Floats, margin: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """Sales are never negative, and miss further upward. Their square roots miss evenly."""
    root, reach = np.sqrt(total), margin / (2 * np.sqrt(np.maximum(total, spread / 8)) + 1e-150)
    return np.maximum(root - reach, 0) ** 2, (root + reach) ** 2
