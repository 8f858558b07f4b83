"""The objective of equation (3), and the exact minimiser of each block, equations (4) to (7)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from joblib import Parallel, delayed
from scipy import sparse

from dtrs_model.arrays import Floats, Ints
from dtrs_model.solver import kernels
from dtrs_model.solver.cells import Cells
from dtrs_model.solver.covariance import WorkingCovariance, decorrelate
from dtrs_model.solver.lanes import padded
from dtrs_model.solver.shards import Shard, cut_shards, design_rows
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Term, Terms

Result = TypeVar("Result")

# A pass over fewer shards is done before joblib would have collected it.
THREADED_SHARDS = 4


@dataclass(frozen=True)
class Problem:
    """What a fit is given.

    Attributes:
        groups: Per mode, (members,) the subgroup of each member.
        ticks: (periods,) positions whose differences are the gaps of AR-1.
        bases: Per term, the (periods, size) basis of its trends.
    """

    cells: Cells
    groups: tuple[Ints, ...]
    ticks: Ints
    bases: tuple[Floats, Floats]

    @property
    def sizes(self) -> tuple[list[int], list[int]]:
        """Per term and mode, the number of factors."""
        return [len(g) for g in self.groups], [int(g.max()) + 1 for g in self.groups]


@dataclass(frozen=True)
class Candidate:
    """The step that takes one block to its minimiser, and the fall in the objective it brings."""

    block: int
    step: Floats
    gain: float


@dataclass(frozen=True)
class NormalEquations:
    """The least-squares systems of all blocks of one term, at one point.

    Per mode, `grams` and `gradients` have a row for each factor, with Gram matrices as lower
    triangles. Their last entries belong to the flattened coefficients. All are still to be
    multiplied by `precision`; `loss` is not.
    """

    term: Term
    loss: float
    precision: float
    grams: tuple[Floats, ...]
    gradients: tuple[Floats, ...]

    def solve(self, block: int, penalty: float) -> Candidate:
        ridge, current = penalty / self.precision, self.term.blocks[block]
        gram, gradient = self.grams[block], self.gradients[block]
        if block < len(self.term.factors):
            step, gain = kernels.ridge_steps(gram, gradient, current, ridge)
        else:
            slope = gradient - ridge * current.ravel()
            flat = np.linalg.solve(with_ridge(gram, ridge), slope)
            step, gain = flat.reshape(current.shape), float(flat @ slope)
        return Candidate(block, step, gain * self.precision)


class Objective:
    """A problem under a fixed working covariance."""

    def __init__(self, problem: Problem, covariance: WorkingCovariance, n_jobs: int = 1) -> None:
        rows = decorrelate(problem.cells, problem.ticks, covariance)
        self.groups = problem.groups
        self.offsets = np.cumsum([0, *map(len, self.groups)], dtype=np.int32)
        self.shards = cut_shards(problem.cells, rows, problem.cells.members + self.offsets[:-1])
        self.bases = [rows.transform(basis) for basis in problem.bases]
        self.precision = rows.precision
        self.n_jobs = n_jobs

    def over_shards(self, task: Callable[[Shard], Result]) -> Iterator[Result]:
        """Run `task` on every shard, yielding results in shard order."""
        if self.n_jobs == 1 or len(self.shards) < THREADED_SHARDS:
            return map(task, self.shards)
        threads = Parallel(self.n_jobs, prefer="threads", return_as="generator", batch_size=1)
        return threads(delayed(task)(shard) for shard in self.shards)

    def unpack(self, terms: Terms) -> tuple[Floats, Floats]:
        """Return (p, q) for the members of all modes, stacked, and (h, g) for every slot."""
        modes = zip(terms[INDIVIDUAL].factors, terms[SUBGROUP].factors, self.groups, strict=True)
        factors = np.vstack([np.hstack([p, q[group]]) for p, q, group in modes])
        trends = [basis @ t.coefficients for basis, t in zip(self.bases, terms, strict=True)]
        return factors, np.hstack(trends)

    def residuals(self, terms: Terms) -> Floats:
        """Return (rows,) residuals in cell order; under AR-1, their innovations."""
        factors, trends = self.unpack(terms)
        return np.concatenate(list(self.over_shards(lambda s: s.residuals(factors, trends))))

    def normal_equations(self, terms: Terms, which: int) -> NormalEquations:
        """Pass over the data once, for all blocks of the term `which`."""
        factors, trends = self.unpack(terms)
        basis, rank = self.bases[which], terms[which].rank
        layout = _Moments.of(terms, which)
        task = partial(_shard_sums, layout, factors, layout.expand(trends), basis)

        loss = 0.0
        pooled: Floats | float = 0.0
        by_member = np.zeros((len(factors), layout.width))
        by_slot = np.zeros((len(trends), layout.width))
        for shard, sums in zip(self.shards, self.over_shards(task), strict=True):
            loss += sums[0]
            by_member[shard.used] += sums[1]
            by_slot += sums[2]
            pooled += sums[3]

        by_mode: list[Floats] = np.split(by_member, self.offsets[1:-1])
        if which == SUBGROUP:
            by_mode = list(map(_by_subgroup, by_mode, self.groups))
        i, j = np.tril_indices(rank)
        gram = np.empty((basis.shape[1], rank, basis.shape[1], rank))
        gram[:, i, :, j] = gram[:, j, :, i] = weighted_grams(basis, by_slot[:, layout.grams], basis)
        gradient = (basis.T @ by_slot[:, layout.components]).ravel()
        return NormalEquations(
            term=terms[which],
            loss=loss * self.precision,
            precision=self.precision,
            grams=(
                *(s[:, layout.grams] for s in by_mode),
                gram.reshape(len(gradient), -1) - pooled,
            ),
            gradients=(*(s[:, layout.components] for s in by_mode), gradient),
        )


@dataclass(frozen=True)
class _Moments:
    """Where one term's gradient (`components`) and Gram matrix (`grams`) stand among moments."""

    components: slice
    grams: slice
    pairs: Ints
    linear: int
    width: int

    @classmethod
    def of(cls, terms: Terms, which: int) -> "_Moments":
        rank = terms[INDIVIDUAL].rank
        own = slice(0, rank) if which == INDIVIDUAL else slice(rank, rank + 1)
        pairs = own.start + np.column_stack(np.tril_indices(terms[which].rank))
        linear = padded(rank + 1)
        grams = slice(linear, linear + len(pairs))
        return cls(own, grams, pairs, linear, padded(grams.stop))

    def expand(self, vectors: Floats) -> Floats:
        return kernels.moments(vectors, self.pairs, self.linear, self.width)


