"""The fit to implicit feedback: events say yes, and every cell at every time is a weak no.

The objective
-------------
    yhat(t) = sum_j h_j(t) p1_j ... pd_j

    L = sum over events of c (1 - yhat)^2  +  sum over all cells and times of w yhat^2  +  penalty

It is the loss of Hu, Koren and Volinsky (2008), which Hidasi and Tikk (2012) took to tensors. The
weight w is a product of one weight for each mode and one for the time. So the second sum is

    1' (G_1 * ... * G_d * G_time) 1,     G_k = P_k' diag(w_k) P_k

with * elementwise, and no absent cell is ever visited.

Two kinds of mode
-----------------
The two modes with the most members, such as customers and products, are *main* modes. Their weights
w are 1, and a member's factors are drawn toward those of its subgroup, q:

    penalty = sum over members of lambda_m |p - q|^2  +  SUBGROUP_PRIOR * mean(lambda) |q|^2

Any other mode is a *context*. Like the time, it only modulates the components: its weights w add up
to 1, and its factors are 1 + (B - mean B) alpha, with a ridge penalty on alpha. For the time, B is
the spline basis. For a context, it marks the member and its subgroup. Such factors average 1, so
they cannot grow to spare the main modes their penalty.

The algorithm
-------------
Alternating least squares. Each block takes a few steps of conjugate gradients from where it stands
(Takacs, Pilaszy and Tikk, 2011), so an iteration costs O(events r + members r^2), and lowers L.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from dtrs_model.common.arrays import TINY, Floats, Ints, sum_by
from dtrs_model.common.errors import InputError
from dtrs_model.common.workers import on_threads
from dtrs_model.solver.fit import SolverSettings
from dtrs_model.solver.implicit_kernels import (
    NEGLIGIBLE,
    add_event_sums,
    counting_order,
    improve_members,
)
from dtrs_model.storage.schema import stored

# Steps of conjugate gradients for a member in each iteration. Later iterations make up the rest.
STEPS = 3
# The next three were chosen on validation months of three real panels.
# A subgroup's factors are shrunk as if it had this many more members at zero. From 1 to 1,000 it
# hardly mattered to known members.
SUBGROUP_PRIOR = 10.0
# The ridge at a `penalty` of 1, as a share of the noise level of `member_ridges`.
RIDGE_SHARE = 0.06
# Trends are penalised this many times as hard as members. At 1, components learnt single months by
# heart, and NDCG fell by up to a fifth. At 30 it still lost 3% on one panel.
TREND_RIDGE = 100.0
# This share of the mean is added to each member's evidence, so that one without any has a ridge.
LEAST_EVIDENCE = 0.1
# The default weight of an event. On validation months, 1 did a little better than 2, and 8 worse.
CONFIDENCE = 1.0
# A member is taken to have existed for so many of its usual gaps before its first event, and for at
# least this share of the time. So a few events at the very end make no best-seller.
GAPS_BEFORE_FIRST = 2
LEAST_ON_OFFER = 0.1
# The events in one task of a thread. Tasks do not depend on the threads, so neither does the fit.
TASK_EVENTS = 100_000
# The standard deviation of the starting factors. Zero is a stationary point.
START_SD = 0.1
# Smaller factors are set to zero.
SMALLEST_FACTOR = 1e-8


@stored(
    "implicit_settings",
    *("rank", "penalty", "correlation", "max_iter", "tol", "seed", "confidence", "half_life"),
)
@dataclass(frozen=True)
class ImplicitSettings(SolverSettings):
    """The settings that decide a fit to implicit feedback. `DTRS` describes each."""

    confidence: float = CONFIDENCE
    half_life: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.confidence < np.inf:
            raise InputError(f"confidence is {self.confidence!r}; use a finite number above 0.")
        if self.half_life is not None and not self.half_life > 0:
            raise InputError(f"half_life is {self.half_life!r}; use a number above 0, or None.")


@dataclass(frozen=True)
class Events:
    """What happened, as codes.

    Attributes:
        members: For each mode, (events,) each event's member.
        period: (events,) its place in `basis`.
        weight: (events,) its confidence c.
        groups: For each mode, (members,) each member's subgroup.
        period_weight: (periods,) the weights w of the times, in any unit.
        basis: (periods, size) the basis B of the trends.
    """

    members: tuple[Ints, ...]
    period: Ints
    weight: Floats
    groups: tuple[Ints, ...]
    period_weight: Floats
    basis: Floats


def main_modes(sizes: list[int]) -> list[int]:
    """Return the two modes with the most members, in their order. Of equals, the earlier ones."""
    return sorted(sorted(range(len(sizes)), key=lambda mode: -sizes[mode])[:2])


@stored(
    "implicit_solution",
    *("factors", "intercept", "coefficients", "history", "converged"),
)
@dataclass(frozen=True)
class ImplicitSolution:
    """The result of a fit.

    Attributes:
        factors: For each mode, (members, r) the factors p.
        intercept, coefficients: (r,) and (size, r). The trends are intercept + B coefficients.
        history: The objective at the start, and after each iteration.
        converged: Whether the last iteration lowered it by less than the share `tol`.
    """

    factors: tuple[Floats, ...]
    intercept: Floats
    coefficients: Floats
    history: tuple[float, ...]
    converged: bool

    def trends(self, basis: Floats) -> Floats:
        """Return the (times, r) trends h for the rows of a (times, size) `basis`."""
        return self.intercept + basis @ self.coefficients


def solve_implicit(events: Events, settings: SolverSettings, threads: int = 1) -> ImplicitSolution:
    """Minimise L. The result does not depend on the number of `threads`."""
    rank = settings.rank
    index: list[Ints] = [np.asarray(codes, np.int32) for codes in (*events.members, events.period)]
    weight = np.asarray(events.weight, np.float32)
    ridges = member_ridges(events, settings.penalty)
    usual_ridge = float(np.mean([ridge.mean() for ridge in ridges.values()]))

    blocks: list[_MainMode | _Modulator] = []
    for mode, group in enumerate(events.groups):
        by_member = _SortedEvents(mode, len(group), index, weight)
        if mode in ridges:
            blocks.append(_MainMode(by_member, group, ridges[mode], rank))
        else:
            basis = sparse.hstack([sparse.eye_array(len(group)), _indicators(group)], format="csr")
            blocks.append(
                _Modulator(by_member, basis, np.ones(len(group)), usual_ridge, rank, STEPS)
            )
    by_period = _SortedEvents(len(blocks), len(events.basis), index, weight)
    basis = sparse.csr_array(events.basis)
    # Under so strong a ridge, one step is enough.
    time = _Modulator(by_period, basis, events.period_weight, TREND_RIDGE * usual_ridge, rank, 1)
    blocks.append(time)

    # The first main mode starts at zero. So every prediction is 0, and L is known without a pass.
    main = list(ridges)
    start = blocks[main[1]].factors
    start[:] = np.random.default_rng(settings.seed).normal(0, START_SD, start.shape)
    history = [float(weight.sum(dtype=float) + ridges[main[1]] @ np.square(start).sum(axis=1))]

    grams = [block.gram() for block in blocks]
    converged = False
    while len(history) <= settings.max_iter and not converged:
        gain = 0.0
        for mode in (*main, *(n for n in range(len(blocks)) if n not in main)):
            others = [n for n in range(len(blocks)) if n != mode]
            tables = tuple(blocks[n].factors for n in others)
            gain += blocks[mode].improve(
                tables, np.prod([grams[n] for n in others], axis=0), threads
            )
            grams[mode] = blocks[mode].gram()
        converged = gain < settings.tol * history[-1]
        history.append(history[-1] - gain)

    factors = tuple(block.factors for block in blocks[:-1])
    return ImplicitSolution(factors, time.intercept(), time.coefficients, tuple(history), converged)


def member_ridges(events: Events, penalty: float) -> dict[int, Floats]:
    """Return the (members,) ridge lambda of each main mode.

    A component survives if its singular value exceeds the ridge. That of a matrix of pure noise is
    about the norm of a row plus that of a column. With this as its unit, one `penalty` suits
    tables of any size. Within a mode, the ridge grows with the root of a member's events.
    """
    weight = events.weight
    evidence = {
        mode: sum_by(events.members[mode], weight, len(events.groups[mode]))
        for mode in main_modes([len(group) for group in events.groups])
    }
    usual_weight = float(weight @ weight / weight.sum())
    noise_level = sum(np.sqrt(usual_weight * sums.mean()) for sums in evidence.values())
    ridges = {}
    for mode, sums in evidence.items():
        relative = (sums / sums.mean() + LEAST_EVIDENCE) / (1 + LEAST_EVIDENCE)
        ridges[mode] = penalty * RIDGE_SHARE * noise_level * np.sqrt(relative)
    return ridges


def event_weights(cell: Ints, recency: Floats, confidence: float) -> Floats:
    """Return each event's c. Those of one `cell` add up to the root of their `recency` weights.

    So a second purchase of the same thing says less than the first.
    """
    return confidence * recency / np.sqrt(sum_by(cell, recency) + TINY)[cell]


def share_on_offer(member: Ints, period: Ints, period_weight: Floats) -> Floats:
    """Return (events,) the share of all time weights for which each one's `member` has existed.

    That is the time since its first event, and a little more, since n events begin about one gap
    late. The periods must be in the order of time.
    """
    count = sum_by(member)
    first = np.full(len(count), len(period_weight) - 1, period.dtype)
    np.minimum.at(first, member, period)
    since = period_weight[::-1].cumsum()[::-1] / period_weight.sum()
    share = since[first] * (1 + GAPS_BEFORE_FIRST / np.maximum(count, 1))
    return np.clip(share, LEAST_ON_OFFER, 1)[member]


def _indicators(group: Ints) -> Any:
    """Return the sparse (members, subgroups) matrix that has a 1 for each member's subgroup."""
    return sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))


