"""The effects of events, such as holidays, of which a row has one at most.

A period counts once, however many rows it has, since all stores share its weather. Below, a *cell*
is one group's event, and a *point* one period of a cell. Event 0 stands for ordinary periods.
"""

from collections.abc import Sequence

import numpy as np

from dtrs_model.auto.regression.windows import Windows
from dtrs_model.auto.settings.drivers import EventSettings
from dtrs_model.auto.shrinkage import credibility, shrunken_mean
from dtrs_model.common.arrays import Bools, Floats, Ints, distinct, gather, sum_by
from dtrs_model.panel.grouping import Grouping, distinct_groupings

EVENT = "event"


def fit_events(
    windows: Windows,
    offset: Floats,
    event: Ints,
    groupings: Sequence[Sequence[str]],
    settings: EventSettings,
    only_clear: bool = False,
) -> tuple[list[tuple[Grouping, Floats]], Floats]:
    """Fit each row's `event` by each of `groupings` in turn, each to what those before leave.

    With `only_clear`, an effect that is not clear by itself gets nothing from the others.

    Returns:
        For each grouping, its cells and their log effects; and `offset` times all those effects.
    """
    history = windows.history
    period = history.period - history.period.min()
    periods = int(period.max()) + 1
    event = np.maximum(event, 0)
    events = int(event.max()) + 1
    recency = history.recency(settings.half_life_months)
    effects = []
    for grouping, group in distinct_groupings(history.codes, groupings):
        point_keys, point = distinct([group, event, period], [len(grouping), events, periods])
        cell_keys, cell = np.unique(point_keys // periods, return_inverse=True)
        cell_group, cell_event = np.divmod(cell_keys, events)
        log_effects = np.zeros(len(cell_keys), np.float32)
        without_effects = offset
        # A large event lifts the level of its own window, and so at first looks smaller.
        for _ in range(settings.most_passes):
            expected = windows.level(offset) * without_effects + np.float32(1e-9)
            row_weight = recency * expected**windows.volume_power
            weight = sum_by(point, row_weight)
            ratio = sum_by(point, row_weight * history.units / expected) / weight
            previous = log_effects
            log_effects = _log_effects(
                cell, cell_group, cell_event > 0, ratio, weight, settings, only_clear
            )
            offset = without_effects * gather(np.exp(log_effects)[cell], point, np.float32)
            if np.max(log_effects - previous) < settings.tolerance:
                break
        keys = grouping.keys[cell_group] * events + cell_event
        cells = Grouping((*grouping.names, EVENT), (*grouping.sizes, events), keys)
        effects.append((cells, log_effects))
    return effects, offset


def _log_effects(
    cell: Ints,
    group: Ints,
    is_event: Bools,
    ratio: Floats,
    weight: Floats,
    settings: EventSettings,
    only_clear: bool,
) -> Floats:
    """Return each cell's shrunken log effect.

    With d its lift over the group's ordinary periods, s2 the error variance of that, t2 the
    variance of true lifts and c = `settings.clear_errors`:

        effect = 1 + d * max(t2 / (t2 + s2), 1 - c**2 * s2 / d**2)

    The first term is the usual credibility. The second lets a very clear effect stand nearly whole.

    Args:
        cell, ratio, weight: By point: its cell, its units over those expected, and its weight.
        group, is_event: By cell.
    """
    cell_weight = np.bincount(cell, weight)
    count = np.bincount(cell)
    mean = np.bincount(cell, weight * ratio) / cell_weight
    squares = np.bincount(cell, weight * (ratio - mean[cell]) ** 2)
    freedom = sum_by(group, count - 1)
    pooled = squares.sum() / max(freedom.sum(), 1)
    noise = shrunken_mean(sum_by(group, squares), freedom, pooled, settings.prior_periods)
    error_variance = noise[group] / cell_weight + 1e-9
    ordinary = np.ones(group.max() + 1)
    ordinary[group[~is_event]] = np.maximum(mean[~is_event], settings.lowest_ordinary)
    lift = mean / ordinary[group] - 1

    # Only events that came back show how large true lifts are. One odd period could be anything.
    clear_squared = settings.clear_errors**2
    scatter_variance = squares / np.maximum(count - 1, 1) / cell_weight
    recurred = is_event & (count > 1)
    cap = clear_squared * error_variance
    excess = np.clip(lift**2 - scatter_variance, -cap, cap)[recurred]
    between = 0.0
    if recurred.any() and not only_clear:
        for _ in range(settings.iterations):
            weights = (between + error_variance[recurred]) ** -2
            between = max(np.average(excess, weights=weights), 0)

    # An event that came only once can stand alone only as an effect on all sales.
    if_once = settings.once_variance_factor * error_variance if len(ordinary) == 1 else np.inf
    cautious_variance = np.where(count > 1, np.maximum(error_variance, scatter_variance), if_once)
    clear = 1 - clear_squared * cautious_variance / (lift**2 + 1e-30)
    share_kept = np.maximum(credibility(between, error_variance), clear)
    effect = np.maximum(1 + share_kept * lift, settings.lowest_ratio)
    return (is_event * np.log(effect)).astype(np.float32)
