"""Fitting what products take from each other, together with their own prices and drivers.

The model of `rivals.py` is not linear, since the rivals' appeal depends on the very slopes that are
being fitted. So each pass of the regression takes it as linear around the last estimates, as in the
method of Gauss and Newton.
"""

from dataclasses import replace

import numpy as np

from dtrs_model.auto.parts.drivers import Slopes
from dtrs_model.auto.parts.rival_search import Findings
from dtrs_model.auto.parts.rivals import Position, Rivals
from dtrs_model.auto.parts.slope_fits import SlopeRegression
from dtrs_model.auto.regression.regressors import NEST_APPEAL, SHELF_APPEAL, Regressor, scale_of
from dtrs_model.auto.regression.windows import Windows
from dtrs_model.auto.rivals.nested_logit import Competition
from dtrs_model.auto.rivals.shelves import NO_RIVALS, ShelfPeriods
from dtrs_model.common.arrays import Floats
from dtrs_model.features.covariates import FAR_RIVALS
from dtrs_model.panel.grouping import UNSEEN


class RivalFitter:
    """Goes on from a `regression` in which every product stands alone, and multiplies `offset`.

    Attributes:
        slopes, rivals: The present estimates.
        lift: (rows,) what those slopes lift each row by.
    """

    def __init__(self, findings: Findings, offset: Floats, regression: SlopeRegression) -> None:
        self.deals = deals = findings.deals
        self.findings = findings
        self.offset = offset
        self.regression = regression
        self.settings = regression.settings.rivals
        self._set_estimates(np.zeros(1, np.float32), np.full(1, findings.diversion, np.float32))
        self.periods = deals.periods
        if findings.has_nests:
            self.periods = ShelfPeriods(self.rivals.shelves, deals.history)
        overall = {name: replace(part, tiers=part.tiers[:1]) for name, part in self.slopes.items()}
        self.typical_log_lift = np.log(deals.lift(overall))

    def fit(self) -> tuple[dict[str, Slopes], Rivals]:
        """Return the slopes and the rivals, fitted together."""
        settings = self.settings
        own = self.regression.regressors
        appeals = [SHELF_APPEAL, NEST_APPEAL] if self.findings.has_nests else [SHELF_APPEAL]
        self.regression = self.regression.going_on([*own, *map(Regressor.of_appeal, appeals)])
        for _ in range(settings.most_passes):
            self.regression.step(*self._linearised(with_appeals=True))
            closeness = self._by_category(NEST_APPEAL, settings.most_closeness)
            self._set_estimates(closeness, self._by_category(SHELF_APPEAL, settings.most_diversion))
            if self.regression.has_converged:
                break

        # The own slopes must make up for the damping that the last k and d bring.
        self.regression = self.regression.going_on(own)
        for _ in range(settings.most_passes):
            self.regression.step(*self._linearised(with_appeals=False))
            self._set_estimates(self.rivals.closeness, self.rivals.diversion)
            if self.regression.has_converged:
                break
        return self.slopes, self.rivals.with_kept(self.deals.items)

    def _set_estimates(self, closeness: Floats, diversion: Floats) -> None:
        """Make the regression's last slopes, with these k and d, the present estimates."""
        self.slopes = self.regression.slopes()
        self.lift = self.deals.lift(self.slopes)
        self.rivals = Rivals(
            name="rivals",
            covariate=FAR_RIVALS,
            usual=(),
            deals=tuple(self.slopes[name] for name in self.deals.covariates),
            shelves=self.deals.shelves(self.slopes, self.lift, self.findings.nests),
            closeness=closeness,
            diversion=diversion,
            most_diversion=self.findings.most_diversion,
            kept=np.ones(1),
        )

    def _linearised(self, with_appeals: bool) -> tuple[Windows, Floats]:
        """Return the windows and the offset of a pass.

        The columns of the deals are scaled by the share of their effect that is kept. The offset
        makes up the rest, so that the present coefficients give what the model does.
        """
        history = self.deals.history
        rivals = self.rivals
        _, k, d = position = rivals.position_of(history)
        sums = self.periods.sums(rivals.shelves, self.lift, history.exposure, k)
        whole = rivals.competition(position, self.lift, sums)
        columns = {scale_of(name): whole.kept for name in self.deals.covariates}
        log_offset = (1 - whole.kept) * np.log(self.lift) + whole.log_ratio()
        if with_appeals:
            columns |= self._appeal_columns(whole, position)
            # A row that is held to its shelf's limit says nothing of its category's d.
            columns[SHELF_APPEAL] *= d >= rivals.category_diversion(history)
            log_offset -= k * columns[NEST_APPEAL] + d * columns[SHELF_APPEAL]
        return self.deals.windows.with_covariates(columns), self.offset * np.exp(log_offset)

    def _appeal_columns(self, whole: Competition, position: Position) -> dict[str, Floats]:
        """Return the columns of k and d, which are the derivatives of log units by them.

        Part of each comes from the row's own deal. As it stands, that would take the way in which
        best-sellers' lifts differ from the others' for evidence. So it is replaced by its
        regression on a typical product's lift, which the overall slopes make up for exactly.
        """
        history = self.deals.history
        windows = self.deals.windows
        alone = self.rivals.competition(position, self.lift, NO_RIVALS)
        has_close_rivals = self.rivals.shelves.has_close_rivals(history.codes["product"])
        typical = whole.kept * self.typical_log_lift
        weight = windows.recency * (windows.level(self.lift) * self.lift) ** windows.volume_power
        x = windows.centred(typical, weight)

        def column(derivative: Floats, own_part: Floats) -> Floats:
            slope = np.sum(weight * x * own_part) / (np.sum(weight * x**2) + 1e-9)
            return derivative - own_part + slope * typical

        return {
            NEST_APPEAL: column(whole.by_k() * has_close_rivals, alone.by_k() * has_close_rivals),
            SHELF_APPEAL: column(whole.by_d(), alone.by_d()),
        }

    def _by_category(self, appeal: str, most: float) -> Floats:
        """Return each category's coefficient, and lastly that of all, held from 0 to `most`."""
        slopes = self.regression.slopes().get(appeal)
        if slopes is None:
            return np.zeros(1, np.float32)
        category = self.deals.history.codes.get("category", np.array([UNSEEN]))
        categories = np.append(np.arange(int(category.max()) + 1), UNSEEN)
        codes = {"store": categories, "category": categories}
        return np.clip(slopes.coefficients(codes)[:, 0], 0, most)
