"""The objective of equation (3), and the exact minimiser of each block, equations (4) to (7)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache, cached_property, partial, reduce
from operator import add
from typing import TypeVar

import numpy as np

from dtrs_model.common.arrays import Floats, Ints, spans
from dtrs_model.common.simd import WIDTH
from dtrs_model.solver import kernels
from dtrs_model.solver.cells import CellFiles, Cells
from dtrs_model.solver.covariance import ErrorSums, Slots, WorkingCovariance
from dtrs_model.solver.kernels import EVERY_BLOCK, by_subgroup
from dtrs_model.solver.pooling import pooled_grams, pooling_of, pulls_of, with_lone_rows
from dtrs_model.solver.ridge import ridge_steps, with_ridge
from dtrs_model.solver.shards import Shard, Shards
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Term, Terms, design_rows

Result = TypeVar("Result")


@dataclass(frozen=True)
class Problem:
    """What a fit is given.

    Attributes:
        groups: Per mode, (members,) the subgroup of each member.
        ticks: (periods,) positions whose differences are the gaps of AR-1.
        bases: Per term, the (periods, size) basis of its trends.
    """

    cells: Cells | CellFiles
    groups: tuple[Ints, ...]
    ticks: Ints
    bases: tuple[Floats, Floats]
    _shards: dict[bool, Shards] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def sizes(self) -> tuple[list[int], list[int]]:
        """Per term and mode, the number of factors."""
        return [len(g) for g in self.groups], [int(g.max()) + 1 for g in self.groups]

    @cached_property
    def offsets(self) -> Ints:
        """Where each mode starts and ends, when all members are stacked."""
        return np.cumsum([0, *map(len, self.groups)], dtype=np.int32)

    @cached_property
    def least_variance(self) -> float:
        """A floor that keeps the precision finite when the model fits exactly."""
        return 1e-10 * self.cells.squares / self.cells.rows or 1.0

    def shards(self, paired: bool) -> Shards:
        if paired not in self._shards:
            self._shards[paired] = Shards(self.cells, self.offsets, len(self.ticks), paired)
        return self._shards[paired]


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
            step, gain = ridge_steps(gram, gradient, current, ridge)
        else:
            slope = gradient - ridge * current.ravel()
            flat = np.linalg.solve(with_ridge(gram, ridge), slope)
            step, gain = flat.reshape(current.shape), float(flat @ slope)
        return Candidate(block, step, gain * self.precision)

    def candidates(self, penalty: float) -> list[Candidate]:
        return [self.solve(block, penalty) for block in range(len(self.grams))]


class Objective:
    """A problem under a fixed working covariance."""

    def __init__(self, problem: Problem, covariance: WorkingCovariance, threads: int = 1) -> None:
        self.problem, self.threads = problem, threads
        self.shards = problem.shards(paired=covariance.correlation == "ar1")
        self.slots = Slots.of(self.shards.period, self.shards.earlier, problem.ticks, covariance)
        self.bases = [self.slots.transform(basis) for basis in problem.bases]
        self.precision = self.slots.precision

    def over_shards(self, task: Callable[..., Result], terms: Terms) -> Iterable[Result]:
        """Yield task(slots, trends, shard, factors), with (h, g) by slot and (p, q) by member."""
        groups = self.problem.groups
        modes = zip(terms[INDIVIDUAL].factors, terms[SUBGROUP].factors, groups, strict=True)
        factors = np.vstack([np.hstack([p, q[group]]) for p, q, group in modes])
        trends = np.hstack([b @ t.coefficients for b, t in zip(self.bases, terms, strict=True)])
        return self.shards.map(partial(task, self.slots, trends), factors, self.threads)

    def error_sums(self, terms: Terms) -> ErrorSums:
        """Sum up the residuals, each scaled by the root of its weight."""
        return reduce(add, self.over_shards(partial(_error_sums, self.problem.ticks), terms))

    def sums(
        self, terms: Terms, which: int | None, block: int = EVERY_BLOCK
    ) -> tuple[float, list[Floats], Floats, Floats | float]:
        """Pass over the data once, for the blocks of the term `which`, or else both's gradients.

        Returns:
            The loss; for each mode its sums by member, and the sums by slot, each row a gradient
            and then a Gram triangle; and pooling's share of the coefficients' Gram matrix.
        """
        moments = _Moments.of(terms, which)
        splines = None
        if which is not None and self.slots.shared:
            splines = (self.bases[which], terms[which].coefficients)
        task = partial(_shard_sums, moments, block, splines)

        loss, strips = 0.0, len(spans(len(moments.left), WIDTH))
        pooled: Floats | float = 0.0
        by_member = np.zeros((self.problem.offsets[-1], strips, WIDTH))
        by_slot = np.zeros((strips, len(self.slots.period), WIDTH))
        for used, sums in zip(self.shards.used, self.over_shards(task, terms), strict=True):
            loss += sums.loss
            kernels.add_rows(by_member, used, sums.by_member)
            by_slot += sums.by_slot
            pooled += sums.pooled
        width = len(moments.left)
        stacked = by_member.reshape(len(by_member), -1)[:, :width]
        by_mode = np.split(stacked, self.problem.offsets[1:-1])
        return loss, by_mode, np.hstack(list(by_slot))[:, :width], pooled

    def normal_equations(
        self, terms: Terms, which: int, block: int = EVERY_BLOCK
    ) -> NormalEquations:
        """For one `block`, the pass is cheaper, and the others' systems are void."""
        basis, rank = self.bases[which], terms[which].rank
        loss, by_mode, by_slot, pooled = self.sums(terms, which, block)
        own, grams = slice(0, rank), slice(rank, None)
        if which == SUBGROUP:
            by_mode = list(map(by_subgroup, by_mode, self.problem.groups))
        gram, gradient = np.empty((0, 0)), (basis.T @ by_slot[:, own]).ravel()
        if block in (EVERY_BLOCK, len(by_mode)):
            (i, j), gram = _triangle(rank), np.empty((basis.shape[1], rank) * 2)
            gram[:, i, :, j] = gram[:, j, :, i] = weighted_grams(basis, by_slot[:, grams], basis)
            gram = gram.reshape(len(gradient), -1) - pooled
        return NormalEquations(
            term=terms[which],
            loss=loss * self.precision,
            precision=self.precision,
            grams=(*(s[:, grams] for s in by_mode), gram),
            gradients=(*(s[:, own] for s in by_mode), gradient),
        )

    def gradients(self, terms: Terms) -> tuple[float, list[Floats]]:
        """Return the loss and the gradients of all blocks, in time linear in the rank."""
        loss, by_mode, by_slot, _ = self.sums(terms, None)
        own = [*(each[:, :-1] for each in by_mode), self.bases[INDIVIDUAL].T @ by_slot[:, :-1]]
        shared = map(by_subgroup, (each[:, -1:] for each in by_mode), self.problem.groups)
        return loss * self.precision, [*own, *shared, self.bases[SUBGROUP].T @ by_slot[:, -1:]]


