"""The solver's peer: compiled ALS that builds each block's normal equations row by row.

As in SPLATT, every block has its own copy of the rows, sorted by its members, so a member's Gram
matrix stays in the nearest cache. Time is one more mode, whose factors are the trends.
"""

from itertools import pairwise

import numpy as np
from numba import njit

from dtrs_model.common.workers import on_threads
from dtrs_model.solver.objective import NormalEquations, Problem, coefficients_gram
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Terms

compiled = njit(nogil=True, cache=True, fastmath=True)


@compiled
def _sums(
    member: np.ndarray, others: np.ndarray, target: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """Return each member's Gram matrix, as a lower triangle, above its right-hand side."""
    rank = np.uint64(vectors.shape[1])
    sums, z = np.zeros((member[-1] - member[0] + 1, rank + 1, rank)), np.empty(rank)
    for row in range(len(member)):
        own = sums[member[row] - member[0]]
        for i in range(rank):
            z[i] = vectors[others[row, 0], i]
        for mode in range(1, others.shape[1]):
            for i in range(rank):
                z[i] *= vectors[others[row, mode], i]
        for i in range(rank):
            value = z[i]
            own[rank, i] += value * target[row]
            for j in range(i + np.uint64(1)):
                own[i, j] += value * z[j]
    return sums


@compiled
def _predict(index: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    predicted = np.zeros(len(index))
    for row in range(len(index)):
        for i in range(vectors.shape[1]):
            product = 1.0
            for mode in range(index.shape[1]):
                product *= vectors[index[row, mode], i]
            predicted[row] += product
    return predicted


class RowByRow:
    """The normal equations of a problem with independent errors of a given `variance`."""

    def __init__(self, problem: Problem, variance: float, threads: int) -> None:
        self.problem, self.precision, self.threads = problem, 1 / variance, threads
        cells = problem.cells.whole()
        members = np.repeat(cells.members, np.diff(cells.starts), axis=0).T
        groups = [group[member] for group, member in zip(problem.groups, members, strict=True)]
        self.parts = [
            slice(*ends)
            for ends in pairwise(np.linspace(0, len(cells.period), threads + 1, dtype=int))
        ]
        self.index, self.sorted = [], []
        for which, codes in ((INDIVIDUAL, members), (SUBGROUP, groups)):
            columns = np.column_stack([*codes, cells.period])
            index = (columns + np.cumsum([0, *problem.sizes[which]])).astype(np.uint32)
            orders = [np.argsort(column, kind="stable") for column in columns.T]
            self.index.append(index)
            self.sorted.append(
                [(o, columns[o, n], np.delete(index[o], n, axis=1)) for n, o in enumerate(orders)]
            )

    def predict(self, terms: Terms, which: int) -> np.ndarray:
        vectors, index = self._vectors(terms, which), self.index[which]
        parts = on_threads(lambda rows: _predict(index[rows], vectors), self.parts, self.threads)
        return np.concatenate(list(parts))

    def targets(self, left: np.ndarray, which: int) -> list[np.ndarray]:
        """Put what the other term has `left` of the data in each block's order."""
        return list(on_threads(lambda block: left[block[0]], self.sorted[which], self.threads))

    def normal_equations(
        self, terms: Terms, which: int, targets: list[np.ndarray], only: int | None = None
    ) -> NormalEquations:
        """With `only`, the other blocks' equations are left empty."""
        term, basis, vectors = terms[which], self.problem.bases[which], self._vectors(terms, which)
        i, j = np.tril_indices(term.rank)
        grams, gradients = [], []
        for current, (_, member, others), target in zip(
            (*term.factors, basis @ term.coefficients), self.sorted[which], targets, strict=True
        ):
            sums = np.zeros((len(current), term.rank + 1, term.rank))
            parts = self.parts if only in (None, len(grams)) else []
            work = [(member[rows], others[rows], target[rows], vectors) for rows in parts]
            for (own, *_), part in zip(
                work, on_threads(lambda a: _sums(*a), work, self.threads), strict=True
            ):
                sums[own[0] : own[-1] + 1] += part
            sums[:, j, i] = sums[:, i, j]
            grams.append(np.ascontiguousarray(sums[:, i, j]))
            gradients.append(sums[:, -1] - np.einsum("nij,nj->ni", sums[:, :-1], current))
        gram = coefficients_gram(basis, grams.pop(), term.rank)
        gradient = (basis.T @ gradients.pop()).ravel()
        systems = (*grams, gram), (*gradients, gradient)
        return NormalEquations(term, np.nan, self.precision, *systems)

    def _vectors(self, terms: Terms, which: int) -> np.ndarray:
        term = terms[which]
        return np.vstack([*term.factors, self.problem.bases[which] @ term.coefficients])
