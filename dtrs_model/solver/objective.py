"""The objective of equation (3), and the exact minimiser of each block, equations (4) to (7).

Sums over the data leave out the scalar `precision` of inv(Sigma). The penalty is divided by it
instead, and what comes of that is called the `ridge`.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache, partial, reduce
from operator import add
from typing import NamedTuple, TypeVar

import numpy as np
from propcache import cached_property

from dtrs_model.common.arrays import Floats, Ints, spans
from dtrs_model.common.simd import WIDTH
from dtrs_model.solver import exchangeable, kernels
from dtrs_model.solver.cells import CellFiles, ObservedCells
from dtrs_model.solver.covariance import ResidualSums, Whitening, WorkingCovariance
from dtrs_model.solver.kernels import EVERY_BLOCK, LINEAR, sum_by_subgroup
from dtrs_model.solver.ridge import ridge_steps, with_ridge
from dtrs_model.solver.shards import Shard, Shards
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Term, Terms, design_rows

Result = TypeVar("Result")

# The variance is at least this share of the mean of y^2, so that an exact fit has finite precision.
MIN_VARIANCE_SHARE = 1e-10
# `weighted_grams` works on this many numbers at a time, a megabyte, so that they stay in the cache.
# It takes a few slots at least, or its matrix products would be too thin to be fast.
CHUNK_NUMBERS = 2**17
MIN_CHUNK_SLOTS = 16

_triangle_indices = cache(np.tril_indices)


@dataclass(frozen=True)
class Problem:
    """What a fit is given.

    Attributes:
        cells: The observations.
        groups: For each mode, (members,) the subgroup of each member.
        ticks: (periods,) positions in time, whose differences are the gaps of AR-1.
        bases: For each term, the (periods, size) basis of its trends: B(t) and A(t).
    """

    cells: ObservedCells | CellFiles
    groups: tuple[Ints, ...]
    ticks: Ints
    bases: tuple[Floats, Floats]
    _shards: dict[bool, Shards] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def sizes(self) -> tuple[list[int], list[int]]:
        """Each mode's number of members, n_k, and each mode's number of subgroups, m_k."""
        return [len(g) for g in self.groups], [int(g.max()) + 1 for g in self.groups]

    @cached_property
    def offsets(self) -> Ints:
        """(modes + 1,) where each mode starts and ends, when all members are stacked."""
        return np.cumsum([0, *map(len, self.groups)], dtype=np.int32)

    @cached_property
    def min_variance(self) -> float:
        """The floor of the working variance. It is 1 if every y is zero."""
        return MIN_VARIANCE_SHARE * self.cells.sum_of_squares / self.cells.rows or 1.0

    def shards(self, ar1: bool) -> Shards:
        """Return the cells in shards, with or without the slots of AR-1. Each kind is cut once."""
        if ar1 not in self._shards:
            self._shards[ar1] = Shards(self.cells, self.offsets, len(self.ticks), ar1)
        return self._shards[ar1]


@dataclass(frozen=True)
class Candidate:
    """The `step` that takes one `block` to its minimiser, and the `gain`: the objective's fall."""

    block: int
    step: Floats
    gain: float


@dataclass(frozen=True)
class NormalEquations:
    """The least-squares systems of all d + 1 blocks of one term, at one point.

    Attributes:
        term: The parameters at that point.
        loss: The sum of e' inv(Sigma) e.
        precision: The scalar that `grams` and `scores` leave out.
        grams: For each mode, a Gram triangle for each member or subgroup: (n, r (r + 1) / 2). Last,
            the (size * r, size * r) matrix of the flattened spline coefficients.
        scores: Likewise (n, r) for each mode, and last (size * r,).
    """

    term: Term
    loss: float
    precision: float
    grams: tuple[Floats, ...]
    scores: tuple[Floats, ...]

    def solve(self, block: int, penalty: float) -> Candidate:
        """Minimise over one block: factors by (4) or (5), spline coefficients by (6) or (7)."""
        ridge = penalty / self.precision
        current = self.term.blocks[block]
        if block < len(self.term.factors):
            step, gain = ridge_steps(self.grams[block], self.scores[block], current, ridge)
        else:
            penalised_score = self.scores[block] - ridge * current.ravel()
            flat_step = np.linalg.solve(with_ridge(self.grams[block], ridge), penalised_score)
            step = flat_step.reshape(current.shape)
            gain = float(flat_step @ penalised_score)
        return Candidate(block, step, gain * self.precision)

    def candidates(self, penalty: float) -> list[Candidate]:
        """Minimise over each block, all from the same point."""
        return [self.solve(block, penalty) for block in range(len(self.grams))]


