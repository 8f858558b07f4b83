"""Demand as a baseline times named factors.

The model forecasts each row again and again, as each of its parts comes in. With F[k] an item's
forecast under the first k parts, the baseline is F[0], and part k's factor is F[k] / F[k - 1].
The product of all those is therefore the demand itself.
"""

from functools import partial

import numpy as np
import polars as pl

from dtrs_model.common.arrays import sum_by
from dtrs_model.common.errors import InputError
from dtrs_model.decisions.demand.adjustments import each_line
from dtrs_model.decisions.demand.demand import Demand
from dtrs_model.decisions.demand.overlay import KEYS, RowFunction, cells_of
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.layout import SERIES

ON_SALE = "chance of being on sale"
ADJUSTMENTS = "adjustments"
# A part may have a driver's name, so its column is marked to keep it apart from the others.
_MARK = "="
_PARTS = pl.selectors.starts_with(_MARK)


def refuse_no_forecast(
    fitted: FittedForecaster, item: pl.DataFrame, forecasts: pl.DataFrame
) -> None:
    """If an `item` has no `forecasts`, say why: an id is unknown, or it is not on sale there."""
    if len(forecasts):
        return
    store, product = item.select(SERIES).row(0)
    fitted.mode("store").code_of(store)
    fitted.mode("product").code_of(product)
    raise InputError(
        f"Store {store} has no forecast of {product}: it has not sold there lately, or is out of "
        "season. To forecast it, put it in a plan."
    )


def explain(demand: Demand, forecasts: pl.DataFrame) -> pl.DataFrame:
    """Return each `part` and its `factor`, for some rows of the table that `demand` gave."""
    items = forecasts[list(SERIES)].unique()
    demand = demand.narrowed_to(items)
    keep = _rows_behind(demand, items)
    rows = pl.concat(demand.forecast_rows(partial(_part_by_part, demand), keep))
    cell, row_of_cell = cells_of(rows)
    weight = rows["weight"].to_numpy()
    chance = np.clip(sum_by(cell, weight), 1e-12, 1)
    # The model's parts are given that the item sells. The chance of that is a part too.
    stages = {
        column.name: sum_by(cell, weight * column.to_numpy()) / chance
        for column in rows.select(_PARTS)
    }
    # `Availability` has the same heading and comes last, so one factor shows both chances.
    stages[_MARK + ON_SALE] = list(stages.values())[-1] * chance
    cells = rows[KEYS][row_of_cell].with_columns(**stages)
    cells = forecasts.select(*KEYS, "forecast").join(cells, KEYS, maintain_order="left")

    # (cells, parts). What is left between the model and the demand is the adjustments' doing.
    units = np.column_stack([cells.select(_PARTS), cells["forecast"]])
    before, after = units[:, :-1], units[:, 1:]
    factors = np.divide(after, before, out=np.ones_like(after), where=before != 0)
    parts = [*(name.removeprefix(_MARK) for name in stages), ADJUSTMENTS]
    return cells[KEYS][np.arange(len(cells)).repeat(len(parts))].with_columns(
        part=pl.Series(parts * len(cells), dtype=pl.String),
        factor=np.column_stack([units[:, 0], factors]).ravel(),
    )


def _rows_behind(demand: Demand, items: pl.DataFrame) -> RowFunction:
    """Return a filter for the rows of `items`, and of whatever `like` lines may copy to them."""
    members = {mode: set(items[mode]) for mode in SERIES}
    likes = list(each_line(demand.lines, demand.fitted.calendar, "like"))
    for line in likes:
        members[line.mode].add(line.value)

    def keep(rows: pl.DataFrame) -> pl.DataFrame:
        rows = rows.filter(pl.col(mode).is_in(list(ids)) for mode, ids in members.items())
        return rows if likes else rows.join(items, SERIES, "semi", maintain_order="left")

    return keep


def _part_by_part(demand: Demand, rows: pl.DataFrame) -> pl.DataFrame:
    """Return the rows with a marked column for each part: their forecast once it has come in."""
    fitted = demand.fitted
    rows = fitted.with_exposure(rows)
    unpromoted = rows
    if "promotion" in fitted.layout.modes:
        regular = fitted.mode("promotion").ids[fitted.regular_promotion(demand.regular)]
        unpromoted = rows.with_columns(promotion=pl.lit(regular))
    stages = fitted.model.explain(fitted, rows, unpromoted)
    marked = {_MARK + part: forecast for part, forecast in stages.items()}
    return rows.select(*KEYS, "weight", **fitted.labels(rows), **marked)
