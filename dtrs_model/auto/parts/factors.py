"""The DTRS tensor term, fitted to what the shared parts leave, with trends that are safe to extend.

    ratio = from_log_scale(sum over r of h_r(t) * p_r[store] * p_r[product] * ... + subgroup term)

That is the paper's equation (2). It learns which products suit which stores, and the seasons that
products share. The solver fits it by maximum block improvement (MBI).
"""

from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from dtrs_model.auto.log_scale import from_log_scale, to_log_scale
from dtrs_model.auto.parts.baseline import series_effect, static_log_ratios
from dtrs_model.auto.parts.effects import Backfitter, Effect, Effects, effect_ratio
from dtrs_model.auto.parts.part import Fit, Part, parts_of_type
from dtrs_model.auto.weights import precision
from dtrs_model.common.arrays import Floats, Ints, gather, numbered, run_starts, sum_by
from dtrs_model.panel.calendar import MONTHS, YEAR, Calendar
from dtrs_model.panel.grouping import Grouping
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.solver.cells import sort_into_cells
from dtrs_model.solver.fit import SolverSettings, solve
from dtrs_model.solver.objective import Problem
from dtrs_model.solver.terms import Term
from dtrs_model.storage.schema import stored

# The months between a trend's knots: few enough to follow a turn within a year, and too many to
# follow a single month.
KNOT_MONTHS = 4
# The columns of a trend's steps, seasons and shocks are this size beside its constant's. So the
# ridge penalises them 25 times as hard, and a trend moves only where many series agree.
DETAIL_SIZE = 0.2
# The offset of the log scale, as for other single series.
OFFSET = 0.3
# Thin series can have wild factors, so the term may multiply or divide by this at most.
LARGEST_RATIO = 5.0


def trend_basis(calendar: Calendar, periods: Ints, first: int, origin: int) -> Floats:
    """Return (periods, columns): a constant, a linear spline, and the months of the year.

    The spline runs from the month `first` to the month `origin`. It is written as ramps, so the
    ridge penalises differences between its knots, and trends are flat beyond the data.
    """
    knots = np.arange(origin, first, -KNOT_MONTHS)
    months = calendar.in_months(periods)
    ramps = np.clip((knots - months[:, None]) / KNOT_MONTHS, 0, 1)
    seasons = calendar.year_basis(periods) - 1 / YEAR
    return np.hstack([np.ones((len(months), 1)), DETAIL_SIZE * ramps, DETAIL_SIZE * seasons])


@stored("factors", "names", "terms", "first", "origin", "objectives")
@dataclass(frozen=True)
class Factors(Part):
    """The tensor term. Unseen members have zero factors.

    Attributes:
        names: Per mode, the id column, and its label column or None.
        terms: The individual term, whose factors are by id, and the subgroup term, by label.
        first, origin: The numbers of the first and last month of the fit.
        objectives: Equation (3) before the final run of MBI and after each of its iterations.
    """

    names: tuple[tuple[str, str | None], ...]
    terms: tuple[Term, Term]
    first: int
    origin: int
    objectives: tuple[float, ...]

    name = "tensor factors"
    needs_history = True
    order = 5

    def ratio(self, rows: Rows) -> Floats:
        periods, period = numbered(rows.period)
        basis = trend_basis(rows.calendar, periods, self.first, self.origin)
        ids, labels = zip(*self.names, strict=True)
        value = np.zeros(len(rows))
        for term, columns in zip(self.terms, (ids, labels), strict=True):
            components = (basis @ term.coefficients).take(period, axis=0)
            for column, factors in zip(columns, term.factors, strict=True):
                with_unseen = np.vstack([factors, np.zeros(term.rank)])
                member = np.minimum(_codes(rows, column), len(factors))
                components *= with_unseen.take(member, axis=0)
            # Column by column, so that a row's rounding does not depend on its place.
            value += reduce(np.add, components.T)
        return np.clip(from_log_scale(value, OFFSET), 1 / LARGEST_RATIO, LARGEST_RATIO)


