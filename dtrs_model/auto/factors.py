"""The DTRS tensor term, fitted by MBI to what the levels leave, with trends safe to extend."""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.levels import HALF_LIFE, precision
from dtrs_model.auto.scale import SERIES_OFFSET, compress, expand
from dtrs_model.common.arrays import Floats, Ints, numbered
from dtrs_model.common.workers import Effort
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import Layout
from dtrs_model.solver.cells import sort_into_cells
from dtrs_model.solver.fit import SolverSettings, solve
from dtrs_model.solver.objective import Problem
from dtrs_model.solver.terms import Term

RANK, PENALTY = 6, 60.0
KNOT_MONTHS = 4
# The size of a step, a month's season or a shock in a trend, relative to its constant.
DETAIL = 0.2
# Thin series can have wild factors, so the term may multiply or divide by this at most.
BOUND = 5.0


def safe_basis(months: Ints, first: int, origin: int) -> Floats:
    """Return a constant, a linear spline and month-of-year columns: (months, size).

    The spline is written as ramps, so the ridge penalises differences between its knots. Every
    ramp is zero from `origin` on, so trends are flat beyond the data.
    """
    knots = np.arange(origin, first, -KNOT_MONTHS)
    ramps = np.clip((knots - months[:, None]) / KNOT_MONTHS, 0, 1)
    seasons = np.eye(12)[months % 12] - 1 / 12
    return np.hstack([np.ones((len(months), 1)), DETAIL * ramps, DETAIL * seasons])


@dataclass(frozen=True)
class Factors:
    """Equation (2) with the subgroup term as a last component. Unseen members have zero factors.

    Attributes:
        names: Per mode, the id column and its label column or None.
        objectives: Equation (3) before the final run of MBI and after each of its iterations.
    """

    names: tuple[tuple[str, str | None], ...]
    terms: tuple[Term, Term]
    first: int
    origin: int
    objectives: tuple[float, ...] = ()

    def ratio(self, rows: Rows) -> Floats:
        months, period = numbered(rows.month)
        basis, value = safe_basis(months, self.first, self.origin), np.zeros(len(rows))
        for which, term in enumerate(self.terms):
            product = (basis @ term.coefficients)[period]
            for names, factors in zip(self.names, term.factors, strict=True):
                code = _codes(rows, names[which])
                padded = np.vstack([factors, np.zeros(term.rank)])
                product *= padded[np.minimum(code, len(factors))]
            value += product.sum(axis=1)
        return np.clip(expand(value, SERIES_OFFSET), 1 / BOUND, BOUND)


def fit_factors(history: History, layout: Layout, expected: Floats, effort: Effort) -> Factors:
    varied = [pair for pair in layout.modes.items() if np.ptp(history.codes[pair[0]])]
    names = tuple(varied or [("store", None)])
    members, groups = [history.codes[mode] for mode, _ in names], []
    for member, (_, label) in zip(members, names, strict=True):
        groups.append(np.zeros(member.max() + 1, dtype=np.int32))
        groups[-1][member] = _codes(history, label)

    weight = precision(expected, history.exposure) * history.recency(HALF_LIFE)
    value = compress(history.units / expected, SERIES_OFFSET)
    value -= np.average(value, weights=weight)
    first, origin = int(history.month.min()), history.origin
    weight /= weight.mean()
    cells = sort_into_cells(members, history.month - first, value, weight)
    del value, weight
    # Each month also gets a column of its own, which is then dropped. Without it, one deep
    # promotion across all stores would be learnt as that month's season.
    months = np.arange(first, origin + 1)
    lasting = safe_basis(months, first, origin)
    basis = np.hstack([lasting, DETAIL * np.eye(len(months))])
    problem = Problem(cells, tuple(groups), months, (basis, basis))
    settings = SolverSettings(RANK, PENALTY, max_iter=50, tol=1e-3, seed=effort.seed)
    solution = solve(problem, settings, effort.threads)
    own, shared = (
        Term(term.factors, term.coefficients[: lasting.shape[1]]) for term in solution.terms
    )
    return Factors(names, (own, shared), first, origin, solution.history)


def _codes(rows: Rows, name: str | None) -> Ints:
    return np.zeros(len(rows), dtype=np.int8) if name is None else rows.codes[name]