class PassSums(NamedTuple):
    """What one pass over the data yields, all without the factor `precision`.

    A row of sums is a score followed by a Gram triangle, or only a score.

    Attributes:
        loss: The sum of e' inv(Sigma) e.
        by_mode: For each mode, (members, monomials) sums.
        by_slot: (slots, monomials) sums, from which the spline coefficients' equations follow.
        correction: What exchangeable errors take off the spline coefficients' Gram matrix, or 0.
    """

    loss: float
    by_mode: list[Floats]
    by_slot: Floats
    correction: Floats | float


class Objective:
    """The loss of equation (3) under a fixed working covariance.

    Attributes:
        bases: For each term, its whitened (slots, size) basis.
    """

    def __init__(self, problem: Problem, covariance: WorkingCovariance, threads: int = 1) -> None:
        self.problem = problem
        self.covariance = covariance
        self.threads = threads
        self.shards = shards = problem.shards(ar1=covariance.correlation == "ar1")
        self.whitening = Whitening.of(shards.period, shards.previous, problem.ticks, covariance)
        self.bases = [self.whitening.transform(basis) for basis in problem.bases]
        self.precision = self.whitening.precision

    def normal_equations(
        self, terms: Terms, which: int, block: int = EVERY_BLOCK
    ) -> NormalEquations:
        """Build the systems of the term `which`, in one pass over the data.

        For a single `block` the pass is cheaper, and the other blocks' systems must not be used.
        """
        basis = self.bases[which]
        rank = terms[which].rank
        loss, by_mode, by_slot, correction = self.sums(terms, which, block)
        if which == SUBGROUP:
            by_mode = list(map(sum_by_subgroup, by_mode, self.problem.groups))

        coefficient_score = (basis.T @ by_slot[:, :rank]).ravel()
        coefficient_gram: Floats = np.empty((0, 0))
        if block in (EVERY_BLOCK, len(by_mode)):
            coefficient_gram = coefficients_gram(basis, by_slot[:, rank:], rank) - correction
        return NormalEquations(
            term=terms[which],
            loss=loss * self.precision,
            precision=self.precision,
            grams=(*(sums[:, rank:] for sums in by_mode), coefficient_gram),
            scores=(*(sums[:, :rank] for sums in by_mode), coefficient_score),
        )

    def scores(self, terms: Terms) -> tuple[float, list[Floats]]:
        """Return the loss, and the scores of P^1, ..., P^d, alpha, q^1, ..., q^d and beta.

        Each score has the shape of its block. Without Gram matrices, the pass is linear in r.
        """
        loss, by_mode, by_slot, _ = self.sums(terms, None)
        p_scores = [sums[:, :-1] for sums in by_mode]
        q_scores = map(sum_by_subgroup, (sums[:, -1:] for sums in by_mode), self.problem.groups)
        alpha_score = self.bases[INDIVIDUAL].T @ by_slot[:, :-1]
        beta_score = self.bases[SUBGROUP].T @ by_slot[:, -1:]
        return loss * self.precision, [*p_scores, alpha_score, *q_scores, beta_score]

    def residual_sums(self, terms: Terms) -> ResidualSums:
        """Sum up the residuals, each scaled by the root of its weight."""
        return reduce(add, self.over_shards(partial(_residual_sums, self.problem.ticks), terms))

    def sums(self, terms: Terms, which: int | None, block: int = EVERY_BLOCK) -> PassSums:
        """Pass over the data once.

        With a term `which`, it sums that term's scores and Gram triangles. With None, it sums the
        scores of both terms.
        """
        monomials = _Monomials.of(terms, which)
        splines = None
        if which is not None and self.whitening.exchangeable_rho:
            splines = (self.bases[which], terms[which].coefficients)
        results = self.over_shards(partial(_shard_sums, monomials, block, splines), terms)

        width = len(monomials.left)
        strips = len(spans(width, WIDTH))
        loss = 0.0
        correction: Floats | float = 0.0
        by_member = np.zeros((self.problem.offsets[-1], strips, WIDTH))
        by_slot = np.zeros((strips, len(self.whitening.period), WIDTH))
        for members, sums in zip(self.shards.members, results, strict=True):
            loss += sums.loss
            kernels.scatter_add(by_member, members, sums.by_member)
            by_slot += sums.by_slot
            correction += sums.correction

        # Join the strips, and drop their padding.
        stacked = by_member.reshape(len(by_member), -1)[:, :width]
        by_mode = np.split(stacked, self.problem.offsets[1:-1])
        return PassSums(loss, by_mode, np.hstack(list(by_slot))[:, :width], correction)

    def over_shards(self, task: Callable[..., Result], terms: Terms) -> Iterable[Result]:
        """Yield task(whitening, trends, shard, factors) for each shard, in order.

        `trends` is (slots, r + 1), the whitened (h, g). `factors` is (the shard's members, r + 1),
        their (p, q).
        """
        groups = self.problem.groups
        modes = zip(terms[INDIVIDUAL].factors, terms[SUBGROUP].factors, groups, strict=True)
        factors = np.vstack([np.hstack([p, q[group]]) for p, q, group in modes])
        trends = np.hstack([b @ t.coefficients for b, t in zip(self.bases, terms, strict=True)])
        return self.shards.map(partial(task, self.whitening, trends), factors, self.threads)


