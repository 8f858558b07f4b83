"""Business as usual: the offers to forecast when there is no plan."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from dtrs_model.arrays import Floats, Ints
from dtrs_model.estimator.modes import Mode
from dtrs_model.panel.calendar import MONTH_NUMBER, month_start
from dtrs_model.panel.layout import Layout

WINDOW = 12
RECENT = 3


@dataclass(frozen=True)
class Offers:
    """Recently active offers as (offers, modes) member codes, and the chance of each per month."""

    members: Ints
    chance: Floats
    origin: int

    @classmethod
    def learn(cls, sales: pl.DataFrame, layout: Layout, modes: tuple[Mode, ...]) -> "Offers":
        """Keep the last year's offers of the stores' products that sold in the last quarter.

        An offer's chance is the share of months that it ran, since its store took the product on.
        """
        origin = sales.select(MONTH_NUMBER.max()).item()
        age, shelf = origin - MONTH_NUMBER, ["store", "product"]
        offers = (
            sales.filter(age < WINDOW)
            .group_by(layout.ids)
            .agg(months=pl.len(), newest=age.min(), oldest=age.max())
            .filter(pl.min("newest").over(shelf) < RECENT)
            .with_columns(chance=pl.col("months") / (pl.max("oldest").over(shelf) + 1))
        )
        members = np.column_stack([mode.encode(offers)[0] for mode in modes])
        order = np.lexsort(members.T[::-1])
        return cls(members[order], offers["chance"].to_numpy()[order], origin)

    def rows(self, modes: tuple[Mode, ...], horizon: int) -> pl.DataFrame:
        """Return the offers in each of the next `horizon` months, with their `weight`."""
        ids = {m.name: pl.Series(m.members)[self.members[:, k]] for k, m in enumerate(modes)}
        months = pl.DataFrame({"date": [month_start(self.origin + 1 + n) for n in range(horizon)]})
        offers = pl.DataFrame(ids | {"weight": self.chance})
        return offers.join(months, how="cross").select(*ids, "date", "weight")