def _by_subgroup(by_member: Floats, group: Ints) -> Floats:
    members = np.arange(len(group))
    return sparse.csr_array((np.ones(len(group)), (group, members))) @ by_member


def weighted_grams(left: Floats, weights: Floats, right: Floats) -> Floats:
    """Return left' diag(w) right for each column w of `weights`: (columns, left, right)."""
    total = np.zeros((weights.shape[1] * left.shape[1], right.shape[1]))
    step = max(2**20 // len(total), 1)
    for first in range(0, len(left), step):
        slots = slice(first, first + step)
        total += design_rows(weights[slots], left[slots]).T @ right[slots]
    return total.reshape(weights.shape[1], left.shape[1], -1)


def with_ridge(gram: Floats, ridge: float) -> Floats:
    return gram + np.diag(ridge + np.maximum(kernels.JITTER * gram.diagonal(), 1e-150))


def _shard_sums(
    layout: _Moments, factors: Floats, trend_moments: Floats, basis: Floats, shard: Shard
) -> tuple[float, Floats, Floats, Floats | float]:
    """Return `kernels.block_sums`, and what pooling takes off the coefficients' Gram matrix."""
    rows = (shard.starts, shard.slot, shard.target, shard.weight, shard.pooling, shard.index)
    moments = (layout.expand(factors[shard.used]), trend_moments)
    sums = kernels.block_sums(*rows, *moments, layout.pairs, layout.linear, layout.width)
    pooled: Floats | float = 0.0
    if shard.pooling.any():
        for chunk in shard.chunks():
            loadings = shard.loadings(factors[:, layout.components], chunk)
            loadings *= np.sqrt(shard.pooling[chunk, None])
            totals = design_rows(shard.by_slot(shard.weight, chunk, len(basis)) @ basis, loadings)
            pooled = pooled + totals.T @ totals
    return (*sums, pooled)
