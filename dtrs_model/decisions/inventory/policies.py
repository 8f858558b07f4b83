"""The order of each line: that which meets its service level, or else that which costs least.

Today's order arrives after the lead time L, and the next one a review period R later. That time
between them is its *cycle*. On each path, `shelf.needed` gives the order that would just last.

**For a service level** a, the order is the a-quantile of those needs.

**With costs**, it is the cheapest that `rollout.py` finds, up to the newsvendor's quantile of them.
"""

from typing import NamedTuple

import numpy as np

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.compiling import kernel
from dtrs_model.decisions.inventory.rollout import cheapest, cycles_played, rollout_of, rounded_up
from dtrs_model.decisions.inventory.shelf import (
    Timeline,
    beyond_own_stock,
    lost_and_wasted,
    needed,
    timeline_of,
)
from dtrs_model.uncertainty.paths import Marginals, draw, expected_before, scores_of_store

# The columns of the result.
FIGURES = ("demand", "cycle_demand", "order_up_to", "order", "expected_lost", "expected_waste")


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
        order = rounded_up(exact, stock.pack[line], stock.min_order[line])
        if exact > 0 and has_costs:
            rollout = rollout_of(timeline, demand, mean, owed, stock.holding[line])
            exact, order = cheapest(rollout, exact, piece, stock.pack[line], stock.min_order[line])
            # What is owed to customers is ordered, whatever that costs.
            unmet = owed - timeline.supplied[timeline.arrives[1] - 1]
            exact = max(exact, unmet)
            order = max(order, rounded_up(unmet, stock.pack[line], stock.min_order[line]))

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