class _SortedEvents:
    """The events in the order of one mode's members.

    Attributes:
        starts, index, weight: As the kernels take them.
        tasks: Runs of members with about `TASK_EVENTS` events, each as its first and its end.
    """

    def __init__(self, mode: int, members: int, index: list[Ints], weight: Floats) -> None:
        self.starts = np.append(0, sum_by(index[mode], count=members).cumsum()).astype(np.int64)
        order = counting_order(index[mode], self.starts)
        self.index = tuple(codes[order] for n, codes in enumerate(index) if n != mode)
        self.weight = weight[order]
        cuts = np.searchsorted(self.starts, np.arange(0, len(weight), TASK_EVENTS))
        self.tasks = list(pairwise(np.unique([*cuts, members]).tolist()))


class _MainMode:
    """The factors of a main mode and of its subgroups."""

    def __init__(self, events: _SortedEvents, group: Ints, ridge: Floats, rank: int) -> None:
        self.factors = np.zeros((len(group), rank), np.float32)
        self._centres = np.zeros((int(group.max()) + 1, rank), np.float32)
        self._events = events
        self._group = group.astype(np.int32)
        self._ridge = ridge.astype(np.float32)
        self._ridge_by_group = _indicators(group).T.multiply(ridge).tocsr().astype(np.float32)
        self._precision = sum_by(group, ridge) + SUBGROUP_PRIOR * ridge.mean() + TINY

    def gram(self) -> Floats:
        return (self.factors.T @ self.factors).astype(float)

    def improve(self, tables: tuple[Floats, ...], gram: Floats, threads: int) -> float:
        """Move the members' factors, and then solve for the subgroups'. Return the fall in L."""
        values, vectors = np.linalg.eigh(gram)
        root = np.ascontiguousarray((vectors * np.sqrt(np.maximum(values, 0))).T, np.float32)
        events = self._events

        def improve(members: tuple[int, int]) -> float:
            data = (events.starts, events.index, tables, events.weight, root)
            prior = (self._ridge, self._centres, self._group)
            return improve_members(members, *data, *prior, STEPS, self.factors)

        gain = sum(on_threads(improve, events.tasks, threads))
        # A component that dies away would end in denormal numbers, which are very slow.
        self.factors[np.abs(self.factors) < SMALLEST_FACTOR] = 0
        step = self._ridge_by_group @ self.factors / self._precision[:, None] - self._centres
        self._centres += step
        return gain + float(self._precision @ np.square(step).sum(axis=1))


