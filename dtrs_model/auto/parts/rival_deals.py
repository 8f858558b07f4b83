"""The covariates behind an item's appeal: the prices and drivers that set it apart on its shelf.

Every row has a lift from those. Which rows count as a deal is another matter (features/deals.py).
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dtrs_model.auto.parts.drivers import Slopes
from dtrs_model.auto.parts.part import product_of
from dtrs_model.auto.regression.windows import Windows
from dtrs_model.auto.rivals.shelves import Items, ShelfPeriods, Shelves
from dtrs_model.auto.settings.drivers import RivalSettings
from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.features.prices import CUT, CUT_BEFORE, LEVEL, REGULAR


class DealLifts:
    """Which of some covariates make up the appeal, and what they lift each row by.

    Attributes:
        covariates: Those that do, as a display does and the weather does not.
        no_nests: The nests if every product has its own.
        periods: The history's rows by shelf and period, under those.
    """

    def __init__(self, windows: Windows, covariates: list[str], settings: RivalSettings) -> None:
        self.windows = windows
        self.history = history = windows.history
        self.items = Items(history, windows.recency)
        self.no_nests = np.arange(int(history.codes["product"].max()) + 1)
        no_lifts = np.ones(len(history), np.float32)
        self.periods = ShelfPeriods(self.items.shelves(no_lifts, self.no_nests), history)
        self._shelf_rows = sum_by(self.periods.shelf)
        self.covariates = [
            name
            for name in covariates
            if name not in (CUT_BEFORE, LEVEL)
            and self._share_within_shelves(name) > settings.least_own_variance
        ]

    def lift(self, slopes: dict[str, Slopes]) -> Floats:
        """Return each row's lift under these `slopes`."""
        parts = [slopes[name] for name in self.covariates]
        return self.history.map_chunks(partial(product_of, parts))

    def shelves(self, slopes: dict[str, Slopes], lift: Floats, nests: Ints) -> Shelves:
        """Return the shelves. A usual lift is that of an item's deals at its last regular price."""
        if CUT in self.covariates:
            history = self.history
            last_rows = self.items.last_rows
            last = {n: last_rows.covariates[n][self.items.of_row] for n in (REGULAR, LEVEL)}
            at_last_prices = replace(history, covariates=history.covariates | last)
            price = slopes[CUT].ratio
            lift = lift * at_last_prices.map_chunks(price) / history.map_chunks(price)
        return self.items.shelves(lift, nests)

    def _share_within_shelves(self, covariate: str) -> float:
        """Return the share of its variance over time that products do not have in common."""
        shelf = self.periods.shelf
        values = np.nan_to_num(self.history.covariates[covariate].astype(np.float32))
        values = self.windows.centred(values, self.windows.recency)
        squares_between = np.sum(sum_by(shelf, values) ** 2 / self._shelf_rows)
        squares = np.einsum("i,i->", values, values, dtype=float)
        return float((squares - squares_between) / len(values) / (np.var(values) + 1e-9))
