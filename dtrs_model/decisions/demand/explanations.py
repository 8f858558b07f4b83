"""Demand as a baseline times named factors."""

import numpy as np
import polars as pl

from dtrs_model.common.arrays import sum_by
from dtrs_model.common.errors import InputError
from dtrs_model.decisions.demand.adjustments import each_line
from dtrs_model.decisions.demand.demand import Demand
from dtrs_model.decisions.demand.overlay import KEYS, cells_of
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.layout import SERIES

ON_SALE, ADJUSTMENTS = "chance of being on sale", "adjustments"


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
    """Return each `part` and its `factor` for some rows of the table that `demand` gave.

    The baseline is in units. A factor is what its part does to the forecast of those before it.
    """
    fitted, wanted = demand.fitted, {mode: set(forecasts[mode].unique()) for mode in SERIES}
    for line in reversed(list(each_line(demand.lines, fitted.calendar, "like"))):
        wanted[line.mode] |= {line.value}
    chosen = [pl.col(mode).is_in(list(ids)) for mode, ids in wanted.items()]
    pairs = forecasts[list(SERIES)].unique()

    def kept(rows: pl.DataFrame) -> pl.DataFrame:
        if "like" in demand.lines["action"]:
            return rows.filter(chosen)
        return rows.filter(chosen).join(pairs, SERIES, "semi", maintain_order="left")

    def stepped(rows: pl.DataFrame) -> pl.DataFrame:
        rows = plain = fitted.with_exposure(rows)
        if "promotion" in fitted.layout.modes:
            none = fitted.mode("promotion").ids[fitted.regular_promotion(demand.regular)]
            plain = rows.with_columns(promotion=pl.lit(none))
        steps = fitted.model.explain(fitted, rows, plain)
        named = {f"={name}": each for name, each in steps.items()}
        return rows.select(*KEYS, "weight", **fitted.labels(rows), **named)

    rows = pl.concat(demand.answered_rows(stepped, kept))
    (cell, member), weight = cells_of(rows), rows["weight"].to_numpy()
    selling = np.clip(sum_by(cell, weight), 1e-12, 1)
    steps = {
        c.name[1:]: sum_by(cell, weight * c.to_numpy()) / selling for c in rows.select("^=.*$")
    }
    steps[ON_SALE] = list(steps.values())[-1] * selling
    table = rows[KEYS][member].with_columns(**{f"={name}": each for name, each in steps.items()})
    table = forecasts.select(*KEYS, "forecast").join(table, KEYS, maintain_order="left")
    sums = np.column_stack([table.select("^=.*$"), table["forecast"]])
    factors = np.divide(
        sums[:, 1:], sums[:, :-1], out=np.ones_like(sums[:, 1:]), where=sums[:, :-1] != 0
    )
    parts = [*steps, ADJUSTMENTS]
    return table[KEYS][np.arange(len(table)).repeat(len(parts))].with_columns(
        part=pl.Series(parts * len(table), dtype=pl.String),
        factor=np.column_stack([sums[:, 0], factors]).ravel(),
    )
