"""A starting point taken from the data. The paper leaves its theta_0 open.

From random factors, block updates often stop far above the least error. So the subgroup term is
fitted first, and the individual term starts from a spectral estimate of what that leaves. Under
the ridge, all-zero factors are a local minimum too. Cyclic sweeps therefore follow, under a penalty
that begins small and grows.

Throughout, `objective` has independent errors of unit variance.
"""

import numpy as np

from dtrs_model.common.arrays import SMALLEST, distinct, gather, sum_by
from dtrs_model.solver.cells import ObservedCells
from dtrs_model.solver.covariance import WorkingCovariance
from dtrs_model.solver.objective import Objective, Problem
from dtrs_model.solver.spectral import spectral_term
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Term, Terms, random_term, with_term

# The share of the penalty in each of the first sweeps. A finer path would be safer from collapse,
# but each sweep costs d + 1 passes.
PENALTY_PATH = (0.01, 0.1)


def start_terms(objective: Objective, rank: int, penalty: float, seed: int) -> Terms:
    """Return a start with `rank` individual components."""
    problem = objective.problem
    random = np.random.default_rng(seed)
    # Subgroups go first, and keep what they can explain: new members have nothing else.
    subgroup = _fit_subgroups_alone(objective, penalty, random)
    individual = random_term(problem.sizes[INDIVIDUAL], problem.bases[INDIVIDUAL], rank, random)
    if len(problem.groups) > 1:
        individual = spectral_term(objective, (individual, subgroup), rank, random)
    terms = (individual, subgroup)
    for share in PENALTY_PATH:
        terms = sweep(objective, terms, INDIVIDUAL, share * penalty)
    return terms


def sweep(
    objective: Objective, terms: Terms, which: int, penalty: float, extra_loss: float = 0.0
) -> Terms:
    """Minimise over each block of the term `which` in turn: one cycle of block coordinate descent.

    Each step takes the error variance to be (loss + `extra_loss`) / rows, by scaling the penalty.
    """
    modes = list(range(len(terms[which].factors)))
    coefficients = len(modes)
    # With trends of zero, the factors' regressions would have a design of zeros.
    order = [*modes, coefficients] if terms[which].coefficients.any() else [coefficients, *modes]
    for block in order:
        equations = objective.normal_equations(terms, which, block)
        variance = (equations.loss + extra_loss) / objective.problem.cells.rows
        step = equations.solve(block, penalty * variance).step
        terms = with_term(terms, which, terms[which].moved(block, step).balanced())
    return terms


def _fit_subgroups_alone(objective: Objective, penalty: float, random: np.random.Generator) -> Term:
    """Fit the subgroup term with no individual term.

    It depends on the rows only through their weighted means by subgroups and period. So it is
    fitted to a far smaller problem, in which each subgroup is a member and each mean a row.
    """
    problem = objective.problem
    sizes = problem.sizes[SUBGROUP]
    basis = problem.bases[SUBGROUP]
    by_part = [_subgroup_means(problem, cells) for cells in problem.cells.parts()]
    means = ObservedCells.concatenate(cells for cells, _ in by_part)
    within_squares = sum(squares for _, squares in by_part)
    reduced = Problem(means, tuple(map(np.arange, sizes)), problem.ticks, (basis, basis))
    reduced_objective = Objective(reduced, WorkingCovariance(), objective.threads)

    # Its trends are zero, so in the individual term's place it adds nothing.
    term = random_term(sizes, basis, 1, random)
    terms = (term, term)
    # A sweep divides the loss by the number of means, where the variance needs that of the rows.
    penalty *= means.rows / problem.cells.rows
    for share in (*PENALTY_PATH, 1):
        terms = sweep(reduced_objective, terms, SUBGROUP, share * penalty, within_squares)
    return terms[SUBGROUP]


def _subgroup_means(problem: Problem, cells: ObservedCells) -> tuple[ObservedCells, float]:
    """Return the means by subgroups and period as weighted rows, and the squares about them."""
    sizes = problem.sizes[SUBGROUP]
    periods = len(problem.ticks)
    modes = zip(problem.groups, cells.members.T, strict=True)
    subgroups = [gather(group_of, members) for group_of, members in modes]
    combinations, combination_of_cell = distinct(subgroups, sizes)
    combination_of_row = combination_of_cell.repeat(np.diff(cells.starts))
    # A key is combination * periods + period.
    keys, key_of_row = distinct([combination_of_row, cells.period], [len(combinations), periods])

    weighted_target = cells.weight * cells.target
    weight = sum_by(key_of_row, cells.weight)
    total = sum_by(key_of_row, weighted_target)
    mean = total / np.maximum(weight, SMALLEST)
    means = ObservedCells(
        starts=keys.searchsorted(np.arange(len(combinations) + 1) * periods),
        members=np.column_stack(np.unravel_index(combinations, sizes)),
        period=keys % periods,
        target=mean,
        weight=weight.astype(np.float32),
    )
    return means, max(float(weighted_target @ cells.target - total @ mean), 0)
