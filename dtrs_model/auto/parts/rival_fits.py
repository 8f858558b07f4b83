"""Fitting what products take from each other, together with their own prices and drivers.

The model of `rivals.py` is not linear, since the rivals' appeal depends on the very slopes that are
being fitted. So each pass of the regression takes it as linear around the last estimates, as in the
method of Gauss and Newton.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dtrs_model.auto.parts.drivers import Slopes
from dtrs_model.auto.parts.part import product_of
from dtrs_model.auto.parts.rivals import Rivals
from dtrs_model.auto.parts.slope_fits import SlopeRegression
from dtrs_model.auto.regression.regressors import NEST_APPEAL, SHELF_APPEAL, Regressor, scale_of
from dtrs_model.auto.regression.windows import Windows
from dtrs_model.auto.rivals.evidence import Estimate, Residuals, diversion
from dtrs_model.auto.rivals.nests import find_nests
from dtrs_model.auto.rivals.shelves import LEAST_APPEAL, ShelfPeriods, Stocked
from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.features.covariates import CLOSE_RIVALS, FAR_RIVALS
from dtrs_model.features.prices import CUT, CUT_BEFORE, LEVEL, REGULAR
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.history import History

RIVALS = "rivals"


class RivalFitter:
    """Goes on from a `regression` in which every product stands alone.

    Attributes:
        evidence: A first estimate of the diversion. Its error is infinite if there can be none.
    """

    def __init__(self, windows: Windows, offset: Floats, regression: SlopeRegression) -> None:
        history = windows.history
        self.windows = windows
        self.offset = offset
        self.regression = regression
        self.settings = regression.settings.rivals
        self.stocked = Stocked(history, windows.recency)
        self.at_last_prices = _at_last_prices(history, self.stocked)

        own_nests = np.arange(int(history.codes["product"].max()) + 1)
        shelves = self.stocked.shelves(np.ones(len(history), np.float32), own_nests)
        self.periods = ShelfPeriods(shelves, history)
        slopes = regression.slopes()
        self.deals = [name for name in slopes if self._is_a_deal(name)]
        self.evidence = Estimate(0.0, np.inf)
        if not self.deals:
            return

        lift, usual = self._lifts(slopes)
        shelves = self.stocked.shelves(usual, own_nests)
        self.share = shelves.nest_share[self.periods.item]
        others = [part for name, part in slopes.items() if name not in self.deals]
        expected = offset * lift * history.map_chunks(partial(product_of, others))
        self.residuals = Residuals.of(windows, expected, lift)
        sums = self.periods.sums(shelves, lift, history.exposure, np.zeros(len(history)))
        self.evidence = diversion(windows, self.residuals, np.maximum(1 + sums.far, LEAST_APPEAL))

    def fit(self) -> tuple[dict[str, Slopes], Rivals]:
        """Return the slopes and the rivals, fitted together."""
        history = self.windows.history
        nests = find_nests(history, self.periods.shelf, self.share, self.residuals, self.settings)
        slopes = self.regression.slopes()
        first_diversion = np.array([min(self.evidence.mean, self.settings.most_diversion)])
        rivals, lift = self._rivals(slopes, nests, np.zeros(1), first_diversion)
        has_nests = len(np.unique(nests)) < len(nests)
        if has_nests:
            self.periods = ShelfPeriods(rivals.shelves, history)

        appeals = [SHELF_APPEAL, NEST_APPEAL] if has_nests else [SHELF_APPEAL]
        regressors = [*self.regression.regressors, *map(Regressor.of_appeal, appeals)]
        regression = SlopeRegression(
            self.windows, regressors, self.regression.settings, start=self.regression
        )
        for _ in range(self.settings.most_passes):
            regression.step(*self._linearised(rivals, lift, slopes))
            slopes = regression.slopes()
            closeness = self._by_category(slopes.get(NEST_APPEAL), self.settings.most_closeness)
            diversions = self._by_category(slopes[SHELF_APPEAL], self.settings.most_diversion)
            rivals, lift = self._rivals(slopes, nests, closeness, diversions)
            if regression.has_converged:
                break
        rivals = rivals.with_kept(self.stocked.last_rows, self.stocked.size)
        return {name: part for name, part in slopes.items() if name not in appeals}, rivals

    def _is_a_deal(self, covariate: str) -> bool:
        """Whether it sets a product apart from its shelf, as a display does but not weather."""
        if covariate in (CUT_BEFORE, LEVEL):
            return False
        shelf = self.periods.shelf
        values = np.nan_to_num(self.windows.history.covariates[covariate].astype(np.float32))
        values = self.windows.centred(values, self.windows.recency)
        shelf_means = sum_by(shelf, values) / sum_by(shelf)
        own_variance = np.var(values - shelf_means[shelf])
        return bool(own_variance > self.settings.least_own_variance * np.var(values) + 1e-12)

    def _lifts(self, slopes: dict[str, Slopes]) -> tuple[Floats, Floats]:
        """Return each row's lift from its deals, and the same at its item's last regular price."""
        history = self.windows.history
        of_drivers = [slopes[name] for name in self.deals if name != CUT]
        lift = history.map_chunks(partial(product_of, of_drivers))
        if CUT not in self.deals:
            return lift, lift
        price = slopes[CUT].ratio
        return lift * history.map_chunks(price), lift * self.at_last_prices.map_chunks(price)

    def _rivals(
        self, slopes: dict[str, Slopes], nests: Ints, closeness: Floats, diversions: Floats
    ) -> tuple[Rivals, Floats]:
        """Return the part under these `slopes`, and each row's lift."""
        lift, usual = self._lifts(slopes)
        deals = tuple(slopes[name] for name in self.deals)
        shelves = self.stocked.shelves(usual, nests)
        kept = np.ones(1)
        return Rivals(RIVALS, FAR_RIVALS, (), deals, shelves, closeness, diversions, kept), lift

    def _linearised(
        self, rivals: Rivals, lift: Floats, slopes: dict[str, Slopes]
    ) -> tuple[Windows, Floats]:
        """Return the windows and the offset of a pass.

        The columns of the deals are scaled by the share of their effect that is kept. The offset
        makes up the rest, so that the present coefficients give what the model does.
        """
        history = self.windows.history
        closeness = rivals.closeness_of(history)
        sums = self.periods.sums(rivals.shelves, lift, history.exposure, closeness)
        terms = {CLOSE_RIVALS: sums.close, FAR_RIVALS: sums.far}
        rows = replace(history, covariates=history.covariates | terms)
        log_nest, shelf, kept = rivals.competition(rows, lift)
        d = rivals.diversion_of(history)

        # Each appeal's column is the derivative of log units by its coefficient.
        has_close_rivals = rivals.shelves.has_close_rivals(history.codes["product"])
        columns = {
            NEST_APPEAL: -log_nest * has_close_rivals,
            SHELF_APPEAL: (1 - shelf) / (1 - d + d * shelf),
        }
        log_offset = (
            (1 - kept) * np.log(lift) - np.log1p(d * (shelf - 1)) - d * columns[SHELF_APPEAL]
        )
        columns |= {scale_of(name): kept for name in self.deals}
        columns = {name: values.astype(np.float32) for name, values in columns.items()}
        return self.windows.with_covariates(columns), self.offset * np.exp(
            log_offset, dtype=np.float32
        )

    def _by_category(self, slopes: Slopes | None, most: float) -> Floats:
        """Return each category's coefficient, and lastly that of all, held from 0 to `most`."""
        if slopes is None:
            return np.zeros(1)
        category = self.windows.history.codes.get("category", np.array([UNSEEN]))
        categories = np.append(np.arange(int(category.max()) + 1), UNSEEN)
        codes = {"store": categories, "category": categories}
        return np.clip(slopes.coefficients(codes)[:, 0], 0, most)


def _at_last_prices(history: History, stocked: Stocked) -> History:
    """Give every row its item's last regular price, and leave its deal as it was."""
    if REGULAR not in history.covariates:
        return history
    last = {name: stocked.last_rows.covariates[name][stocked.item] for name in (REGULAR, LEVEL)}
    return replace(history, covariates=history.covariates | last)