@dataclass(frozen=True)
class _Monomials:
    """Which entries of a vector (p, q), and products of two, a pass sums. See kernels.py."""

    left: Ints
    right: Ints

    @classmethod
    def of(cls, terms: Terms, which: int | None) -> "_Monomials":
        """Those of a term's score and Gram triangle or, for None, those of both terms' scores."""
        rank = terms[INDIVIDUAL].rank
        if which is None:
            return cls(np.arange(rank + 1), np.full(rank + 1, LINEAR))
        entries = np.arange(rank) if which == INDIVIDUAL else rank + np.arange(terms[which].rank)
        i, j = _triangle_indices(len(entries))
        linear = np.full(len(entries), LINEAR)
        return cls(np.append(entries, entries[i]), np.append(linear, entries[j]))


@dataclass(frozen=True)
class _ShardSums:
    """One shard's part of `PassSums`. The arrays are (strips, its members or slots, WIDTH)."""

    loss: float
    by_member: Floats
    by_slot: Floats
    correction: Floats | float


def _shard_sums(
    monomials: _Monomials,
    block: int,
    splines: tuple[Floats, Floats] | None,
    whitening: Whitening,
    trends: Floats,
    shard: Shard,
    factors: Floats,
) -> _ShardSums:
    """Pass over one shard.

    `splines` is the term's basis and coefficients where its Gram matrices need the correction for
    exchangeable errors, and else None.
    """
    left, right = monomials.left, monomials.right
    c = exchangeable.cell_constants(shard, whitening)
    residuals = shard.residuals(whitening, factors, trends)
    weighted_residuals, loss = exchangeable.weigh_residuals(shard, residuals, c)
    if splines is None:
        by_member, by_slot = shard.sums(factors, trends, left, right, weighted_residuals, block)
        return _ShardSums(loss, by_member, by_slot, 0.0)

    shard, c = exchangeable.fold_single_rows(shard, c)
    by_member, by_slot = shard.sums(factors, trends, left, right, weighted_residuals, block)
    term_factors = np.ascontiguousarray(factors[:, left[right == LINEAR]])
    triangles, correction = exchangeable.gram_corrections(shard, c, *splines, term_factors)
    strip, lane = np.divmod(np.flatnonzero(right != LINEAR), WIDTH)
    by_member[strip, :, lane] -= triangles.T
    return _ShardSums(loss, by_member, by_slot, correction)


def _residual_sums(
    ticks: Ints, whitening: Whitening, trends: Floats, shard: Shard, factors: Floats
) -> ResidualSums:
    residuals = shard.residuals(whitening, factors, trends) * np.sqrt(shard.weight)
    row_ticks = ticks[whitening.period][shard.slot]
    return ResidualSums.of(shard.starts, row_ticks, residuals, int(np.ptp(ticks)) + 1)


def coefficients_gram(basis: Floats, triangles: Floats, rank: int) -> Floats:
    """Return the Gram matrix of the flattened spline coefficients: (size * r, size * r).

    It is the sum over slots of the Kronecker product of B B' and U, where B is the slot's row of
    the (slots, size) `basis`, and U its sum of u u', from (slots, r (r + 1) / 2) `triangles`.
    """
    size = basis.shape[1]
    i, j = _triangle_indices(rank)
    gram = np.empty((size, rank, size, rank))
    gram[:, i, :, j] = gram[:, j, :, i] = weighted_grams(basis, triangles, basis)
    return gram.reshape(size * rank, -1)


def weighted_grams(left: Floats, weights: Floats, right: Floats) -> Floats:
    """Return left' diag(w) right for each column w of `weights`.

    Shapes: (n, a), (n, k) and (n, b) give (k, a, b).
    """
    shape = (weights.shape[1], left.shape[1], right.shape[1])
    # Two of the three are multiplied out row by row, so the widest is left for the matrix product.
    right_is_widest = weights.shape[1] < right.shape[1]
    first, second, last = (weights, left, right) if right_is_widest else (left, right, weights)
    total = np.zeros((first.shape[1] * second.shape[1], last.shape[1]))
    for slots in spans(len(left), max(CHUNK_NUMBERS // len(total), MIN_CHUNK_SLOTS)):
        total += design_rows(first[slots], second[slots]).T @ last[slots]
    return (total if right_is_widest else total.T).reshape(shape)
