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
from dtrs_model.auto.rivals.shelves import LEAST_APPEAL, NO_RIVALS, ShelfPeriods, Stocked
from dtrs_model.common.arrays import Floats, sum_by
from dtrs_model.features.covariates import FAR_RIVALS
from dtrs_model.features.prices import CUT, CUT_BEFORE, LEVEL, REGULAR
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.history import History

RIVALS = "rivals"


class RivalFitter:
    """Goes on from a `regression` in which every product stands alone.

    Attributes:
        evidence: A first estimate of the diversion. Its error is infinite if there can be none.
        nests: Each product's, by the code of its first product.
    """

    def __init__(self, windows: Windows, offset: Floats, regression: SlopeRegression) -> None:
        history = windows.history
        self.windows = windows
        self.offset = offset
        self.regression = regression
        self.settings = regression.settings.rivals
        self.stocked = Stocked(history, windows.recency)
        self.at_last_prices = _at_last_prices(history, self.stocked)

        self.nests = np.arange(int(history.codes["product"].max()) + 1)
        shelves = self.stocked.shelves(np.ones(len(history), np.float32), self.nests)
        self.periods = ShelfPeriods(shelves, history)
        slopes = regression.slopes()
        self.deals = [name for name in slopes if self._is_a_deal(name)]
        self.evidence = Estimate(0.0, np.inf)
        if not self.deals:
            return

        lift, usual = self._lifts(slopes)
        shelves = self.stocked.shelves(usual, self.nests)
        others = [part for name, part in slopes.items() if name not in self.deals]
        expected = offset * lift * history.map_chunks(partial(product_of, others))
        residuals = Residuals.of(windows, expected, lift)
        self.weight = residuals.weight
        sums = self.periods.sums(shelves, lift, history.exposure, np.zeros_like(lift))
        self.evidence = diversion(windows, residuals, np.maximum(1 + sums.far, LEAST_APPEAL))
        if self.rules_out_rivals:
            return
        share = shelves.nest_share[self.periods.item]
        self.nests = find_nests(history, self.periods.shelf, share, residuals, self.settings)

    @property
    def has_nests(self) -> bool:
        return len(np.unique(self.nests)) < len(self.nests)

    @property
    def finds_rivals(self) -> bool:
        mean, error = self.evidence
        is_likely = mean > self.settings.likely_errors * error
        return self.has_nests or (is_likely and not self.rules_out_rivals)

    @property
    def rules_out_rivals(self) -> bool:
        mean, error = self.evidence
        return max(mean, 0) + self.settings.clear_errors * error < self.settings.slight_diversion

    def fit(self) -> tuple[dict[str, Slopes], Rivals]:
        """Return the slopes and the rivals, fitted together."""
        history = self.windows.history
        slopes = self.regression.slopes()
        first_diversion = np.clip(np.float32([self.evidence.mean]), 0, self.settings.most_diversion)
        rivals, lift = self._rivals(slopes, np.zeros(1, np.float32), first_diversion)
        if self.has_nests:
            self.periods = ShelfPeriods(rivals.shelves, history)

        overall = [replace(slopes[name], tiers=slopes[name].tiers[:1]) for name in self.deals]
        self.typical_log_lift = np.log(history.map_chunks(partial(product_of, overall)))

        regression = self.regression
        own_regressors = regression.regressors
        appeals = [SHELF_APPEAL, NEST_APPEAL] if self.has_nests else [SHELF_APPEAL]
        regression = regression.going_on([*own_regressors, *map(Regressor.of_appeal, appeals)])
        for _ in range(self.settings.most_passes):
            regression.step(*self._linearised(rivals, lift, with_appeals=True))
            slopes = regression.slopes()
            closeness = self._by_category(slopes.get(NEST_APPEAL), self.settings.most_closeness)
            diversions = self._by_category(slopes[SHELF_APPEAL], self.settings.most_diversion)
            rivals, lift = self._rivals(slopes, closeness, diversions)
            if regression.has_converged:
                break

        # The own slopes must make up for the damping that the last k and d bring.
        regression = regression.going_on(own_regressors)
        for _ in range(self.settings.most_passes):
            regression.step(*self._linearised(rivals, lift, with_appeals=False))
            slopes = regression.slopes()
            rivals, lift = self._rivals(slopes, closeness, diversions)
            if regression.has_converged:
                break
        return slopes, rivals.with_kept(self.stocked.last_rows, self.stocked.size)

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
        self, slopes: dict[str, Slopes], closeness: Floats, diversions: Floats
    ) -> tuple[Rivals, Floats]:
        """Return the part under these `slopes`, and each row's lift."""
        lift, usual = self._lifts(slopes)
        deals = tuple(slopes[name] for name in self.deals)
        shelves = self.stocked.shelves(usual, self.nests)
        kept = np.ones(1)
        return Rivals(RIVALS, FAR_RIVALS, (), deals, shelves, closeness, diversions, kept), lift

    def _linearised(
        self, rivals: Rivals, lift: Floats, with_appeals: bool
    ) -> tuple[Windows, Floats]:
        """Return the windows and the offset of a pass.

        The columns of the deals are scaled by the share of their effect that is kept. The offset
        makes up the rest, so that the present coefficients give what the model does.
        """
        history = self.windows.history
        k = rivals.closeness_of(history)
        d = rivals.diversion_of(history)
        sums = self.periods.sums(rivals.shelves, lift, history.exposure, k)
        log_nest, shelf, kept = rivals.competition(history, lift, sums)
        columns = {scale_of(name): kept for name in self.deals}
        log_offset = (1 - kept) * np.log(lift) - k * log_nest - np.log1p(d * (shelf - 1))

        if with_appeals:
            alone = rivals.competition(history, lift, NO_RIVALS)
            has_close_rivals = rivals.shelves.has_close_rivals(history.codes["product"])
            by_k = (-each * has_close_rivals for each in (log_nest, alone.log_nest))
            by_d = ((1 - each) / (1 + d * (each - 1)) for each in (shelf, alone.shelf))
            columns[NEST_APPEAL] = self._column(*by_k, kept)
            columns[SHELF_APPEAL] = self._column(*by_d, kept)
            log_offset -= k * columns[NEST_APPEAL] + d * columns[SHELF_APPEAL]
        return self.windows.with_covariates(columns), self.offset * np.exp(log_offset)

    def _column(self, derivative: Floats, own_part: Floats, kept: Floats) -> Floats:
        """Return the column of k or d, from the `derivative` of log units by it.

        Its `own_part` comes from the row's own deal. As it stands, that would take the way in which
        best-sellers' lifts differ from the others' for evidence. So it is replaced by its
        regression on a typical product's lift, which the overall slopes make up for exactly.
        """
        typical = kept * self.typical_log_lift
        x = self.windows.centred(typical, self.weight)
        slope = np.sum(self.weight * x * own_part) / (np.sum(self.weight * x**2) + 1e-9)
        return derivative - own_part + slope * typical

    def _by_category(self, slopes: Slopes | None, most: float) -> Floats:
        """Return each category's coefficient, and lastly that of all, held from 0 to `most`."""
        if slopes is None:
            return np.zeros(1, np.float32)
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
