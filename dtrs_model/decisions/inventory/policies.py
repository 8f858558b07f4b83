"""The order of each line: that which meets its service level, or else that which costs least.

Today's order arrives after the lead time L, and the next one a review period R later. That time
between them is its *cycle*. On each path, `shelf.needed` gives the order that would just last.

**For a service level** a, the order is the a-quantile of those needs.

**With costs**, h for a unit that is left at the end of a cycle and p for a unit of lost sales, the
newsvendor's quantile p / (p + h) would be best if the cycle were the last. But leftovers stay, and
cost again. So that quantile is only the upper end of a search, which plays several further cycles
and takes the order with the least mean cost over all of them (a rollout). The later orders in it
follow a rule, whose one safety factor k is found by the same search first:

    order = mean + k * standard deviation of its cycle's demand - the stock expected at its arrival
"""

from typing import NamedTuple

import numpy as np

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.compiling import kernel
from dtrs_model.decisions.inventory.shelf import (
    Timeline,
    beyond_own_stock,
    expire,
    lost_and_wasted,
    needed,
    sell,
    supplies,
    timeline_of,
)
from dtrs_model.uncertainty.paths import Marginals, draw, expected_before, scores_of_store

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
# The columns of the result.
FIGURES = ("demand", "cycle_demand", "order_up_to", "order", "expected_lost", "expected_waste")
_ZERO = np.float32(0)


class Stock(NamedTuple):
    """The lines of a stock table, as (lines,) arrays unless noted.

    Attributes:
        lead_days, owed: The lead time, and the backorders.
        shelf_life: In days, or infinite.
        pack: Orders are multiples of this: 1 for pieces, and 0 for goods by weight.
        min_order: Or 0.
        service: The chance of not running out. With costs, it is p / (p + h).
        holding: h / p, or NaN without costs.
        paths: How many paths to draw.
        first_due: (lines + 1,) where each line's deliveries start, with the stock on hand first.
        due_days, due_units: (deliveries,) those of all lines.
    """

    lead_days: Floats
    owed: Floats
    shelf_life: Floats
    pack: Floats
    min_order: Floats
    service: Floats
    holding: Floats
    paths: Ints
    first_due: Ints
    due_days: Floats
    due_units: Floats


class Sources(NamedTuple):
    """The items whose demand some `lines` meet: their own, or those of a warehouse's stores.

    Attributes:
        lines: (lines,) places in the `Stock`.
        first: (lines + 1,) where each line's sources start.
        item: (sources,) places in the `Marginals`.
        store_line: (sources,) the line that has the stock of a warehouse's store, or -1.
        correlation: That of two stores' errors.
    """

    lines: Ints
    first: Ints
    item: Ints
    store_line: Ints
    correlation: float


class _Rollout(NamedTuple):
    """What stays the same while orders are tried for one line. Costs are in units of p."""

    timeline: Timeline
    demand: Floats
    step_mean: Floats
    cycle_mean: Floats
    cycle_std: Floats
    owed: float
    holding: float


@kernel
def cycles_played(lead_days: float, review_days: float) -> int:
    """Return how many cycles a rollout has, with today's."""
    return min(1 + int(np.ceil(lead_days / review_days)) + FURTHER_CYCLES, MOST_CYCLES)


@kernel
def order_lines(
    stock: Stock,
    sources: Sources,
    marginals: Marginals,
    scores: Floats,
    review_days: float,
    today: float,
    first: int,
    end: int,
) -> Floats:
    """Return the (lines, `FIGURES`) of the sources' lines from `first` to `end`.

    `today` is the day of the `marginals` that follows the end of the sales.
    """
    figures = np.empty((end - first, len(FIGURES)))
    for place in range(first, end):
        line = sources.lines[place]
        mine = np.arange(sources.first[place], sources.first[place + 1])
        timeline = _timeline(stock, line, sources.store_line[mine], review_days)
        demand, mean = _demand(stock, line, sources, mine, marginals, timeline.days, today, scores)

        piece = 1.0 if marginals.by_piece[sources.item[mine[0]]] else 0.0
        owed = stock.owed[line]
        has_costs = not np.isnan(stock.holding[line])
        need = needed(timeline, demand, owed)
        exact = _quantile(need, stock.service[line], piece > 0 and not has_costs)
        order = _rounded_up(exact, stock.pack[line], stock.min_order[line])
        if exact > 0 and has_costs:
            rollout = _rollout(timeline, demand, mean, owed, stock.holding[line])
            exact, order = _cheapest(rollout, exact, piece, stock.pack[line], stock.min_order[line])
            # What is owed to customers is ordered, whatever that costs.
            unmet = owed - timeline.supplied[timeline.arrives[1] - 1]
            exact = max(exact, unmet)
            order = max(order, _rounded_up(unmet, stock.pack[line], stock.min_order[line]))

        lost, waste = lost_and_wasted(timeline, demand, owed, order)
        next_delivery = timeline.arrives[1]
        expected = mean[:next_delivery].sum()
        # As a share of the forecast, from which the paths' own mean may differ.
        lost *= expected / (demand[:next_delivery].sum() / demand.shape[1] + 1e-30)
        figures[place - first] = (
            expected,
            mean[timeline.arrives[0] : timeline.sells_until].sum(),
            timeline.supplied[next_delivery - 1] - owed + exact,
            order,
            lost,
            waste,
        )
    return figures


