"""The effects of events, such as holidays, of which a row has one at most.

A period counts once, however many rows it has, since all stores share its weather.
"""

from collections.abc import Sequence

import numpy as np

from dtrs_model.auto.regression.stretches import Stretches
from dtrs_model.auto.weights import VOLUME_POWER
from dtrs_model.common.arrays import Bools, Floats, Ints, distinct, gather, sum_by
from dtrs_model.panel.grouping import Grouping, distinct_groupings

EVENT = "event"
# An effect this many standard errors from none stands alone, as a closure does.
CLEAR = 3.0
# An event that has come only once must be this much clearer, and for all sales.
ONCE = 3.0
LEAST_RATIO = 0.02
HALF_LIFE_MONTHS = 36
MOST_PASSES, SETTLED = 5, 0.2


def fit_events(
    stretches: Stretches, offset: Floats, event: Ints, groupings: Sequence[Sequence[str]]
) -> tuple[list[tuple[Grouping, Floats]], Floats]:
    """Return the log effects of each `event` by grouping, and `offset` with them. 0 is none."""
    history, effects = stretches.history, []
    period, recency = history.period - history.period.min(), history.recency(HALF_LIFE_MONTHS)
    event = np.maximum(event, 0)
    for groups, group in distinct_groupings(history.codes, groupings):
        sizes = [len(groups), int(event.max()) + 1, int(period.max()) + 1]
        points, point = distinct([group, event, period], sizes)
        keys, cell = np.unique(points // sizes[2], return_inverse=True)
        owner, kind = np.divmod(keys, sizes[1])
        logs, plain = np.zeros(len(keys), np.float32), offset
        # A large event lifts the level of its own stretch, and so at first looks smaller.
        for _ in range(MOST_PASSES):
            expected = stretches.level(offset) * plain + np.float32(1e-9)
            weight = recency * expected**VOLUME_POWER
            total = sum_by(point, weight)
            ratio = sum_by(point, weight * history.units / expected) / total
            before, logs = logs, _shrunken(cell, owner, kind > 0, ratio, total)
            offset = plain * gather(np.exp(logs)[cell], point, np.float32)
            if np.max(logs - before) < SETTLED:
                break
        # A group's key and its event make the key of the finer grouping.
        keys = groups.keys[owner] * sizes[1] + kind
        effects.append((Grouping((*groups.names, EVENT), (*groups.sizes, sizes[1]), keys), logs))
    return effects, offset


def _shrunken(cell: Ints, owner: Ints, is_event: Bools, ratio: Floats, weight: Floats) -> Floats:
    """Return the log effect of each cell, a group's event, from each of its periods' `ratio`."""
    total, count = np.bincount(cell, weight), np.bincount(cell)
    mean = np.bincount(cell, weight * ratio) / total
    squares = np.bincount(cell, weight * (ratio - mean[cell]) ** 2)
    by_owner, freedom = np.bincount(owner, squares), np.bincount(owner, count - 1)
    pooled = squares.sum() / max(freedom.sum(), 1)
    error = ((by_owner + 3 * pooled) / (freedom + 3))[owner] / total + 1e-9
    ordinary = np.ones(owner.max() + 1)
    ordinary[owner[~is_event]] = np.maximum(mean[~is_event], 0.5)
    gap = mean / ordinary[owner] - 1

    # Only what comes back shows how large effects are. One odd period could be anything.
    own_error = squares / np.maximum(count - 1, 1) / total
    repeated, spread = is_event & (count > 1), 0.0
    lasting = np.clip(gap**2 - own_error, -(CLEAR**2) * error, CLEAR**2 * error)[repeated]
    for _ in range(8 * bool(len(lasting))):
        spread = max(np.average(lasting, weights=(spread + error[repeated]) ** -2), 0)
    doubt = np.where(
        count > 1, np.maximum(error, own_error), ONCE * error if len(ordinary) == 1 else np.inf
    )
    trust = np.maximum(spread / (spread + error), 1 - CLEAR**2 * doubt / (gap**2 + 1e-30))
    return (is_event * np.log(np.maximum(1 + trust * gap, LEAST_RATIO))).astype(np.float32)