_triangle = cache(np.tril_indices)


@dataclass(frozen=True)
class _Moments:
    """The columns whose products are a term's moments. `right` is -1 for its own entries."""

    left: Ints
    right: Ints

    @classmethod
    def of(cls, terms: Terms, which: int | None) -> "_Moments":
        if which is None:
            return cls(both := np.arange(terms[INDIVIDUAL].rank + 1), np.full(len(both), -1))
        own = np.arange(terms[which].rank) + (terms[INDIVIDUAL].rank if which == SUBGROUP else 0)
        i, j = _triangle(len(own))
        return cls(np.append(own, own[i]), np.append(np.full(len(own), -1), own[j]))


@dataclass(frozen=True)
class _Sums:
    """A shard's (strips, members or slots, WIDTH) sums, and pooling's share of the last Gram."""

    loss: float
    by_member: Floats
    by_slot: Floats
    pooled: Floats | float


def _shard_sums(
    moments: _Moments,
    block: int,
    splines: tuple[Floats, Floats] | None,
    slots: Slots,
    trends: Floats,
    shard: Shard,
    factors: Floats,
) -> _Sums:
    pooling = pooling_of(shard, slots)
    pulls, loss = pulls_of(shard, shard.residuals(slots, factors, trends), pooling)
    if splines is not None:
        shard, pooling = with_lone_rows(shard, pooling)
    by_member, by_slot = shard.sums(factors, trends, moments.left, moments.right, pulls, block)
    if splines is None:
        return _Sums(loss, by_member, by_slot, 0.0)
    own = np.ascontiguousarray(factors[:, moments.left[moments.right < 0]])
    triangles, gram = pooled_grams(shard, pooling, *splines, own)
    strip, lane = np.divmod(np.flatnonzero(moments.right >= 0), WIDTH)
    by_member[strip, :, lane] -= triangles.T
    return _Sums(loss, by_member, by_slot, gram)


def _error_sums(
    ticks: Ints, slots: Slots, trends: Floats, shard: Shard, factors: Floats
) -> ErrorSums:
    errors = shard.residuals(slots, factors, trends) * np.sqrt(shard.weight)
    at = ticks[slots.period][shard.slot]
    return ErrorSums.of(shard.starts, at, errors, int(np.ptp(ticks)) + 1)


def weighted_grams(left: Floats, weights: Floats, right: Floats) -> Floats:
    """Return left' diag(w) right for each column w of `weights`: (columns, left, right)."""
    shape = (weights.shape[1], left.shape[1], right.shape[1])
    # Two of the three are multiplied out row by row, so the widest is left for the matrix product.
    first, second, last = (weights, left, right) if shape[0] < shape[2] else (left, right, weights)
    total = np.zeros((first.shape[1] * second.shape[1], last.shape[1]))
    for slots in spans(len(left), max(2**17 // len(total), 16)):
        total += design_rows(first[slots], second[slots]).T @ last[slots]
    return (total if last is right else total.T).reshape(shape)