@kernel
def _timeline(stock: Stock, line: int, store_lines: Ints, review_days: float) -> Timeline:
    due_at_stores = np.zeros(0)
    for store_line in store_lines:
        if store_line >= 0:
            due_at_stores = np.concatenate((due_at_stores, _deliveries(stock, store_line)[0]))
    lead_days = stock.lead_days[line]
    orders = 1 if np.isnan(stock.holding[line]) else cycles_played(lead_days, review_days)
    due_days, due_units = _deliveries(stock, line)
    return timeline_of(
        due_days, due_units, due_at_stores, lead_days, review_days, stock.shelf_life[line], orders
    )


@kernel
def _deliveries(stock: Stock, line: int) -> tuple[Floats, Floats]:
    first = stock.first_due[line]
    end = stock.first_due[line + 1]
    return stock.due_days[first:end], stock.due_units[first:end]


@kernel
def _demand(
    stock: Stock,
    line: int,
    sources: Sources,
    mine: Ints,
    marginals: Marginals,
    days: Floats,
    today: float,
    scores: Floats,
) -> tuple[Floats, Floats]:
    """Return the (steps, paths) demand on a line from the sources that are `mine`, and its mean."""
    paths = stock.paths[line]
    total = np.zeros((len(days) - 1, paths), np.float32)
    mean = np.zeros(len(total))
    for number, source in enumerate(mine):
        item = sources.item[source]
        own_scores = scores
        if len(mine) > 1:
            most_pieces = len(days) + len(marginals.starts)
            own_scores = scores_of_store(scores[:most_pieces, :paths], number, sources.correlation)
        demand = draw(marginals, item, today + days, own_scores, paths)
        expected = np.diff(np.array([expected_before(marginals, item, today + d) for d in days]))
        store_line = sources.store_line[source]
        if store_line >= 0:
            due_days, due_units = _deliveries(stock, store_line)
            demand = beyond_own_stock(demand, days, due_days, due_units, stock.owed[store_line])
            expected = demand.sum(axis=1).astype(np.float64) / paths
        total += demand
        mean += expected
    return total, mean


@kernel
def _quantile(need: Floats, probability: float, nearest: bool) -> float:
    """Return a quantile of the paths' needs, or else the count whose chance is `nearest`.

    The textbook's is the least count whose chance reaches the `probability`. A slow seller's chance
    rises in large steps, so that would give it far more service than was asked for.
    """
    place = min(int(probability * len(need)), len(need) - 1)
    high = np.partition(need, place)[place]
    less = need[need < high]
    if nearest and len(less):
        chance_of_high = (need <= high).sum() / len(need)
        if probability - len(less) / len(need) < chance_of_high - probability:
            return less.max()
    return high


@kernel
def _rounded_up(units: float, pack: float, min_order: float) -> float:
    """Return nothing, or else whole packs that hold the `units` and reach the `min_order`."""
    # Single precision may leave a trace of a need, or pass a pack by one.
    if units < 1e-4:
        return 0.0
    units = max(units, min_order)
    return pack * np.ceil(units / pack - 1e-4) if pack else units


@kernel
def _rollout(
    timeline: Timeline, demand: Floats, step_mean: Floats, owed: float, holding: float
) -> _Rollout:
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
    return _Rollout(timeline, demand, step_mean, cycle_mean, cycle_std, owed, holding)


