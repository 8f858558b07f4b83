"""A fitted DTRS: from parameters to predictions."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl
from scipy.special import ndtr

from dtrs_model.common.arrays import Floats
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.modes import Mode
from dtrs_model.solver.fit import Solution, SolverSettings
from dtrs_model.solver.terms import INDIVIDUAL, Term, Terms, design_rows, product_variance
from dtrs_model.storage.schema import stored
from dtrs_model.tensor.columns import Columns
from dtrs_model.tensor.labelled import factor_table, trend_table
from dtrs_model.tensor.request import Request, factored
from dtrs_model.tensor.timeline import Timeline
from dtrs_model.uncertainty.levels import normal_reach

# Calibration keeps what takes the place of each of these half-widths of a normal interval.
NORMAL_REACHES = np.linspace(0, 4, 81)


@stored("dtrs", "columns", "settings", "modes", "timeline", "solution", "sandwich", "reaches")
@dataclass(frozen=True)
class FittedDTRS:
    """Everything that prediction needs.

    Attributes:
        sandwich: The covariance of gamma, which bounds need.
        reaches: For calibrated intervals, (2, `NORMAL_REACHES`) for known and for new members.
    """

    columns: Columns
    settings: SolverSettings
    modes: tuple[Mode, ...]
    timeline: Timeline
    solution: Solution
    sandwich: Floats | None = None
    reaches: Floats | None = None

    @property
    def outcome(self) -> dict[str, bool]:
        return {"converged": self.solution.converged, "collapsed": self.solution.collapsed}

    def predict(self, rows: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
        """Return `forecast` by equation (2), bounds by (10) and (11), and the two flags."""
        request = Request.encode(rows, self.columns, self.modes, self.timeline)
        forecast, spread = self._moments(request, bool(levels), self.reaches is not None)
        return request.answer(forecast, spread, levels, partial(self._reach, request))

    def factors(self) -> pl.DataFrame:
        return factor_table(factored(self.modes), self.solution.terms)

    def trends(self, rows: pl.DataFrame) -> pl.DataFrame:
        times, groups, _ = self.timeline.encode(rows, self.columns)
        return trend_table(self.timeline.bases(times, groups), self.solution.terms)

    def reaches_on(self, rows: pl.DataFrame) -> Floats:
        """Measure `reaches` on rows that this fit has not seen.

        New members are too few to go by, so each row is also forecast with one member hidden.
        """
        request = Request.encode(rows, self.columns, self.modes, self.timeline)
        hidden, (count, modes) = request.members.copy(), request.members.shape
        hidden[np.arange(count), np.random.default_rng(0).integers(modes, size=count)] = UNSEEN
        reaches = []
        for members in (request.members, hidden):
            forecast, spread = self._moments(replace(request, members=members), True, True)
            sizes = np.abs(rows[self.columns.target].to_numpy() - forecast) / (spread + 1e-150)
            reaches.append(np.quantile(sizes, 2 * ndtr(NORMAL_REACHES) - 1))
        return np.array(reaches)

    def _reach(self, request: Request, level: float) -> Floats | float:
        if self.reaches is None:
            return normal_reach(level)
        known, new = (np.interp(normal_reach(level), NORMAL_REACHES, each) for each in self.reaches)
        return np.where(request.cold_start, new, known)

    def _moments(
        self, request: Request, with_spread: bool, with_new_members: bool
    ) -> tuple[Floats, Floats]:
        """Return each row's prediction and the standard deviation of its error."""
        terms = self.terms_with_fallbacks()
        forecast, variance = np.zeros((2, len(request.times)))
        for chunk in request.chunks():
            bases = self.timeline.bases(request.times[chunk], request.time_group[chunk])
            members = request.members[chunk]
            loadings = [terms[0].loadings(members), terms[1].loadings(request.groups[chunk])]
            trends = [basis @ term.coefficients for term, basis in zip(terms, bases, strict=True)]
            for trend, loading in zip(trends, loadings, strict=True):
                forecast[chunk] += np.einsum("ij,ij->i", trend, loading)
            if with_spread:
                assert self.sandwich is not None
                design = np.hstack(list(map(design_rows, bases, loadings)))
                variance[chunk] = np.einsum("ij,ij->i", design @ self.sandwich, design)
            if with_spread and with_new_members:
                own = list(zip(terms[INDIVIDUAL].factors, members.T, strict=True))
                variance[chunk] += product_variance(
                    [trends[INDIVIDUAL], *(p[member] for p, member in own)],
                    {
                        mode: (member == UNSEEN, p.T @ p / (len(p) - 1))
                        for mode, (p, member) in enumerate(own, start=1)
                    },
                )
        return forecast, np.sqrt(np.maximum(variance, 0) + self.solution.mean_squared_error)

    def terms_with_fallbacks(self) -> Terms:
        """Append the row that `UNSEEN` picks: p = 0, and the mean q of the mode's members."""
        individual, subgroup = self.solution.terms
        own = tuple(np.vstack([p, np.zeros(individual.rank)]) for p in individual.factors)
        shared = tuple(
            np.vstack([q, q[mode.group_of].mean(axis=0)])
            for q, mode in zip(subgroup.factors, factored(self.modes), strict=True)
        )
        return Term(own, individual.coefficients), Term(shared, subgroup.coefficients)
