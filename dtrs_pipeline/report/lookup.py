"""The data behind the report's item lookup."""

from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.layout import SERIES

# About this many numbers keep the page quick to open.
MOST_NUMBERS, USUAL_PARTS = 500_000, 6
LONGEST_TEXT = 200


def room_for(past: int, ahead: int) -> int:
    """Return how many items fit, with so many periods of sales and of forecasts."""
    return max(MOST_NUMBERS // (past + (3 + USUAL_PARTS) * ahead), 1)


def lookup_data(
    items: pl.DataFrame,
    sold: pl.DataFrame,
    demand: pl.DataFrame,
    factors: pl.DataFrame,
    dates: tuple[list[date], list[date]],
    calendar: Calendar,
) -> dict[str, Any]:
    """Lay out each of `items` over the past and coming `dates`. Factors of 1 are left out."""
    past, ahead = dates

    def grid(
        table: pl.DataFrame, values: str, days: Sequence[date], digits: int
    ) -> list[list[Any]]:
        place = pl.col("date").replace_strict(days, range(len(days)), return_dtype=pl.Int64)
        rows = table.join(items[list(SERIES)].with_row_index(), SERIES).select(
            "index", place, values
        )
        found = np.full((len(items), len(days)), np.nan)
        found[rows["index"], rows["date"]] = rows[values]
        return [[_short(value, digits) for value in row] for row in found.tolist()]

    figures = {name: grid(demand, name, ahead, 3) for name in ("forecast", "lower_95", "upper_95")}
    figures["sold"] = grid(sold, "units", past, 3)
    parts = {
        str(name): grid(rows, "factor", ahead, 4)
        for (name,), rows in factors.group_by("part", maintain_order=True)
    }
    listed = [
        {name: (text or "")[:LONGEST_TEXT] for name, text in row.items()}
        | {name: each[n] for name, each in figures.items()}
        | {
            "factors": [
                [at, each[n]]
                for at, each in enumerate(parts.values())
                if not at or set(each[n]) - {1, None}
            ]
        }
        for n, row in enumerate(items.select(*SERIES, "^description$").iter_rows(named=True))
    ]
    keys = {"past": list(map(calendar.key, past)), "ahead": list(map(calendar.key, ahead))}
    return keys | {"parts": list(parts), "items": listed}


def _short(value: float, digits: int) -> float | None:
    """Keep some `digits`, and every whole unit."""
    if value != value:
        return None
    rounded = round(value) if abs(value) >= 10 ** (digits - 1) else float(f"{value:.{digits}g}")
    return int(rounded) if rounded == int(rounded) else rounded
