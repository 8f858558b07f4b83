"""A fitted DTRS: from parameters to predictions and their variances."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl
from scipy.special import ndtr

from dtrs_model.common.arrays import TINY, Bools, Floats, Ints
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.modes import Mode
from dtrs_model.solver.fit import Solution, SolverSettings
from dtrs_model.solver.terms import (
    INDIVIDUAL,
    SUBGROUP,
    Term,
    Terms,
    design_rows,
    product_variance,
)
from dtrs_model.storage.schema import stored
from dtrs_model.tensor.columns import Columns
from dtrs_model.tensor.parameter_tables import factor_table, trend_table
from dtrs_model.tensor.request import Request, factored_modes
from dtrs_model.tensor.timeline import Timeline
from dtrs_model.uncertainty.levels import z_value

# The normal critical values z at which calibration keeps an empirical one. They reach a coverage of
# 99.99%, in steps fine enough to interpolate between. Model files depend on this grid.
Z_GRID = np.linspace(0, 4, 81)


@stored(
    "dtrs",
    "columns",
    "settings",
    "modes",
    "timeline",
    "solution",
    "sandwich",
    reaches="critical_values",
)
@dataclass(frozen=True)
class FittedDTRS:
    """Everything that prediction needs.

    Attributes:
        sandwich: Cov(gamma), the covariance of the spline coefficients. Only intervals need it.
        critical_values: For calibrated intervals, (2, len(Z_GRID)): what replaces each normal z,
            for rows of known members and for rows with a new one.
    """

    columns: Columns
    settings: SolverSettings
    modes: tuple[Mode, ...]
    timeline: Timeline
    solution: Solution
    sandwich: Floats | None = None
    critical_values: Floats | None = None

    @property
    def diagnostics(self) -> dict[str, bool]:
        return {"converged": self.solution.converged, "collapsed": self.solution.collapsed}

    def predict(self, rows: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
        """Return `forecast` by equation (2), bounds by (10) and (11), and the two flags."""
        request = Request.encode(rows, self.columns, self.modes, self.timeline)
        forecast, sd = self._mean_and_sd(
            request, with_sd=bool(levels), calibrated=self.critical_values is not None
        )
        return request.forecast_table(forecast, sd, levels, partial(self._critical_value, request))

    def factors(self) -> pl.DataFrame:
        return factor_table(factored_modes(self.modes), self.solution.terms)

    def trends(self, rows: pl.DataFrame) -> pl.DataFrame:
        times, groups, _ = self.timeline.encode(rows, self.columns)
        return trend_table(self.timeline.bases(times, groups), self.solution.terms)

    def terms_with_fallbacks(self) -> Terms:
        """Return the terms with one more row in each mode, which the index `UNSEEN` picks.

        A new member has p = 0 (section 3.2). A new subgroup has the mean q of the mode's members.
        """
        individual, subgroup = self.solution.terms
        p_tables = tuple(np.vstack([p, np.zeros(individual.rank)]) for p in individual.factors)
        q_tables = tuple(
            np.vstack([q, q[mode.group_of].mean(axis=0)])
            for q, mode in zip(subgroup.factors, factored_modes(self.modes), strict=True)
        )
        return Term(p_tables, individual.coefficients), Term(q_tables, subgroup.coefficients)

    def calibrate(self, rows: pl.DataFrame) -> Floats:
        """Estimate `critical_values` on rows that this fit has not seen.

        The one for z is the quantile of |y - yhat| / sd at the normal's coverage, 2 Phi(z) - 1.
        Truly new members are too few to go by, so for those each row is forecast again with one of
        its members hidden at random.
        """
        request = Request.encode(rows, self.columns, self.modes, self.timeline)
        row_count, mode_count = request.members.shape
        hidden_mode = np.random.default_rng(0).integers(mode_count, size=row_count)
        with_one_hidden = request.members.copy()
        with_one_hidden[np.arange(row_count), hidden_mode] = UNSEEN

        critical_values = []
        for members in (request.members, with_one_hidden):
            variant = replace(request, members=members)
            forecast, sd = self._mean_and_sd(variant, with_sd=True, calibrated=True)
            standardised = np.abs(rows[self.columns.target].to_numpy() - forecast) / (sd + TINY)
            critical_values.append(np.quantile(standardised, 2 * ndtr(Z_GRID) - 1))
        return np.array(critical_values)

    def _critical_value(self, request: Request, level: float) -> Floats | float:
        """Return the half-width of an interval in standard deviations: one number, or (rows,)."""
        z = z_value(level)
        if self.critical_values is None:
            return z
        for_known, for_new = (np.interp(z, Z_GRID, values) for values in self.critical_values)
        return np.where(request.cold_start, for_new, for_known)

    def _mean_and_sd(
        self, request: Request, with_sd: bool, calibrated: bool
    ) -> tuple[Floats, Floats]:
        """Return the (rows,) predictions of equation (2), and their errors' standard deviations.

        With w a row of the design matrix of gamma,

            var(error) = w' Cov(gamma) w + the mean squared error of training            (11)

        `calibrated` adds the variance of new members' individual terms. Without `with_sd`, the
        second result has only the training error.
        """
        terms = self.terms_with_fallbacks()
        forecast = np.zeros(len(request.times))
        variance = np.zeros(len(request.times))
        for chunk in request.chunks():
            members = request.members[chunk]
            bases = self.timeline.bases(request.times[chunk], request.time_group[chunk])
            trends = [basis @ term.coefficients for term, basis in zip(terms, bases, strict=True)]
            loadings = [
                terms[INDIVIDUAL].loadings(members),
                terms[SUBGROUP].loadings(request.groups[chunk]),
            ]
            for trend, loading in zip(trends, loadings, strict=True):
                forecast[chunk] += np.einsum("ij,ij->i", trend, loading)
            if not with_sd:
                continue
            assert self.sandwich is not None
            w = np.hstack(list(map(design_rows, bases, loadings)))
            variance[chunk] = np.einsum("ij,ij->i", w @ self.sandwich, w)
            if calibrated:
                variance[chunk] += _new_member_variance(
                    terms[INDIVIDUAL], trends[INDIVIDUAL], members
                )
        return forecast, np.sqrt(np.maximum(variance, 0) + self.solution.mean_squared_error)


def _new_member_variance(individual: Term, trends: Floats, members: Ints) -> Floats:
    """Return the (rows,) variance of the individual term, which is 0 where no member is new.

    A new member's p is taken as random, with mean 0 and the second moments of its mode's fitted
    factors. `individual` has its fallback rows. `trends` is (rows, r), and `members` (rows, modes).
    """
    means = [trends]
    covariances: dict[int, tuple[Floats | Bools, Floats]] = {}
    for p, member in zip(individual.factors, members.T, strict=True):
        fitted_members = len(p) - 1
        covariances[len(means)] = (member == UNSEEN, p.T @ p / fitted_members)
        means.append(p[member])
    return product_variance(means, covariances)
