"""The data behind the report's item lookup."""

import math
from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.layout import SERIES

# About this many numbers keep the page quick to open.
MOST_NUMBERS = 500_000
# For each period ahead, an item has these figures and about so many factors that explain them.
FIGURES = ("forecast", "lower_95", "upper_95")
USUAL_FACTORS = 6
LONGEST_TEXT = 200


def room_for(past: int, ahead: int) -> int:
    """Return how many items fit, with so many periods of sales and of forecasts."""
    numbers_per_item = past + (len(FIGURES) + USUAL_FACTORS) * ahead
    return max(MOST_NUMBERS // numbers_per_item, 1)


def lookup_data(
    items: pl.DataFrame,
    sold: pl.DataFrame,
    demand: pl.DataFrame,
    factors: pl.DataFrame,
    past: list[date],
    ahead: list[date],
    calendar: Calendar,
) -> dict[str, Any]:
    """Lay out each of `items` over the dates `past` and `ahead`, as `lookup.js` reads them.

    An item's `factors` are pairs: a place in `parts`, and that part's value in each period. The
    first part is the baseline. Any other is left out if it is 1 throughout.
    """
    figures = {name: _grid(items, demand, name, ahead, digits=3) for name in FIGURES}
    figures["sold"] = _grid(items, sold, "units", past, digits=3)
    parts = {
        str(name): _grid(items, rows, "factor", ahead, digits=4)
        for (name,), rows in factors.group_by("part", maintain_order=True)
    }
    listed = []
    for row, texts in enumerate(items.select(*SERIES, "^description$").iter_rows(named=True)):
        item: dict[str, Any] = {name: (text or "")[:LONGEST_TEXT] for name, text in texts.items()}
        item |= {name: grid[row] for name, grid in figures.items()}
        item["factors"] = [
            [place, grid[row]]
            for place, grid in enumerate(parts.values())
            if place == 0 or set(grid[row]) - {1, None}
        ]
        listed.append(item)
    return {
        "past": list(map(calendar.key, past)),
        "ahead": list(map(calendar.key, ahead)),
        "parts": list(parts),
        "items": listed,
    }


def _grid(
    items: pl.DataFrame, table: pl.DataFrame, values: str, dates: Sequence[date], digits: int
) -> list[list[float | None]]:
    """Return the rounded `values` of `table` as (items, dates), with None where it has no row."""
    place = pl.col("date").replace_strict(dates, range(len(dates)), return_dtype=pl.Int64)
    numbered = items.select(SERIES).with_row_index()
    cells = table.join(numbered, SERIES).select("index", place, values)
    grid = np.full((len(items), len(dates)), np.nan)
    grid[cells["index"], cells["date"]] = cells[values]
    return [[_short(value, digits) for value in row] for row in grid.tolist()]


def _short(value: float, digits: int) -> float | None:
    """Keep some `digits`, and every whole unit."""
    if math.isnan(value):
        return None
    rounded = round(value) if abs(value) >= 10 ** (digits - 1) else float(f"{value:.{digits}g}")
    return int(rounded) if rounded == int(rounded) else rounded
