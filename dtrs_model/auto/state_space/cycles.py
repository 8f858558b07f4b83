"""Short cycles: the day of the week, and the time of the month.

As in a classical decomposition, each series is set against its moving average, and the residuals
are averaged by position in the cycle. A period counts once, however many rows it has, so one odd
day makes no season.
"""

import numpy as np

from dtrs_model.auto.settings.dynamics import CycleSettings
from dtrs_model.auto.shrinkage import credibility
from dtrs_model.auto.state_space.series import Series
from dtrs_model.common.arrays import Bools, Floats
from dtrs_model.panel.calendar import Cycle


def fit_cycle(
    series: Series,
    cycle: Cycle,
    recency: Floats,
    importance: Floats,
    settings: CycleSettings,
    block_points: int,
) -> tuple[Floats, Floats]:
    """Return the (series, positions) effects of `cycle`, and what they come to in each point.

    `recency` weighs each period of the span. With d a position's mean residual, s2 its error
    variance, t2 the variance of the series' true effects and c = `settings.clear_errors`:

        effect = d * max(t2 / (t2 + s2), 1 - c**2 * s2 / d**2)

    The first term is the usual credibility. The second lets a very clear effect stand nearly whole.
    """
    # The latest values at a position have a half-life of so many of its turns.
    ages = np.arange(len(recency))[::-1]
    latest = 0.5 ** (ages / (settings.latest_half_life * cycle.window))
    by_block = [
        _sums(series[block], cycle, [recency, latest]) for block in series.blocks(block_points)
    ]
    (w, ww, wy, wyy), latest_sums = np.concatenate(by_block, axis=2)
    seen = w > 0
    w = np.where(seen, w, 1)
    ww = np.where(seen, ww, 1)
    mean = wy / w
    count = w**2 / ww
    squares = np.maximum(wyy - mean * wy, 0)
    freedom = w - ww / w + 1e-9 * w
    usable = seen & ((count - 1).sum(axis=1, keepdims=True) >= settings.least_repeats)
    if not usable.any():
        return np.zeros(w.shape, np.float32), np.zeros(len(series.value), np.float32)
    noise = (squares.sum(axis=1) / freedom.sum(axis=1))[:, None] + 1e-9
    error_variance = noise / count

    clear_squared = settings.clear_errors**2
    positions = usable.sum(axis=1, keepdims=True)
    between = np.zeros((len(w), 1))
    for _ in range(settings.iterations):
        # Capped, since a few large effects must not vouch for all the small ones.
        capped = np.minimum(mean**2, clear_squared * (between + error_variance))
        excess = usable * (capped - error_variance)
        weight = usable * importance[:, None] / (between + error_variance) ** 2
        prior = settings.prior_positions * np.sum(weight * excess) / weight.sum()
        between = np.maximum(excess.sum(axis=1, keepdims=True) + prior, 0)
        between /= positions + settings.prior_positions

    # To stand alone, an effect must also be clear of the scatter at its own position.
    cautious_variance = np.maximum(error_variance, squares / freedom / count)
    has_recurred = count > settings.recurring_count
    clear = has_recurred * (1 - clear_squared * cautious_variance / (mean**2 + 1e-30))
    share_kept = np.maximum(credibility(between, error_variance), clear)
    change = usable * _change(mean * share_kept, latest_sums, noise, settings)
    effects = (usable * mean * share_kept + change).astype(np.float32)

    has_changed = np.abs(change) > settings.large_change
    return effects, _by_point(series, cycle, effects, has_changed, settings, block_points)


def _by_point(
    series: Series,
    cycle: Cycle,
    effects: Floats,
    has_changed: Bools,
    settings: CycleSettings,
    block_points: int,
) -> Floats:
    """Return each point's effect.

    Where a position `has_changed`, its earlier points had another effect. Each of those has its own
    residual instead, or the filter would meet a spike every week.
    """
    position = cycle.position[series.period]
    by_point = effects[series.group, position]
    if not has_changed.any():
        return by_point
    for block in series.blocks(block_points):
        points = series.points_in(block)
        in_changed = has_changed[block][series[block].group, position[points]]
        residuals, _ = _residuals(series[block], cycle)
        is_earlier = in_changed & (np.abs(residuals - by_point[points]) > settings.large_change)
        by_point[points][is_earlier] = residuals[is_earlier]
    return by_point


def _change(effects: Floats, latest_sums: Floats, noise: Floats, settings: CycleSettings) -> Floats:
    """Return how far the latest values differ from the `effects`, where they clearly do.

    So a day on which a shop has begun to close is not averaged with the years before. With d the
    difference, s its standard error and c = `settings.change_errors`:

        change = d * max(1 - (c s / d)**4, 0)
    """
    w, ww, wy, wyy = latest_sums + 1e-30
    mean = wy / w
    count = w**2 / ww
    own_noise = np.maximum(wyy / w - mean**2, 0) * count / np.maximum(count - 1, 1e-3)
    # Its own scatter keeps one odd day from being taken for a change.
    error_variance = np.maximum(noise, own_noise) / count
    change = mean - effects
    # One day's change moves the average that all the others are set against.
    change -= np.median(change, axis=1, keepdims=True)
    share_kept = 1 - (settings.change_errors**2 * error_variance / (change**2 + 1e-30)) ** 2
    return (count > settings.recurring_count) * change * np.maximum(share_kept, 0)


def _sums(series: Series, cycle: Cycle, recencies: list[Floats]) -> Floats:
    """Return for each of `recencies` the (4, series, positions) sums of w, w**2, w y and w y**2.

    Here y is a value less its centred moving average, and w its precision times its recency.
    """
    y, precision = _residuals(series, cycle)
    count = len(series.lengths)
    cell = series.repeat(np.arange(count)) * cycle.size + cycle.position[series.period]
    sums = []
    for recency in recencies:
        w = precision * recency[series.period]
        sums += [
            np.bincount(cell, term, count * cycle.size) for term in (w, w * w, w * y, w * y * y)
        ]
    return np.reshape(sums, (len(recencies), 4, count, cycle.size))


def _residuals(series: Series, cycle: Cycle) -> tuple[Floats, Floats]:
    """Return each value less its centred moving average, and its relative precision."""
    points = np.arange(len(series.value))
    first = np.maximum(points - cycle.window // 2, series.repeat(series.starts[:-1]))
    end = np.minimum(points + cycle.window // 2 + 1, series.repeat(series.starts[1:]))

    def moving_sum(values: Floats) -> Floats:
        running = np.append(0, np.cumsum(values))
        return running[end] - running[first]

    precision = 1 / series.noise
    precision /= series.repeat(series.means(precision))
    y = series.value - moving_sum(precision * series.value) / (moving_sum(precision) + 1e-9)
    return y, precision
