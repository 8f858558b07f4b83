"""The order with the least expected cost, found by playing further cycles (a rollout).

With h the cost of a unit that is left at the end of a cycle, and p that of a unit of lost sales,
the newsvendor's quantile p / (p + h) would be best if the cycle were the last. But leftovers stay,
and cost again. So that quantile is only the upper end of a search, which takes the order with the
least mean cost over several cycles. The later orders in those follow a rule, whose one safety
factor k is found by the same search first:

    order = mean + k * standard deviation of its cycle's demand - the stock expected at its arrival
"""

from typing import NamedTuple

import numpy as np

from dtrs_model.common.arrays import Floats
from dtrs_model.common.compiling import kernel
from dtrs_model.decisions.inventory.shelf import Timeline, expire, sell, supplies

# These constants trade time against the last percent of cost, and were set by judgement.
# `python -m benchmarks.lost_sales` measures what they leave, against dynamic programming.
# The rollout plays the cycles within a lead time, in which no order can yet answer today's, and so
# many more, up to a limit.
FURTHER_CYCLES = 3
MOST_CYCLES = 9
# Stock that is left over and above the rule's at the end is charged until it would have sold, but
# for no longer than this.
LONGEST_HOLDING_DAYS = 182
# A search tries so many even values, and then halves its step around the best one.
FIRST_TRIES = 6
SAFETY_FACTOR_STEP = 0.25
ORDER_STEPS = 100
LEAST_SAFETY_FACTOR = -1.5
_ZERO = np.float32(0)


class Rollout(NamedTuple):
    """What stays the same while orders are tried for one line.

    Attributes:
        demand, step_mean: (steps, paths) its demand, and (steps,) the forecast of it.
        cycle_mean, cycle_std: (cycles,) of the demand that each order can meet.
        holding: h / p, so that costs are in units of p.
    """

    timeline: Timeline
    demand: Floats
    step_mean: Floats
    cycle_mean: Floats
    cycle_std: Floats
    owed: float
    holding: float


class _Rule(NamedTuple):
    """How later orders are placed: with the safety `factor` k, and in these quantities."""

    factor: float
    pack: float
    min_order: float


@kernel
def cycles_played(lead_days: float, review_days: float) -> int:
    """Return how many cycles a rollout has, with today's."""
    return min(1 + int(np.ceil(lead_days / review_days)) + FURTHER_CYCLES, MOST_CYCLES)


@kernel
def rounded_up(units: float, pack: float, min_order: float) -> float:
    """Return nothing, or else whole packs that hold the `units` and reach the `min_order`."""
    # Single precision may leave a trace of a need, or pass a pack by one.
    if units < 1e-4:
        return 0.0
    units = max(units, min_order)
    return pack * np.ceil(units / pack - 1e-4) if pack else units


@kernel
def rollout_of(
    timeline: Timeline, demand: Floats, step_mean: Floats, owed: float, holding: float
) -> Rollout:
    """Add each cycle's mean and standard deviation to a line's `demand`."""
    cycle_mean = np.empty(len(timeline.placed))
    cycle_std = np.empty(len(timeline.placed))
    for cycle in range(len(cycle_mean)):
        first = timeline.arrives[cycle]
        total = np.zeros(demand.shape[1], np.float32)
        for step in range(first, timeline.arrives[cycle + 1]):
            # What is wanted after a delivery has expired is lost, however large that was.
            if timeline.expired[step] < first:
                total += demand[step]
        cycle_mean[cycle] = total.mean()
        cycle_std[cycle] = total.std()
    return Rollout(timeline, demand, step_mean, cycle_mean, cycle_std, owed, holding)


@kernel
def cheapest(
    rollout: Rollout, most: float, piece: float, pack: float, min_order: float
) -> tuple[float, float]:
    """Return the cheapest order up to `most`, in any number of pieces and then in whole packs.

    `piece` is 1 for counts, and 0 for goods by weight.
    """
    # This bounds the newsvendor's normal score, which here must also cover the lead time's errors.
    score = np.sqrt(2 * np.log(1 + 1 / rollout.holding))
    cycles = 1 + np.searchsorted(rollout.timeline.placed, rollout.timeline.arrives[0])
    factors = (LEAST_SAFETY_FACTOR, score * np.sqrt(cycles) + 1, SAFETY_FACTOR_STEP)
    orders = (0.0, rounded_up(most, piece, 0.0), max(most / ORDER_STEPS, piece))

    factor = _search(rollout, _Rule(np.nan, piece, 0.0), *factors)
    exact = _search(rollout, _Rule(factor, piece, 0.0), *orders)
    if exact == 0 or (pack == piece and min_order <= piece):
        return exact, exact

    # Later orders come in packs too, or else it would always seem cheaper to wait for them.
    factor = _search(rollout, _Rule(np.nan, pack, min_order), *factors)
    rule = _Rule(factor, pack, min_order)
    above = rounded_up(exact, pack, min_order)
    below = above - pack if pack and above - pack >= min_order else 0.0
    return exact, below if _cost(rollout, below, rule) < _cost(rollout, above, rule) else above


