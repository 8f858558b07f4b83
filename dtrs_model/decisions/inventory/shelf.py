"""One line's stock, played forward on all paths of its demand at once.

Time runs in steps, which are cut wherever something happens: a delivery, an order or an expiry.
Stock is kept as two running totals, the units `supplied` and the units `used`. Their difference is
on the shelf, or is owed to customers if it is negative. In each step

    used  = max(used, all that was supplied at least a shelf life ago)    the oldest sells first
    sold  = min(demand, max(supplied - used, 0))                          the rest is lost
    used += sold
"""

from typing import NamedTuple

import numpy as np

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.compiling import kernel

# Days are rounded to so many decimals, so that two ways to reach one moment give one cut.
DAY_DECIMALS = 6
_ZERO = np.float32(0)


class Timeline(NamedTuple):
    """The steps of one line. A step's deliveries and expiries come at its start.

    Attributes:
        days: (steps + 1,) from the end of the sales to each step's start, and to the very end.
        supplied: (steps + 1,) the stock on hand, and all that is due by then, without new orders.
        expired: (steps + 1,) the last step whose deliveries have expired by then, or -1.
        placed: (orders,) the step in which today's order and each later one is placed.
        arrives: (orders + 1,) the step in which each arrives, and that of the next after them.
        sells_until: The step at which today's order is followed by the next, or expires.
    """

    days: Floats
    supplied: Floats
    expired: Ints
    placed: Ints
    arrives: Ints
    sells_until: int


@kernel
def timeline_of(
    due_days: Floats,
    due_units: Floats,
    further_days: Floats,
    lead_days: float,
    review_days: float,
    shelf_life: float,
    orders: int,
) -> Timeline:
    """Cut time for so many `orders`, and at `further_days`. The stock on hand is due on day 0.

    Without expiry, `shelf_life` is infinite.
    """
    placed = review_days * np.arange(orders)
    arrivals = lead_days + review_days * np.arange(orders + 1)
    end = arrivals[-1]
    if np.isfinite(shelf_life):
        end = max(end, lead_days + shelf_life)
    deliveries = np.concatenate((due_days, arrivals))
    cuts = np.concatenate((placed, deliveries, deliveries + shelf_life, further_days))
    days = np.unique(_rounded(cuts[cuts <= end]))

    supplied = np.zeros(len(days), np.float32)
    for delivery, step in enumerate(np.searchsorted(days, _rounded(due_days))):
        supplied[step:] += due_units[delivery]
    last_sale = np.array([lead_days + min(review_days, shelf_life)])
    return Timeline(
        days,
        supplied,
        np.searchsorted(days, days - shelf_life + 10.0 ** (1 - DAY_DECIMALS)) - 1,
        np.searchsorted(days, _rounded(placed)),
        np.searchsorted(days, _rounded(arrivals)),
        np.searchsorted(days, _rounded(last_sale))[0],
    )


@kernel
def _rounded(days: Floats) -> Floats:
    return np.rint(days * 10.0**DAY_DECIMALS) / 10.0**DAY_DECIMALS


@kernel
def supplies(timeline: Timeline, order: float, paths: int) -> Floats:
    """Return the (steps + 1, paths) units supplied, with today's `order` and no later one."""
    supplied = np.empty((len(timeline.days), paths), np.float32)
    for step in range(len(supplied)):
        supplied[step] = timeline.supplied[step] + (order if step >= timeline.arrives[0] else 0)
    return supplied


@kernel
def expire(timeline: Timeline, step: int, supplied: Floats, used: Floats, waste: Floats) -> None:
    """Take what has expired by a `step` off the shelf, and add it to (paths,) `waste`."""
    if timeline.expired[step] >= 0:
        too_old = supplied[timeline.expired[step]]
        for path in range(len(used)):
            units = max(too_old[path] - used[path], _ZERO)
            waste[path] += units
            used[path] += units


@kernel
def sell(demand: Floats, supplied: Floats, used: Floats, lost: Floats) -> None:
    """Meet one step's `demand` from the shelf, and add the rest to `lost`. All are (paths,)."""
    for path in range(len(used)):
        sold = min(demand[path], max(supplied[path] - used[path], _ZERO))
        lost[path] += demand[path] - sold
        used[path] += sold


@kernel
def needed(timeline: Timeline, demand: Floats, owed: float) -> Floats:
    """Return (paths,) the least order with which no sale is lost until `sells_until`."""
    paths = demand.shape[1]
    supplied = supplies(timeline, 0.0, paths)
    used = np.full(paths, owed, np.float32)
    ignored = np.zeros(paths, np.float32)
    need = np.zeros(paths, np.float32)
    for step in range(timeline.sells_until):
        expire(timeline, step, supplied, used, ignored)
        if step < timeline.arrives[0]:
            sell(demand[step], supplied[step], used, ignored)
        else:
            used += demand[step]
            need = np.maximum(need, used - supplied[step])
    return need


@kernel
def lost_and_wasted(
    timeline: Timeline, demand: Floats, owed: float, order: float
) -> tuple[float, float]:
    """Return the mean sales lost until the next delivery, and the mean units that expire.

    Those are of the `order`, and of all that came before it. Later orders sell after them, and so
    change neither figure.
    """
    paths = demand.shape[1]
    supplied = supplies(timeline, order, paths)
    used = np.full(paths, owed, np.float32)
    lost = np.zeros(paths, np.float32)
    lost_later = np.zeros(paths, np.float32)
    waste = np.zeros(paths, np.float32)
    for step in range(len(timeline.days)):
        expire(timeline, step, supplied, used, waste)
        if step >= timeline.arrives[1] and timeline.expired[step] >= timeline.arrives[0]:
            break
        if step < len(demand):
            tally = lost if step < timeline.arrives[1] else lost_later
            sell(demand[step], supplied[step], used, tally)
    return np.float64(lost.mean()), np.float64(waste.mean())


@kernel
def beyond_own_stock(
    demand: Floats, days: Floats, due_days: Floats, due_units: Floats, owed: float
) -> Floats:
    """Return the (steps, paths) `demand` that a store's stock leaves to its warehouse.

    The warehouse also meets what the store owes and cannot hand over.
    """
    left = np.full(demand.shape[1], -owed, np.float32)
    unmet = np.empty_like(demand)
    due_step = np.searchsorted(days, _rounded(due_days))
    for step in range(len(demand)):
        due = np.float32(due_units[due_step == step].sum())
        for path in range(len(left)):
            balance = left[path] + due - demand[step, path]
            unmet[step, path] = max(-balance, _ZERO)
            left[path] = max(balance, _ZERO)
    return unmet
