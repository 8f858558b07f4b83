"""One regression on the prices and drivers, by iteratively reweighted least squares."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from dtrs_model.auto.parts.drivers import Coefficients, Slopes
from dtrs_model.auto.regression.hierarchy import Conditional, Posterior, Tier, posteriors
from dtrs_model.auto.regression.regressors import Regressor
from dtrs_model.auto.regression.windows import Windows, WindowSums
from dtrs_model.auto.settings.drivers import DriverSettings
from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.features.prices import CUT, CUT_BEFORE, LEVEL
from dtrs_model.panel.grouping import Grouping, distinct_groupings
from dtrs_model.panel.history import Rows
from dtrs_model.panel.layout import SERIES

# The names of the parts. Any other driver's is that of its column.
PRICE_PARTS = {CUT: "price", CUT_BEFORE: "dip after a deal", LEVEL: "price level"}
# Groupings from coarse to fine. The empty one has all sales in one group.
SLOPE_TIERS = [(), ("category",), ("product",), SERIES]
# A deviation with this share of its usual variance stays at zero.
_NO_DEVIATION = 1e-9


class SlopeRegression:
    """A hierarchical regression on some `regressors`, which goes one pass at a time.

    Promotions and exposure have effects too, for which no driver must get the credit. So they enter
    as controls. The commonest promotion is the reference.

    Attributes:
        passes: How many it has made, with those of the regression that it started from.
        has_converged: Whether the last one changed little.
    """

    def __init__(
        self,
        windows: Windows,
        regressors: list[Regressor],
        settings: DriverSettings,
        start: "SlopeRegression | None" = None,
    ) -> None:
        history = windows.history
        self._windows = windows
        self.regressors = regressors
        self.settings = settings
        self.passes: int = start.passes if start else 0
        self.has_converged = False
        self._results: list[Posterior] = []

        self._promotions = np.zeros(0, int)
        if "promotion" in history.codes:
            commonest_first = np.argsort(-sum_by(history.codes["promotion"]), kind="stable")
            self._promotions = commonest_first[1 : settings.most_flags]
        self._exposure_varies = bool(np.ptp(history.exposure))
        controls = len(self._promotions) + self._exposure_varies

        sds = [regressor.prior_sds(settings.regressors) for regressor in regressors]
        self._prior_variance = np.concatenate([*sds, np.full(controls, settings.control_sd)]) ** 2
        edges = np.cumsum([0, *map(len, sds), controls])
        names = [*(regressor.covariate for regressor in regressors), None]
        self._columns = {n: slice(*ends) for n, ends in zip(names, pairwise(edges), strict=True)}

        k = len(self._prior_variance)
        groupings = start._groupings if start else _groupings(windows, k, settings)
        self._groupings: list[tuple[Grouping, Ints]] = groupings
        self._tiers = self._hierarchy()
        self._variances = [tier.prior_variance.copy() for tier in self._tiers]
        self._coefficients: Floats = np.zeros((len(self._groupings[-1][0]), k))
        if start:
            self._take_over(start)

    def going_on(self, regressors: list[Regressor]) -> "SlopeRegression":
        """Return a regression on other `regressors`, which starts from this one."""
        return SlopeRegression(self._windows, regressors, self.settings, start=self)

    def run(self, windows: Windows, offset: Floats, most_passes: int) -> None:
        """Make passes until it has converged, or has made `most_passes` in all."""
        while self.passes < most_passes and not self.has_converged:
            self.step(windows, offset)

    def step(self, windows: Windows, offset: Floats) -> None:
        """Make one pass. `windows` and `offset` may differ from the last, but not in their rows."""
        settings = self.settings
        leaves, leaf = self._groupings[-1]
        sampled = self.passes < settings.sampled_passes
        sums = windows.normal_equations(
            self._design, offset, leaf, self._coefficients, self.passes == 0, sampled
        )
        # A product's stores share their deals and their luck, so their evidence does not add up.
        by_window, by_cluster = _dispersions(sums)
        noise = by_window if leaves.names == SERIES else by_cluster
        leaf_tier = replace(self._tiers[-1], evidence_weight=noise / by_cluster)
        gram = sums.gram / noise
        score_at_zero = sums.score / noise + np.einsum("gij,gj->gi", gram, self._coefficients)
        are_settled = leaves.names == SERIES and self.passes >= settings.series_variance_passes
        # The root is a single group, which says nothing of a variance.
        updated_tiers = range(1, len(self._tiers))
        if are_settled:
            updated_tiers = updated_tiers[:-1]
        for update in range(settings.variance_updates):
            if update == 0 or not are_settled:
                conditional = Conditional.of(leaf_tier, self._variances[-1], gram, score_at_zero)
            results = posteriors(conditional, self._tiers[:-1], self._variances[:-1])
            for tier in updated_tiers:
                self._variances[tier] = results[tier].next_variance(settings.prior_groups)

        step = results[-1].mean - self._coefficients
        self._results = results
        self._coefficients = results[-1].mean
        change, size = (np.einsum("gi,gij,gj->", b, gram, b) for b in (step, self._coefficients))
        self.has_converged = not sampled and change <= settings.tolerance**2 * size
        self.passes += 1

    def slopes(self) -> dict[str, Slopes]:
        """Return a part for each regressor, by its covariate."""
        parts = {}
        for regressor in self.regressors:
            covariate = regressor.covariate
            columns = self._columns[covariate]
            tiers = []
            by_tier = zip(self._groupings, self._results, self._variances, strict=True)
            for (grouping, _), posterior, variance in by_tier:
                if regressor.is_by_category and "product" in grouping.names:
                    continue
                covariance = None
                if grouping.names != SERIES:
                    covariance = posterior.covariance[:, columns, columns].astype(np.float32)
                mean = posterior.mean[:, columns].astype(np.float32)
                tiers.append(Coefficients(grouping, mean, covariance, variance[columns]))
            name = PRICE_PARTS.get(covariate, covariate)
            parts[covariate] = Slopes(name, covariate, (), regressor, tuple(tiers))
        return parts

    def _design(self, rows: Rows) -> Floats:
        columns = [regressor.scaled_columns(rows) for regressor in self.regressors]
        columns += [rows.codes["promotion"] == promotion for promotion in self._promotions]
        if self._exposure_varies:
            columns.append(np.log(rows.exposure))
        return np.ascontiguousarray(np.vstack(columns, dtype=np.float32))

    def _hierarchy(self) -> list[Tier]:
        tiers = [Tier(np.zeros(1, int), self._prior_variance)]
        for (_, parent_of_window), (grouping, group_of_window) in pairwise(self._groupings):
            parent = np.zeros(len(grouping), int)
            parent[group_of_window] = parent_of_window
            variance = self.settings.deviation_share**2 * self._prior_variance
            for regressor in self.regressors:
                if regressor.is_by_category and "product" in grouping.names:
                    variance[self._columns[regressor.covariate]] *= _NO_DEVIATION
            tiers.append(Tier(parent, variance))
        return tiers

    def _take_over(self, start: "SlopeRegression") -> None:
        """Go on from the coefficients and variances that `start` has for the same covariates."""
        for name in self._columns.keys() & start._columns.keys():
            here, there = self._columns[name], start._columns[name]
            self._coefficients[:, here] = start._coefficients[:, there]
            for variance, earlier in zip(self._variances, start._variances, strict=True):
                variance[here] = earlier[there]


def _groupings(windows: Windows, k: int, settings: DriverSettings) -> list[tuple[Grouping, Ints]]:
    """Return the tiers for `k` columns, each with its windows' groups."""
    return [
        (grouping, group)
        for grouping, group in distinct_groupings(windows.first_rows.codes, SLOPE_TIERS)
        if grouping.names != SERIES or len(grouping) <= settings.most_gram_entries // k**2
    ]


def _dispersions(sums: WindowSums) -> tuple[float, float]:
    """Estimate the noise as squared scores over their information: by window, and by cluster."""
    information = np.einsum("gii->i", sums.gram)
    varies = information > 1e-9 * information.max()
    if not varies.any():
        return 1.0, 1.0
    by_column = sums.squared_scores[:, varies] / information[varies]
    by_window, by_cluster = np.median(by_column, axis=1) + 1e-9
    return by_window, max(by_window, by_cluster)
