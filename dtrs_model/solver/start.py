"""A starting point taken from the data.

From random factors, block updates often end far above the least error, and call that converged.
So the individual factors start from the spectrum of what the subgroups leave. All-zero factors are
a local minimum under the ridge too, so cyclic sweeps follow under a penalty that begins tiny and
grows to its full size.
"""

import numpy as np

from dtrs_model.common.arrays import Bools, Floats, Ints
from dtrs_model.solver.cells import Cells
from dtrs_model.solver.objective import NormalEquations, Objective, Problem, with_ridge
from dtrs_model.solver.spectral import spectral_factors
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Term, Terms, from_blocks, replaced

PENALTY_SHARES = (0.01, 0.03, 0.1, 0.3, 1.0)
# Past this many rows, the spectrum is taken from some members of the largest mode.
SPECTRUM_ROWS = 6_000_000
# Beside each unit of the spectrum's factors, so that none starts at zero.
JITTER = 0.05
# An exchange of components must take this share off the loss.
CLEAR_GAIN, SETTLING_SWEEPS = 0.02, 3


def start_terms(
    problem: Problem, objective: Objective, rank: int, penalty: float, seed: int
) -> Terms:
    """Return a start for `objective`, which has independent errors of unit variance."""
    random = np.random.default_rng(seed)

    def draw(which: int, components: int) -> Term:
        factors = tuple(random_factors(size, components, random) for size in problem.sizes[which])
        return Term(factors, np.zeros((problem.bases[which].shape[1], components)))

    terms = (draw(INDIVIDUAL, rank), draw(SUBGROUP, 1))
    # Subgroups go first, and keep what they can explain: new members have nothing else.
    for share in PENALTY_SHARES:
        terms = sweep(objective, terms, SUBGROUP, share * penalty)
    if len(problem.groups) > 1:
        terms = replaced(terms, INDIVIDUAL, _from_spectrum(problem, terms, rank, random))
    for share in PENALTY_SHARES:
        terms = sweep(objective, terms, INDIVIDUAL, share * penalty)
    return terms


def repaired(objective: Objective, terms: Terms, penalty: float, seed: int) -> Terms:
    """Exchange components for as long as that clearly lowers the loss."""
    random = np.random.default_rng(seed)
    for _ in range(terms[INDIVIDUAL].rank if len(objective.problem.groups) > 1 else 0):
        if (better := _exchanged(objective, terms, penalty, random)) is None:
            break
        terms = better
    return terms


def _exchanged(
    objective: Objective, terms: Terms, penalty: float, random: np.random.Generator
) -> Terms | None:
    """Add a component from what `terms` leave, and drop the least useful, if that is another.

    Two components may have settled on one pattern, or one on undoing the subgroups' term.
    """
    own, new = terms[INDIVIDUAL], _from_spectrum(objective.problem, terms, 1, random)
    wider = from_blocks([np.hstack(pair) for pair in zip(own.blocks, new.blocks, strict=True)])
    trial = (wider, terms[SUBGROUP])
    before = objective.normal_equations(terms, INDIVIDUAL).loss
    for share in PENALTY_SHARES[-3:]:
        trial = sweep(objective, trial, INDIVIDUAL, share * penalty)
    if objective.normal_equations(trial, INDIVIDUAL).loss > (1 - CLEAR_GAIN) * before:
        return None

    def settled(terms: Terms) -> Terms:
        for _ in range(SETTLING_SWEEPS):
            terms = sweep(objective, terms, INDIVIDUAL, penalty)
            terms = sweep(objective, terms, SUBGROUP, penalty)
        return terms

    subgroups = trial[SUBGROUP]
    for start in (subgroups, Term(subgroups.factors, 0 * subgroups.coefficients)):
        wide = settled((trial[INDIVIDUAL], start))
        kept = np.arange(wider.rank) != _least_useful(objective.normal_equations(wide, INDIVIDUAL))
        blocks = [np.ascontiguousarray(block[:, kept]) for block in wide[INDIVIDUAL].blocks]
        narrow = settled((from_blocks(blocks), wide[SUBGROUP]))
        if objective.normal_equations(narrow, INDIVIDUAL).loss < (1 - CLEAR_GAIN) * before:
            return narrow
    return None