@kernel
def _search(rollout: Rollout, rule: _Rule, low: float, high: float, least_step: float) -> float:
    """Return today's cheapest order under a `rule`, from `low` to `high`.

    If the rule has no factor yet (NaN), return its cheapest factor. It then orders today too.
    """
    seeks_factor = np.isnan(rule.factor)
    step = max((high - low) / (FIRST_TRIES - 1), least_step)
    tries = np.arange(low, high + step / 2, step)
    best = low
    least_cost = np.inf
    while True:
        for exact in tries:
            if not low <= exact <= high + step / 2:
                continue
            if seeks_factor:
                value = exact
                cost = _cost(rollout, np.nan, _Rule(value, rule.pack, rule.min_order))
            else:
                value = rule.pack * np.rint(exact / rule.pack) if rule.pack else exact
                cost = _cost(rollout, value, rule)
            if cost < least_cost:
                best = value
                least_cost = cost
        if step <= least_step:
            return best
        step = max(step / 2, least_step)
        tries = np.array([best - step, best + step])


@kernel
def _cost(rollout: Rollout, order: float, rule: _Rule) -> float:
    """Return the mean cost from the arrival of today's `order` on. If NaN, the rule places it."""
    timeline = rollout.timeline
    paths = rollout.demand.shape[1]
    supplied = supplies(timeline, 0.0 if np.isnan(order) else order, paths)
    used = np.full(paths, rollout.owed, np.float32)
    lost = np.zeros(paths, np.float32)
    held = np.zeros(paths, np.float32)
    targets = rollout.cycle_mean + rule.factor * rollout.cycle_std
    next_order = 0 if np.isnan(order) else 1
    cycle = 0
    last_step = timeline.arrives[-1]
    for step in range(last_step + 1):
        # A unit that expires within a cycle is charged as if it were left at its end.
        expire(timeline, step, supplied, used, held)
        if step == timeline.arrives[cycle]:
            if cycle == 0:
                # No order can change what happens before today's arrives.
                lost[:] = 0
                held[:] = 0
            else:
                _add_left(supplied[step - 1], used, held)
            cycle += 1
        if step < last_step:
            if next_order < len(targets) and step == timeline.placed[next_order]:
                _place(rollout, next_order, targets[next_order], rule, supplied, used)
                next_order += 1
            sell(rollout.demand[step], supplied[step], used, lost)

    review_days = timeline.days[last_step] - timeline.days[timeline.arrives[-2]]
    most_cycles = np.float32(LONGEST_HOLDING_DAYS / review_days)
    # An excess sells down evenly, so its average unit stays for half of the time that that takes.
    cycles_per_unit = np.float32(0.5 / (rollout.cycle_mean[-1] + 1e-9))
    wanted = np.float32(max(targets[-1], 0) + max(rule.pack, rule.min_order) * (targets[-1] > 0))
    holding = np.float32(rollout.holding)
    for path in range(paths):
        excess = max(supplied[last_step - 1, path] - used[path] - wanted, _ZERO)
        lost[path] += holding * (held[path] + excess * min(excess * cycles_per_unit, most_cycles))
    return lost.mean()


@kernel
def _add_left(supplied: Floats, used: Floats, held: Floats) -> None:
    for path in range(len(used)):
        held[path] += max(supplied[path] - used[path], _ZERO)


@kernel
def _place(
    rollout: Rollout, number: int, target: float, rule: _Rule, supplied: Floats, used: Floats
) -> None:
    """Add the rule's order to `supplied`. It expects every step until then to sell its mean."""
    timeline = rollout.timeline
    arrival = timeline.arrives[number]
    expected = used.copy()
    for step in range(timeline.placed[number], arrival):
        mean = np.float32(rollout.step_mean[step])
        on_shelf = supplied[step]
        for path in range(len(used)):
            expected[path] += min(mean, max(on_shelf[path] - expected[path], _ZERO))
        if timeline.expired[step + 1] >= 0:
            expected = np.maximum(expected, supplied[timeline.expired[step + 1]])

    # Each is taken to the nearest quantity that may be ordered.
    order = np.float32(target) - (supplied[arrival] - expected)
    least = np.float32(rule.min_order)
    size = np.float32(rule.pack)
    for path in range(len(order)):
        units = max(order[path], least) if 2 * order[path] > least else _ZERO
        order[path] = size * np.rint(units / size) if size else units
    for step in range(arrival, len(supplied)):
        later = supplied[step]
        for path in range(len(order)):
            later[path] += order[path]
