"""Which columns of a table are forecasts. Each is that of a method, and may have bounds."""

import re

import polars as pl

from dtrs_model.common.warn import warn
from dtrs_model.panel.layout import IN_STOCK, NO_DRIVERS, PRICES, STANDARD_MODES

MODEL = "model"
# Columns of the sales and of our own answers that may hold numbers, and are no method's forecast.
_OTHER_NAMES = {
    *(*STANDARD_MODES, *STANDARD_MODES.values(), *PRICES, *NO_DRIVERS, IN_STOCK),
    *("date", "origin", "horizon", "units", "revenue", "cost", "margin", "median", "std", "block"),
}
_BOUND = r"(lower_|upper_|q|.+-(lo|hi)-)[\d.]+"


def figures_in(table: pl.DataFrame) -> list[str]:
    """List the columns of numbers for which dtrs has no other meaning."""
    return [
        name
        for name, dtype in table.schema.items()
        if dtype.is_numeric() and name not in _OTHER_NAMES and not re.fullmatch(_BOUND, name)
    ]


def methods_in(rows: pl.DataFrame, labels: list[str], known: tuple[str, ...]) -> list[str]:
    """List the methods beside the model: any that are `known`, and all figures after `forecast`.

    The figures before it came with the sales or the plan. In a backtest they are its drivers, and
    anywhere else a warning names them. `labels` are no forecasts.
    """
    figures = [name for name in figures_in(rows) if name not in labels]
    after = rows.columns[rows.columns.index("forecast") :]
    methods = [name for name in figures if name in after or name in known]
    unscored = [name for name in figures if name not in methods]
    if unscored and not {"origin", "mean_12"} <= set(after):
        warn(
            f"The column(s) {', '.join(unscored)} stand before forecast, and are not scored. If "
            "one is a forecast, put it after."
        )
    return methods


def bounds_of(method: str, names: list[str]) -> dict[str, tuple[str, str]]:
    """Return by level the bounds of a method that are among `names`, such as `AutoETS-lo-80`."""
    lower, upper = ("lower_", "upper_") if method == "forecast" else _prefixes(method)
    levels = (name.removeprefix(lower) for name in names if name.startswith(lower))
    return {level: (lower + level, upper + level) for level in levels if upper + level in names}


def renamed(table: pl.DataFrame, method: str, name: str) -> pl.DataFrame:
    """Give a method and its bounds another `name`."""
    names = {method: name}
    for level, bounds in bounds_of(method, table.columns).items():
        names |= {old: new + level for old, new in zip(bounds, _prefixes(name), strict=True)}
    return table.rename(names)


def with_hits(rows: pl.DataFrame, methods: list[str]) -> pl.DataFrame:
    """Replace the bounds by counts: whether the units lay inside, and whether there were any.

    Unlike bounds, counts can be summed over rows.
    """
    for method in methods:
        for level, bounds in bounds_of(method, rows.columns).items():
            is_inside = pl.col("units").is_between(*bounds)
            inside, bounded = hit_names(method, level)
            counts = {inside: is_inside.fill_null(False), bounded: is_inside.is_not_null()}
            rows = rows.with_columns(**counts).drop(bounds)
    return rows


def hit_names(method: str, level: str) -> tuple[str, str]:
    """Name the two counts of `with_hits`."""
    return f"{method} inside {level}", f"{method} bounded {level}"


def hit_levels(method: str, names: list[str]) -> list[str]:
    """List the levels at which a method has counts among `names`."""
    start, _ = hit_names(method, "")
    return [name.removeprefix(start) for name in names if name.startswith(start)]


def _prefixes(method: str) -> tuple[str, str]:
    return f"{method}-lo-", f"{method}-hi-"