def _least_useful(equations: NormalEquations) -> int:
    """Return the component whose loss costs least, once the others' trends make up for it."""
    gram, coefficients = equations.grams[-1], equations.term.coefficients
    inverse = np.linalg.inv(with_ridge(gram, 1e-9 * gram.diagonal().mean()))
    rank = coefficients.shape[1]
    costs = [
        own @ np.linalg.solve(inverse[n::rank, n::rank], own)
        for n, own in enumerate(coefficients.T)
    ]
    return int(np.argmin(costs))


def _from_spectrum(problem: Problem, terms: Terms, rank: int, random: np.random.Generator) -> Term:
    """Return factors for what `terms` leave, with trends of zero."""
    sizes = problem.sizes[INDIVIDUAL]
    found = spectral_factors(*_cell_trends(problem, terms, random), sizes, rank, random)
    factors = tuple(random_factors(size, rank, random) for size in sizes)
    for block, own in zip(factors, found, strict=True):
        block[:, : own.shape[1]] *= JITTER
        block[:, : own.shape[1]] += own / (np.sqrt(np.mean(own**2, axis=0)) + 1e-150)
    return Term(factors, np.zeros((problem.bases[INDIVIDUAL].shape[1], rank)))


def _cell_trends(
    problem: Problem, terms: Terms, random: np.random.Generator
) -> tuple[Ints, Floats]:
    """Return cells' members, and the (cells, 3) level, slope and bend of what `terms` leave."""
    largest = int(np.argmax(problem.sizes[INDIVIDUAL]))
    kept = random.random(problem.sizes[INDIVIDUAL][largest]) * problem.cells.rows <= SPECTRUM_ROWS
    found: list[tuple[Ints, Floats, Floats]] = []
    for cells in problem.cells.parts():
        kept[cells.members[0, largest]] |= not found
        if (chosen := kept[cells.members[:, largest]]).any():
            found.append(_trend_sums(problem, terms, cells, chosen))
    members, sums, total = map(np.concatenate, zip(*found, strict=True))
    # A cell with little weight says little, and counts as nearer to nothing.
    return members, sums / (total + total.mean() / 4)[:, None]


def _trend_sums(
    problem: Problem, terms: Terms, cells: Cells, chosen: Bools
) -> tuple[Ints, Floats, Floats]:
    """Return the `chosen` cells' members, their three weighted sums, and their weights."""
    lengths = np.diff(cells.starts)
    rows, members, lengths = np.repeat(chosen, lengths), cells.members[chosen], lengths[chosen]
    period, weight, first = cells.period[rows], cells.weight[rows], lengths.cumsum() - lengths

    groups = np.column_stack([g[m] for g, m in zip(problem.groups, members.T, strict=True)])
    left = cells.target[rows]
    for term, basis, index in zip(terms, problem.bases, (members, groups), strict=True):
        for loading, trend in zip(
            term.loadings(index).T, (basis @ term.coefficients).T, strict=True
        ):
            left -= np.repeat(loading, lengths) * trend[period]
    total = np.add.reduceat(weight, first, dtype=float)
    level = np.add.reduceat(weight * left, first)
    left -= np.repeat(level / np.maximum(total, 1e-300), lengths)
    time = np.linspace(-1, 1, len(problem.ticks))
    shapes = (np.sqrt(3) * time, np.sqrt(5) * (1.5 * time**2 - 0.5))
    sums = [level, *(np.add.reduceat(weight * left * shape[period], first) for shape in shapes)]
    return members, np.column_stack(sums), total


def random_factors(members: int, rank: int, random: np.random.Generator) -> Floats:
    factors = random.normal(size=(members, rank))
    # Sales share a sign, so the leading component starts near a common level.
    factors[:, 0] = 1 + 0.3 * factors[:, 0]
    return factors


def sweep(objective: Objective, terms: Terms, which: int, penalty: float) -> Terms:
    """Solve the coefficients of the term `which`, and then its factors, mode by mode."""
    modes = len(terms[which].factors)
    for block in (modes, *range(modes)):
        equations = objective.normal_equations(terms, which)
        variance = equations.loss / objective.problem.cells.rows
        step = equations.solve(block, penalty * variance).step
        terms = replaced(terms, which, terms[which].moved(block, step).balanced())
    return terms