class _Modulator:
    """The factors of a context or of the time: 1 + (B - mean B) alpha, for a sparse `basis` B."""

    def __init__(
        self,
        events: _SortedEvents,
        basis: Any,
        row_weight: Floats,
        ridge: float,
        rank: int,
        steps: int,
    ) -> None:
        self.factors = np.ones((basis.shape[0], rank), np.float32)
        self.coefficients = np.zeros((basis.shape[1], rank))
        self._events = events
        self._basis = basis
        self._row_weight = row_weight / row_weight.sum()
        self._mean = basis.T @ self._row_weight
        self._variance = np.maximum(basis.power(2).T @ self._row_weight - self._mean**2, 0)
        self._ridge = ridge
        self._steps = steps

    def gram(self) -> Floats:
        return self.factors.T * self._row_weight @ self.factors

    def intercept(self) -> Floats:
        return 1 - self._mean @ self.coefficients

    def improve(self, tables: tuple[Floats, ...], gram: Floats, threads: int) -> float:
        """Move alpha by conjugate gradients, with a diagonal preconditioner. Return L's fall."""
        if self._variance.max() < 1e-12:
            return 0.0
        events = self._events

        def pulled_back(vectors: Floats, target: float) -> Floats:
            """Return (B - mean B)' times half the gradient of the loss, at these factors."""
            sums = self._row_weight[:, None] * vectors @ gram
            data = (events.starts, events.index, tables, events.weight)
            single = vectors.astype(np.float32)

            def add(members: tuple[int, int]) -> None:
                add_event_sums(members, *data, target, single, sums)

            list(on_threads(add, events.tasks, threads))
            return self._basis.T @ sums - np.outer(self._mean, sums.sum(axis=0))

        diagonal = np.outer(self._variance, gram.diagonal()) + self._ridge + 1e-9
        gradient = pulled_back(self.factors, 1.0) + self._ridge * self.coefficients
        direction = gradient / diagonal
        squared_norm = float(np.vdot(gradient, direction))
        gain = 0.0
        for _ in range(self._steps):
            if squared_norm < NEGLIGIBLE:
                break
            curvature = pulled_back(self._centred(direction), 0.0) + self._ridge * direction
            step_size = squared_norm / max(float(np.vdot(direction, curvature)), NEGLIGIBLE)
            gain += step_size * squared_norm
            self.coefficients -= step_size * direction
            gradient -= step_size * curvature
            earlier_norm = squared_norm
            squared_norm = float(np.vdot(gradient, gradient / diagonal))
            direction = gradient / diagonal + squared_norm / earlier_norm * direction
        self.factors[:] = 1 + self._centred(self.coefficients)
        return gain

    def _centred(self, coefficients: Floats) -> Floats:
        return self._basis @ coefficients - self._mean @ coefficients
