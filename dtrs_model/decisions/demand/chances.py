"""The chance that a planned row happens.

A forecast is the mean of a row that happens. Where the sales have rows only for periods with a
sale, a plan that names a slow seller does not make it sell in every period.
"""

import numpy as np
import polars as pl

from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.grouping import UNSEEN

# A plan is not believed to change the rate of sale by more than this factor, either way.
LARGEST_LIFT = 10.0


def planned_chances(
    fitted: FittedForecaster, usual: pl.DataFrame, planned: list[pl.DataFrame], shelf: list[str]
) -> pl.DataFrame:
    """Return each planned `shelf` with the `chance` that it sells anything.

    If sales arrive at random and a plan multiplies their rate by `lift`, the usual chance p becomes
    1 - (1 - p) ** lift.

    Args:
        usual: Those shelves' rows under business as usual, as far as they have any.
        planned: Their rows under the plan, weighted as if each shelf were sure to sell.
        shelf: The columns that name a product's place and period, whatever its promotion.
    """
    chances = usual.with_columns(steady=fitted.offers.are_steady(_codes(fitted, usual)))
    chances = chances.group_by(shelf).agg(
        chance=pl.when(pl.col("steady").any()).then(1.0).otherwise(pl.sum("weight").clip(0, 1))
    )
    if len(unsure := chances.filter(pl.col("chance") < 1)):
        before = _units(fitted, [usual], unsure, shelf).rename({"units": "before"})
        both = unsure.join(before, shelf).join(_units(fitted, planned, unsure, shelf), shelf)
        lift = pl.col("units") / (pl.col("before") / pl.col("chance"))
        lift = lift.fill_nan(1).clip(1 / LARGEST_LIFT, LARGEST_LIFT)
        lifted = both.select(*shelf, chance=1 - (1 - pl.col("chance")) ** lift)
        chances = chances.update(lifted, on=shelf)
    new = planned[0].join(chances, shelf, "anti").unique(shelf)
    return pl.concat([chances, new.select(*shelf, chance=_typical_chances(fitted, new))])


def _codes(fitted: FittedForecaster, rows: pl.DataFrame) -> dict[str, np.ndarray]:
    return {mode.name: mode.encode(rows)[0] for mode in fitted.modes}


def _units(
    fitted: FittedForecaster, tables: list[pl.DataFrame], shelves: pl.DataFrame, shelf: list[str]
) -> pl.DataFrame:
    """Return the expected `units` of some `shelves`."""
    chosen = (table.join(shelves, shelf, "semi", maintain_order="left") for table in tables)
    answers = pl.concat(
        rows.select(*shelf, units=pl.col("weight") * fitted.predict(rows, [], 1)["forecast"])
        for rows in chosen
        if len(rows)
    )
    return answers.group_by(shelf).agg(pl.sum("units"))


def _typical_chances(fitted: FittedForecaster, rows: pl.DataFrame) -> pl.Series:
    """A shelf with no usual row sells as often as others do, but not while its store is closed."""
    chance = np.full(len(rows), fitted.offers.typical_chance)
    if (by_weekday := fitted.offers.by_weekday) is not None:
        store = fitted.mode("store").encode(rows)[0]
        known = (store != UNSEEN) & (store < len(by_weekday))
        weekday = rows["date"].dt.weekday().to_numpy() - 1
        chance[known] *= by_weekday[store[known], weekday[known]] > 0
    return pl.Series(chance)
