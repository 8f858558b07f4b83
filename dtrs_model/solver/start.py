"""A starting point taken from the data.

From random factors, block updates often end far above the least error, and call that converged.
So the individual factors start from the spectrum of what the subgroups leave. All-zero factors are
a local minimum under the ridge too, so cyclic sweeps follow under a penalty that begins tiny and
grows.
"""

import numpy as np

from dtrs_model.common.arrays import distinct, gather, sum_by
from dtrs_model.solver.cells import Cells
from dtrs_model.solver.covariance import WorkingCovariance
from dtrs_model.solver.objective import Objective, Problem
from dtrs_model.solver.spectral import from_spectrum
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Term, Terms, random_term, replaced

PENALTY_SHARES = (0.01, 0.1)


def start_terms(objective: Objective, rank: int, penalty: float, seed: int) -> Terms:
    """Return a start for `objective`, which has independent errors of unit variance."""
    problem, random = objective.problem, np.random.default_rng(seed)
    # Subgroups go first, and keep what they can explain: new members have nothing else.
    shared = _subgroups_alone(objective, penalty, random)
    own = random_term(problem.sizes[INDIVIDUAL], problem.bases[INDIVIDUAL], rank, random)
    if len(problem.groups) > 1:
        own = from_spectrum(objective, (own, shared), rank, random)
    terms = (own, shared)
    for share in PENALTY_SHARES:
        terms = sweep(objective, terms, INDIVIDUAL, share * penalty)
    return terms


def sweep(
    objective: Objective, terms: Terms, which: int, penalty: float, more_loss: float = 0.0
) -> Terms:
    """Solve each block of the term `which`. Its coefficients go last, unless they are zero."""
    modes = len(terms[which].factors)
    for block in np.roll(range(modes + 1), int(not terms[which].coefficients.any())).tolist():
        equations = objective.normal_equations(terms, which, block)
        variance = (equations.loss + more_loss) / objective.problem.cells.rows
        step = equations.solve(block, penalty * variance).step
        terms = replaced(terms, which, terms[which].moved(block, step).balanced())
    return terms


def _subgroups_alone(objective: Objective, penalty: float, random: np.random.Generator) -> Term:
    """Fit the subgroup term to the rows' means by subgroups and period, which is all it sees."""
    problem = objective.problem
    means, within = zip(*(_means(problem, cells) for cells in problem.cells.parts()), strict=True)
    sizes, basis = problem.sizes[SUBGROUP], problem.bases[SUBGROUP]
    few = Problem(Cells.joined(means), tuple(map(np.arange, sizes)), problem.ticks, (basis, basis))
    terms = (term := random_term(sizes, basis, 1, random), term)
    plain = Objective(few, WorkingCovariance(), objective.threads)
    penalty *= few.cells.rows / problem.cells.rows
    for share in (*PENALTY_SHARES, 1):
        terms = sweep(plain, terms, SUBGROUP, share * penalty, sum(within))
    return terms[SUBGROUP]


def _means(problem: Problem, cells: Cells) -> tuple[Cells, float]:
    """Return the means as weighted rows, and the squares about them."""
    sizes, periods = problem.sizes[SUBGROUP], len(problem.ticks)
    codes = [gather(group, own) for group, own in zip(problem.groups, cells.members.T, strict=True)]
    groups, of_cell = distinct(codes, sizes)
    of_row = of_cell.repeat(np.diff(cells.starts))
    points, point = distinct([of_row, cells.period], [len(groups), periods])
    weighted = cells.weight * cells.target
    weight, total = sum_by(point, cells.weight), sum_by(point, weighted)
    mean = total / np.maximum(weight, 1e-300)
    starts = points.searchsorted(np.arange(len(groups) + 1) * periods)
    members = np.column_stack(np.unravel_index(groups, sizes))
    found = Cells(starts, members, points % periods, mean, weight.astype(np.float32))
    return found, max(float(weighted @ cells.target - total @ mean), 0)
