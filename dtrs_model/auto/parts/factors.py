"""The DTRS tensor term, fitted by MBI to what the baseline leaves, with trends safe to extend."""

from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from dtrs_model.auto.parts.baseline import own_effect, series_effects
from dtrs_model.auto.parts.effects import HALF_LIFE_MONTHS, Effect, EffectFit, Effects, effect_ratio
from dtrs_model.auto.parts.part import Fit, Part, only
from dtrs_model.auto.parts.scale import SERIES_OFFSET, compress, expand
from dtrs_model.auto.weights import precision
from dtrs_model.common.arrays import Floats, Ints, gather, numbered, sum_by
from dtrs_model.common.workers import Effort
from dtrs_model.panel.calendar import MONTHS, YEAR, Calendar
from dtrs_model.panel.grouping import Grouping
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES, Layout
from dtrs_model.solver.cells import sort_into_cells
from dtrs_model.solver.fit import SolverSettings, solve
from dtrs_model.solver.objective import Problem
from dtrs_model.solver.terms import Term
from dtrs_model.storage.schema import stored

RANK, PENALTY = 6, 60.0
KNOT_MONTHS, FITTED_MONTHS = 4, 60
# The size of a step, a month's season or a shock in a trend, relative to its constant.
DETAIL = 0.2
# Thin series can have wild factors, so the term may multiply or divide by this at most.
BOUND = 5.0


def safe_basis(calendar: Calendar, periods: Ints, first: int, origin: int) -> Floats:
    """Return a constant, a linear spline and month-of-year columns: (periods, size).

    The spline runs from the month `first` to the month `origin`. It is written as ramps, so the
    ridge penalises differences between its knots, and trends are flat beyond the data.
    """
    knots, months = np.arange(origin, first, -KNOT_MONTHS), calendar.in_months(periods)
    ramps = np.clip((knots - months[:, None]) / KNOT_MONTHS, 0, 1)
    seasons = calendar.year_basis(periods) - 1 / YEAR
    return np.hstack([np.ones((len(months), 1)), DETAIL * ramps, DETAIL * seasons])


@stored("factors", "names", "terms", "first", "origin", "objectives")
@dataclass(frozen=True)
class Factors(Part):
    """Equation (2) with the subgroup term as a last component. Unseen members have zero factors.

    Attributes:
        names: Per mode, the id column and its label column or None.
        first, origin: The numbers of the first and last month of the fit.
        objectives: Equation (3) before the final run of MBI and after each of its iterations.
    """

    names: tuple[tuple[str, str | None], ...]
    terms: tuple[Term, Term]
    first: int
    origin: int
    objectives: tuple[float, ...]
    name, needs_history, turn = "tensor factors", True, 5

    def ratio(self, rows: Rows) -> Floats:
        periods, period = numbered(rows.period)
        basis, value = (
            safe_basis(rows.calendar, periods, self.first, self.origin),
            np.zeros(len(rows)),
        )
        for which, term in enumerate(self.terms):
            product = (basis @ term.coefficients).take(period, axis=0)
            for names, factors in zip(self.names, term.factors, strict=True):
                padded, code = np.vstack([factors, np.zeros(term.rank)]), _codes(rows, names[which])
                product *= padded.take(np.minimum(code, len(factors)), axis=0)
            value += reduce(np.add, product.T)
        return np.clip(expand(value, SERIES_OFFSET), 1 / BOUND, BOUND)


def fit_factors(fit: Fit) -> Fit:
    """Fit the factors, or keep those of the earlier model, and revise each series' own effect.

    The factors get first claim on how well each product suits each store, since only they can
    carry that over to new pairings.
    """
    # The solver needs the memory. Later steps see other rows, and what the factors leave has
    # dynamics of its own.
    fit.scratch.clear()
    history, expected = fit.history, fit.expected
    if history.units[recent := history.within(FITTED_MONTHS)].any():
        history, expected = history[recent], expected[recent]
    del recent
    expected = expected / history.each(partial(effect_ratio, own_effect(fit)))
    kept = only(Factors, fit.earlier)
    factors = kept[0] if kept else _solved(history, fit.layout, expected, fit.effort)
    expected *= history.each(factors.ratio)
    own = EffectFit(history, [SERIES])
    for rough in (True, False):
        expected = own.sweep(expected, rough)
    (effect,) = own.effects
    revision = Effect(effect.grouping, effect.log_ratio - series_effects(fit, effect.grouping))
    fit = replace(fit, history=history, series_effects=effect.log_ratio, scratch={})
    return fit.with_parts(
        expected, factors, Effects("series beside the factors", (revision,), True)
    )


def _solved(history: History, layout: Layout, expected: Floats, effort: Effort) -> Factors:
    varied = [pair for pair in layout.modes.items() if np.ptp(history.codes[pair[0]])]
    names = tuple(varied or [("store", None)])
    members, groups = [history.codes[mode] for mode, _ in names], []
    for member, (_, label) in zip(members, names, strict=True):
        groups.append(np.zeros(member.max() + 1, dtype=np.int32))
        groups[-1][member] = _codes(history, label)

    weight: Floats = precision(expected, history.exposure) * history.recency(HALF_LIFE_MONTHS)
    month = history.period
    ratio: Floats = history.units / expected
    if history.calendar != MONTHS:
        members, month, ratio, weight = _by_month(history, members, ratio, weight)
    value = compress(ratio, SERIES_OFFSET)
    del ratio
    value -= np.average(value, weights=weight)
    first, origin = int(month.min()), int(month.max())
    weight /= weight.mean()
    cells = sort_into_cells(members, month - first, value, weight)
    del value, weight
    # Each month also gets a column of its own, which is then dropped. Without it, one deep
    # promotion across all stores would be learnt as that month's season.
    months = np.arange(first, origin + 1)
    lasting = safe_basis(MONTHS, months, first, origin)
    basis = np.hstack([lasting, DETAIL * np.eye(len(months))])
    problem = Problem(cells, tuple(groups), months, (basis, basis))
    settings = SolverSettings(RANK, PENALTY, max_iter=50, tol=1e-3, seed=effort.seed)
    solution = solve(problem, settings, effort.threads, refine_start=False)
    own, shared = (
        Term(term.factors, term.coefficients[: lasting.shape[1]]) for term in solution.terms
    )
    return Factors(names, (own, shared), first, origin, solution.history)


def _by_month(
    history: History, members: list[Ints], ratio: Floats, weight: Floats
) -> tuple[list[Ints], Ints, Floats, Floats]:
    """Average weeks or days by month. The trends are no finer, and the solver has less to do."""
    periods, period = numbered(history.period)
    months = np.round(history.calendar.in_months(periods)).astype(np.int32)
    codes = {str(n): each for n, each in enumerate([*members, gather(months - months[0], period)])}
    grouping, row = Grouping.of(codes, list(codes))
    (*members, month), total = grouping.codes().values(), sum_by(row, weight)
    return members, month + months[0], sum_by(row, weight * ratio) / total, total


def _codes(rows: Rows, name: str | None) -> Ints:
    return np.zeros(len(rows), dtype=np.int8) if name is None else rows.codes[name]