@kernel
def _cheapest(
    rollout: _Rollout, most: float, piece: float, pack: float, min_order: float
) -> tuple[float, float]:
    """Return the cheapest order up to `most`, in any number of pieces and then in whole packs."""
    factor = _best_safety_factor(rollout, piece, 0.0)
    step = max(most / ORDER_STEPS, piece)
    exact = _search(rollout, 0.0, _rounded_up(most, piece, 0.0), step, factor, piece, 0.0)
    if exact == 0 or (pack == piece and min_order <= piece):
        return exact, exact

    # Later orders come in packs too, or else it would always seem cheaper to wait for them.
    factor = _best_safety_factor(rollout, pack, min_order)
    above = _rounded_up(exact, pack, min_order)
    below = above - pack if pack and above - pack >= min_order else 0.0
    cost_above = _cost(rollout, above, factor, pack, min_order)
    return exact, below if _cost(rollout, below, factor, pack, min_order) < cost_above else above


@kernel
def _best_safety_factor(rollout: _Rollout, pack: float, min_order: float) -> float:
    """Return the k with which the rule costs least, when it places today's order too."""
    # This bounds the newsvendor's normal score, which here must also cover the lead time's errors.
    score = np.sqrt(2 * np.log(1 + 1 / rollout.holding))
    cycles = 1 + (rollout.timeline.placed < rollout.timeline.arrives[0]).sum()
    highest = score * np.sqrt(cycles) + 1
    return _search(
        rollout, LEAST_SAFETY_FACTOR, highest, SAFETY_FACTOR_STEP, np.nan, pack, min_order
    )


@kernel
def _search(
    rollout: _Rollout,
    low: float,
    high: float,
    least_step: float,
    factor: float,
    pack: float,
    min_order: float,
) -> float:
    """Return the cheapest order under a safety `factor` or, if that is NaN, the cheapest factor."""

    def cost_at(value: float) -> float:
        if np.isnan(factor):
            return _cost(rollout, np.nan, value, pack, min_order)
        return _cost(rollout, value, factor, pack, min_order)

    def allowed(value: float) -> float:
        return value if np.isnan(factor) or not pack else pack * np.rint(value / pack)

    step = max((high - low) / (FIRST_TRIES - 1), least_step)
    tries = np.arange(low, high + step / 2, step)
    best = low
    least_cost = np.inf
    while True:
        for value in tries:
            if low <= value <= high + step / 2:
                cost = cost_at(allowed(value))
                if cost < least_cost:
                    best = allowed(value)
                    least_cost = cost
        if step <= least_step:
            return best
        step = max(step / 2, least_step)
        tries = np.array([best - step, best + step])


@kernel
def _cost(rollout: _Rollout, order: float, factor: float, pack: float, min_order: float) -> float:
    """Return the mean cost from the arrival of today's `order` on. If NaN, the rule places it."""
    timeline = rollout.timeline
    paths = rollout.demand.shape[1]
    supplied = supplies(timeline, 0.0 if np.isnan(order) else order, paths)
    used = np.full(paths, rollout.owed, np.float32)
    lost = np.zeros(paths, np.float32)
    held = np.zeros(paths, np.float32)
    targets = rollout.cycle_mean + factor * rollout.cycle_std
    next_order = 0 if np.isnan(order) else 1
    cycle = 0
    last_step = timeline.arrives[-1]
    for step in range(last_step + 1):
        # A unit that expires within a cycle is charged as if it were left at its end.
        expire(timeline, step, supplied, used, held)
        if step == timeline.arrives[cycle]:
            if cycle == 0:
                lost[:] = 0
                held[:] = 0
            else:
                _add_left(supplied[step - 1], used, held)
            cycle += 1
        if step < last_step:
            if next_order < len(targets) and step == timeline.placed[next_order]:
                _place(rollout, next_order, targets[next_order], pack, min_order, supplied, used)
                next_order += 1
            sell(rollout.demand[step], supplied[step], used, lost)

    review_days = timeline.days[last_step] - timeline.days[timeline.arrives[-2]]
    most_cycles = np.float32(LONGEST_HOLDING_DAYS / review_days)
    # An excess sells down evenly, so its average unit stays for half of the time that that takes.
    cycles_per_unit = np.float32(0.5 / (rollout.cycle_mean[-1] + 1e-9))
    wanted = np.float32(max(targets[-1], 0) + max(pack, min_order) * (targets[-1] > 0))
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
    rollout: _Rollout,
    number: int,
    target: float,
    pack: float,
    min_order: float,
    supplied: Floats,
    used: Floats,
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
    least = np.float32(min_order)
    size = np.float32(pack)
    for path in range(len(order)):
        units = max(order[path], least) if 2 * order[path] > least else _ZERO
        order[path] = size * np.rint(units / size) if pack else units
    for step in range(arrival, len(supplied)):
        later = supplied[step]
        for path in range(len(order)):
            later[path] += order[path]
