"""The chance that a planned item sells anything in a period.

A forecast is the mean of a row that happens. Where the sales have rows only for periods with a
sale, a plan that names a slow seller does not make it sell in every period.

If sales arrive as a Poisson process, the chance of none is 1 - p = exp(-rate). A plan that
multiplies the rate by `lift` therefore turns the usual chance p into

    1 - (1 - p)^lift.
"""

import numpy as np
import polars as pl

from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.grouping import UNSEEN

# The lift is a ratio of two small forecasts, so it is held within this factor of 1, either way.
# That leaves room for a deep price cut. Set by judgement.
LARGEST_LIFT = 10.0


def planned_chances(
    fitted: FittedForecaster, usual: pl.DataFrame, planned: list[pl.DataFrame], keys: list[str]
) -> pl.DataFrame:
    """Return each planned cell with the `chance` that it sells anything.

    Args:
        fitted: Gives the forecasts from which the lift is taken.
        usual: Those cells' rows under business as usual, as far as they have any.
        planned: Their rows under the plan, weighted as if each cell were sure to sell.
        keys: The columns that name a cell: an item and a period, whatever the promotion.
    """
    codes = {mode.name: mode.encode(usual)[0] for mode in fitted.modes}
    usual_chance = pl.when(pl.col("steady").any()).then(1.0).otherwise(pl.sum("weight").clip(0, 1))
    chances = (
        usual.with_columns(steady=fitted.offers.are_steady(codes))
        .group_by(keys)
        .agg(chance=usual_chance)
    )
    uncertain = chances.filter(pl.col("chance") < 1)
    if len(uncertain):
        before = _expected_units(fitted, [usual], uncertain, keys).rename({"units": "usual_units"})
        after = _expected_units(fitted, planned, uncertain, keys)
        both = uncertain.join(before, keys).join(after, keys)
        # Both as units given a sale.
        lift = pl.col("units") / (pl.col("usual_units") / pl.col("chance"))
        lift = lift.fill_nan(1).clip(1 / LARGEST_LIFT, LARGEST_LIFT)
        lifted = both.select(*keys, chance=1 - (1 - pl.col("chance")) ** lift)
        chances = chances.update(lifted, on=keys)
    new = planned[0].join(chances, keys, "anti").unique(keys)
    return pl.concat([chances, new.select(*keys, chance=_typical_chances(fitted, new))])


def _expected_units(
    fitted: FittedForecaster, tables: list[pl.DataFrame], cells: pl.DataFrame, keys: list[str]
) -> pl.DataFrame:
    """Return the `units` of some `cells`: sum(forecast * weight) over their rows in `tables`."""
    chosen = (table.join(cells, keys, "semi", maintain_order="left") for table in tables)
    by_row = pl.concat(
        rows.select(*keys, units=pl.col("weight") * fitted.predict(rows, [], 1)["forecast"])
        for rows in chosen
        if len(rows)
    )
    return by_row.group_by(keys).agg(pl.sum("units"))


def _typical_chances(fitted: FittedForecaster, cells: pl.DataFrame) -> pl.Series:
    """A cell with no usual row sells as often as others do, but not while its store is closed."""
    chance = np.full(len(cells), fitted.offers.typical_chance)
    by_weekday = fitted.offers.by_weekday
    if by_weekday is not None:
        store = fitted.mode("store").encode(cells)[0]
        is_seen = (store != UNSEEN) & (store < len(by_weekday))
        weekday = cells["date"].dt.weekday().to_numpy() - 1
        is_open = by_weekday[store[is_seen], weekday[is_seen]] > 0
        chance[is_seen] *= is_open
    return pl.Series(chance)
