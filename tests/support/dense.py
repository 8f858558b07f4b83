"""The paper's formulas written out with dense matrices, as the truth for the fast solver."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from dtrs_model.solver.cells import sort_into_cells
from dtrs_model.solver.objective import Problem
from dtrs_model.solver.splines import Spline, by_time_group
from dtrs_model.solver.terms import Term


def random_problem(modes, seed=0, rank=2, weighted=False, knots=(0.4,)):
    """Return a small problem with gaps and lone rows, and a random point in it."""
    random = np.random.default_rng(seed)
    sizes, ticks = (5, 4, 3, 2)[:modes], np.array([0, 1, 2, 4, 5, 8, 9, 10])
    grid = np.indices((*sizes, len(ticks))).reshape(modes + 1, -1)
    rows = grid[:, random.permutation(grid.shape[1])[:110]]
    weight = random.uniform(0.2, 3, rows.shape[1]) if weighted else None
    cells = sort_into_cells(list(rows[:-1]), rows[-1], random.normal(size=rows.shape[1]), weight)
    basis = Spline().evaluate(ticks / 12, np.array(knots))
    bases = (basis, by_time_group(basis, np.eye(2)[np.arange(len(ticks)) % 2]))
    problem = Problem(cells, tuple(np.arange(size) % 2 for size in sizes), ticks, bases)
    terms = tuple(
        Term(tuple(random.normal(size=(n, r)) for n in counts), random.normal(size=(b.shape[1], r)))
        for counts, b, r in zip(problem.sizes, bases, (rank, 1), strict=True)
    )
    return problem, terms


@dataclass
class Dense:
    problem: Problem
    covariance: object

    def __post_init__(self):
        cells = self.problem.cells
        self.spans = [slice(a, b) for a, b in zip(cells.starts, cells.starts[1:], strict=False)]
        self.precision = block_diag(*(np.linalg.inv(self.sigma(span)) for span in self.spans))
        members = np.repeat(cells.members, np.diff(cells.starts), axis=0).T
        self.index = (members, [g[m] for g, m in zip(self.problem.groups, members, strict=True)])

    def sigma(self, span):
        ticks = self.problem.ticks[self.problem.cells.period[span]]
        gaps, rho = np.abs(ticks[:, None] - ticks), self.covariance.rho
        variances = np.diag(1 / self.problem.cells.weight[span].astype(float))
        by_kind = {
            "independence": variances,
            "exchangeable": (1 - rho) * variances + rho,
            "ar1": rho**gaps,
        }
        return self.covariance.variance * by_kind[self.covariance.correlation]

    def predict(self, terms):
        total = 0
        for term, basis, index in zip(terms, self.problem.bases, self.index, strict=True):
            factors = [factor[at] for factor, at in zip(term.factors, index, strict=True)]
            trends = basis[self.problem.cells.period] @ term.coefficients
            total = total + (trends * np.prod(factors, axis=0)).sum(axis=1)
        return total

    def objective(self, terms, penalty):
        residuals = self.problem.cells.target - self.predict(terms)
        norms = sum((block**2).sum() for term in terms for block in term.blocks)
        return residuals @ self.precision @ residuals + penalty * norms

    def design(self, terms, which, block):
        """Predictions are affine in a block, so unit vectors reveal its design matrix."""
        shape = terms[which].blocks[block].shape
        offset = self.predict(with_block(terms, which, block, np.zeros(shape)))
        units = np.eye(np.prod(shape)).reshape(-1, *shape)
        columns = [self.predict(with_block(terms, which, block, unit)) - offset for unit in units]
        return np.column_stack(columns), offset

    def minimiser(self, terms, which, block, penalty):
        design, offset = self.design(terms, which, block)
        gram = design.T @ self.precision @ design + penalty * np.eye(design.shape[1])
        score = design.T @ self.precision @ (self.problem.cells.target - offset)
        return np.linalg.solve(gram, score).reshape(terms[which].blocks[block].shape)

    def sandwich(self, terms, penalty):
        last = len(terms[0].factors)
        design = np.hstack([self.design(terms, which, last)[0] for which in (0, 1)])
        weighted = self.precision @ (self.problem.cells.target - self.predict(terms))
        scores = np.array([design[span].T @ weighted[span] for span in self.spans])
        psi = design.T @ self.precision @ design
        bread = np.linalg.inv(psi + penalty * np.eye(len(psi)))
        return bread @ scores.T @ scores @ bread


def with_block(terms, which, block, values):
    blocks = list(terms[which].blocks)
    blocks[block] = values
    changed = Term(tuple(blocks[:-1]), blocks[-1])
    return tuple(changed if n == which else term for n, term in enumerate(terms))