def fit_factors(fit: Fit) -> Fit:
    """Add the factors, or in an update the earlier ones, and revise each series' static effect.

    The factors get first claim on how well each product suits each store, since only they can
    carry that over to new pairings. So they are fitted without the series' effects.
    """
    # This frees the other submodels' cache too, since the solver needs the memory.
    fit.cache.clear()
    history = fit.history
    expected = fit.expected
    is_recent = history.within(fit.settings.factors.fitted_months)
    if history.units[is_recent].any():
        history = history[is_recent]
        expected = expected[is_recent]
    del is_recent
    old_effect = series_effect(fit)
    expected = expected / history.map_chunks(
        partial(effect_ratio, [old_effect] if old_effect else [])
    )

    earlier = parts_of_type(Factors, fit.earlier_parts)
    factors = earlier[0] if earlier else _solve(fit, history, expected)
    expected *= history.map_chunks(factors.ratio)

    backfitter = Backfitter(history, [SERIES], fit.settings)
    expected = backfitter.sweep(expected, rough=True)
    expected = backfitter.sweep(expected)
    (new_effect,) = backfitter.effects
    change = new_effect.log_ratio - static_log_ratios(fit, new_effect.grouping, SERIES)
    revision = Effects(
        "series beside the factors", (Effect(new_effect.grouping, change),), needs_history=True
    )
    # Later steps see other rows, and what the factors leave has dynamics of its own.
    fit = replace(fit, history=history, cache={})
    return fit.with_parts(factors, revision, expected=expected)


def _solve(fit: Fit, history: History, expected: Floats) -> Factors:
    """Fit the tensor to the units of `history` over `expected`, by weighted least squares."""
    # A mode with one member adds nothing but a scale to penalise.
    modes = fit.layout.modes.items()
    varying = [(mode, label) for mode, label in modes if np.ptp(history.codes[mode])]
    names = tuple(varying or [("store", None)])
    members = [history.codes[mode] for mode, _ in names]
    subgroups = []
    for member, (_, label) in zip(members, names, strict=True):
        subgroup = np.zeros(member.max() + 1, dtype=np.int32)
        subgroup[member] = _codes(history, label)
        subgroups.append(subgroup)

    weighting = fit.settings.weighting
    weight: Floats = precision(expected, history.exposure, weighting.volume_power)
    weight *= history.recency(weighting.half_life_months)
    # A series that has never sold was hardly listed, and says nothing of what suits its store.
    starts = run_starts([history.codes[mode] for mode in SERIES])
    has_sold = np.maximum.reduceat(history.units, starts) > 0
    if not has_sold.all():
        weight[~has_sold.repeat(np.diff(starts, append=len(history)))] *= 1e-6
    month = history.period
    ratio: Floats = history.units / expected
    if history.calendar != MONTHS:
        members, month, ratio, weight = _by_month(history, members, ratio, weight)
    value = to_log_scale(ratio, OFFSET)
    del ratio
    # A store's level is left to its series, from which `Pairings` carries it to new ones. Here it
    # would need a loading of each product, which one that the store lacks cannot show.
    store = members[0] if names[0][0] == "store" else np.zeros(len(value), np.int8)
    value -= gather(
        sum_by(store, weight * value) / (sum_by(store, weight) + 1e-30), store, value.dtype
    )
    weight /= weight.mean()
    first, origin = int(month.min()), int(month.max())
    cells = sort_into_cells(members, month - first, value, weight)
    del value, weight

    # Each month also gets a column of its own, which is then dropped. Without it, one deep
    # promotion across all stores would be learnt as that month's season.
    months = np.arange(first, origin + 1)
    kept_basis = trend_basis(MONTHS, months, first, origin)
    basis = np.hstack([kept_basis, DETAIL_SIZE * np.eye(len(months))])
    problem = Problem(cells, tuple(subgroups), months, (basis, basis))
    settings = fit.settings.factors
    solver_settings = SolverSettings(
        settings.rank,
        settings.penalty,
        max_iter=settings.iterations,
        tol=settings.tolerance,
        seed=fit.seed,
    )
    solution = solve(problem, solver_settings, fit.threads, refine_start=False)
    individual, of_subgroups = (
        Term(term.factors, term.coefficients[: kept_basis.shape[1]]) for term in solution.terms
    )
    return Factors(names, (individual, of_subgroups), first, origin, solution.history)


def _by_month(
    history: History, members: list[Ints], ratio: Floats, weight: Floats
) -> tuple[list[Ints], Ints, Floats, Floats]:
    """Average weeks or days by month. The trends are no finer, and the solver has less to do.

    Returns:
        The `members`, month, mean `ratio` and total `weight` of each of the new rows.
    """
    periods, period = numbered(history.period)
    months = np.round(history.calendar.in_months(periods)).astype(np.int32)
    columns = [*members, gather(months - months[0], period)]
    codes = {str(number): column for number, column in enumerate(columns)}
    grouping, row = Grouping.of(codes, list(codes))
    *members, month = grouping.codes().values()
    total_weight = sum_by(row, weight)
    return members, month + months[0], sum_by(row, weight * ratio) / total_weight, total_weight


def _codes(rows: Rows, column: str | None) -> Ints:
    """A mode without a label has all its members in subgroup 0."""
    return np.zeros(len(rows), dtype=np.int8) if column is None else rows.codes[column]
