"""The data of the report's view that drills down. A *node* is a row of the overview."""

import math
from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from dtrs_model.decisions.budget.launches import NOT_YET_KNOWN
from dtrs_model.panel.layout import SERIES
from dtrs_pipeline.report.base_period import BasePeriod
from dtrs_pipeline.report.groupings import GROUPINGS, ITEM, NAMES, SIZE
from dtrs_pipeline.report.page import period_name, rounded, short

# The periods of sales that a chart shows.
PAST_PERIODS = {"month": 36, "week": 65, "day": 91}
# So many numbers for each grouping keep the page quick to open.
MOST_NUMBERS = {ITEM: 500_000, "product": 150_000, "store": 80_000}
OTHERS_NUMBERS = 40_000
# About how many a node has for each period ahead. An item has the factors that explain it too.
NUMBERS_AHEAD = 5
USUAL_FACTORS = 5
LONGEST_TEXT = 200
# A store's view lists so many of its recommendations.
MOST_LISTED = 10
TOTALS = (
    *("forecast", "lower_95", "upper_95", "launches", "compared_forecast", "base_units", "growth"),
    *("revenue", "revenue_growth", "margin", "margin_growth", "plan_effect", "adjustments"),
)
FIGURES = (
    *("forecast", "lower_95", "upper_95", "launches", "last_year"),
    *("planned", "plan_effect", "adjustments"),
)


def held_nodes(overview: pl.DataFrame, wanted: pl.DataFrame, base: BasePeriod) -> pl.DataFrame:
    """Number as `node` the rows that fit in the page: the `wanted` items, and then the largest."""
    rows = overview.filter(pl.col("product").ne_missing(NOT_YET_KNOWN))
    rows = rows.join(wanted.select(*SERIES, wanted=True).unique(), SERIES, "left")
    held = []
    for grouping in (*GROUPINGS, ITEM):
        per_period = NUMBERS_AHEAD + USUAL_FACTORS * (grouping == ITEM)
        numbers = PAST_PERIODS[base.calendar.period] + per_period * len(base.ahead)
        room = max(MOST_NUMBERS.get(grouping, OTHERS_NUMBERS) // numbers, 1)
        order = (pl.col("wanted").is_null(), -SIZE, *NAMES)
        held.append(rows.filter(grouping=grouping).sort(order).head(room))
    return pl.concat(held).drop("wanted").with_row_index("node")


def explorer_data(
    nodes: pl.DataFrame,
    sold: pl.DataFrame,
    figures: pl.DataFrame,
    factors: pl.DataFrame,
    recommendations: pl.DataFrame,
    descriptions: dict[str, str],
    past: list[date],
    base: BasePeriod,
) -> dict[str, Any]:
    """Lay out the `nodes` as `scripts/explorer.js` reads them.

    Args:
        nodes: As `held_nodes` gives them.
        sold: The `units` of each `node` by `date`. Where it has no row, nothing sold.
        figures: Its `FIGURES` by `date`, for the periods ahead.
        factors: Each `part` of an item's forecast with its `factor`, likewise.
        recommendations: As they are published.
        descriptions: Those of the products.
        past: The periods of `sold`.
        base: What the forecast is compared with.
    """
    count = len(nodes)
    grids = {name: _grid(count, figures, name, base.ahead, empty=0) for name in FIGURES}
    grids["sold"] = _grid(count, sold, "units", past, empty=0)
    grids["model"] = grids["forecast"] - grids["adjustments"]
    parts = {
        str(name): _grid(count, rows, "factor", base.ahead, empty=np.nan)
        for (name,), rows in factors.group_by("part", maintain_order=True)
    }
    # Each id stands once, and a node has its place.
    members = {name: nodes[name].drop_nulls().unique().sort().to_list() for name in NAMES}
    places = {name: {id_: at for at, id_ in enumerate(ids)} for name, ids in members.items()}
    totals = [name for name in TOTALS if name in nodes.columns]

    listed = []
    for at, row in enumerate(nodes.iter_rows(named=True)):
        by_period = {name: grid[at] for name, grid in grids.items() if grid[at].any()}
        if "adjustments" not in by_period:
            by_period.pop("model", None)
        node = {
            "grouping": row["grouping"],
            "ids": [places[name].get(row[name]) for name in NAMES],
            "total": [None if row[name] is None else round(row[name], 6) for name in totals],
            "periods": {name: _written(values) for name, values in by_period.items()},
        }
        if row["grouping"] == ITEM:
            node["factors"] = _factors([grid[at] for grid in parts.values()])
        listed.append(node)

    lists = recommendations.filter(
        pl.col("store").is_in(members["store"]), pl.col("rank") <= MOST_LISTED
    )
    described = sorted({*members["product"], *lists["product"]} & descriptions.keys())
    period = base.calendar.period
    return {
        "period": period,
        "past": [day.isoformat() for day in past],
        "ahead": [day.isoformat() for day in base.ahead],
        "titles": [period_name(day, period) for day in base.ahead],
        "base": {"name": base.name, "part": base.part},
        "periodsWithLastYear": len(base.dates) * base.is_last_year,
        "members": members,
        "descriptions": [[id_, short(descriptions[id_], LONGEST_TEXT)] for id_ in described],
        "totals": totals,
        "parts": list(parts),
        "nodes": listed,
        "lists": lists.select("store", "product", pl.col("adoption", "forecast").round(4)).rows(),
    }


def _grid(
    count: int, table: pl.DataFrame, values: str, dates: Sequence[date], empty: float
) -> np.ndarray:
    """Return the `values` of `table` as (nodes, dates)."""
    place = pl.col("date").replace_strict(dates, range(len(dates)), return_dtype=pl.Int64)
    cells = table.select("node", place, values).drop_nulls()
    grid = np.full((count, len(dates)), float(empty))
    grid[cells["node"], cells["date"]] = cells[values]
    return grid


def _written(values: np.ndarray) -> list[float | None]:
    return [None if math.isnan(value) else rounded(value) for value in values.tolist()]


def _factors(parts: list[np.ndarray]) -> list[tuple[int, list[float | None]]]:
    """Return each part's place and values. The first is the baseline; others stay if not all 1."""
    if not parts or np.isnan(parts[0]).all():
        return []
    baseline, *factors = parts
    kept = [(0, _written(baseline))]
    for place, values in enumerate(np.round(factors, 2).tolist(), start=1):
        written = [None if math.isnan(value) else value for value in values]
        if set(written) - {1, None}:
            kept.append((place, written))
    return kept
