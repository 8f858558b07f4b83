"""One-step errors, likelihoods and smoothing for many series. `filter` has the model."""

import numpy as np

from dtrs_model.auto.state_space.filter import (
    FOUND,
    INVERSE,
    MEAN,
    STATES,
    SURPRISE,
    VARIANCE,
    WORK,
    filter_series,
)
from dtrs_model.common.arrays import Bools, Floats, Ints
from dtrs_model.common.compiling import kernel
from dtrs_model.common.simd import LANES, aligned_lanes, filled4, load4, log, root, store, total

# Series differ in scale. Their scales spread as if each had this many rows of the pooled scale.
SCALE_ROWS = 6.0


# Each series' start, and the rows' periods, values and noise, with `design` and `seasons`.
Rows = tuple[Ints, Ints, Floats, Floats, Floats, Ints]


def surprises(rows: Rows, decay: Floats, prior: Floats) -> tuple[Floats, Floats]:
    """Return each row's one-step error and its variance."""
    return _surprises(rows, _in_lanes(decay[None])[0], _in_lanes(prior[None])[0])


def misfits(rows: Rows, shocks: Floats, decays: Floats, priors: Floats) -> Floats:
    """Filter under each of `priors`, with its decay, and its shock added to the noise.

    Return (2, priors, series): the sums of squared standardised errors, and of log variances.
    """
    lanes = map(_in_lanes, (shocks, decays, priors))
    sums = _misfits(rows, *lanes).reshape(len(rows[0]) - 1, 2, -1)
    return sums[..., : len(priors)].transpose(1, 2, 0)


def smooth(
    rows: Rows,
    recency: Floats,
    decay: Floats,
    priors: Floats,
    odds: Floats,
    limits: Floats,
    shares: Floats,
    scale: float,
    backward: Bools,
) -> tuple[Floats, Floats, Floats]:
    """Smooth each series under every one of `priors`, and average by how well each foresaw it.

    `odds` are the priors' log odds, and `scale` the pooled mean square of standardised errors.
    A series' squared surprise may reach `limits` variances. A larger one is an outlier, or a jump
    in the level. `shares` has the share that is a jump: first if the values come back, and then by
    how many in a row have stayed away. Only the series marked `backward` are smoothed. The others
    are just filtered, and their noise is left at zero.

    Returns:
        Per row, the smoothed noise over its variance, and the standardised one-step error; and
        per series, the states at its last period.
    """
    lanes = _in_lanes(decay[None])[0], _in_lanes(priors)
    return _smooth(rows, recency, *lanes, odds, limits, shares, scale, backward)


def _in_lanes(values: Floats) -> Floats:
    """Turn (n, ...) into (groups, values, LANES). The last fills up any spare lanes."""
    filled = np.minimum(np.arange(-(-len(values) // LANES) * LANES), len(values) - 1)
    groups = values[filled].reshape(len(filled) // LANES, LANES, -1)
    return np.ascontiguousarray(groups.swapaxes(1, 2))


@kernel
def _surprises(rows: Rows, decay: Floats, prior: Floats) -> tuple[Floats, Floats]:
    starts, period, value, noise, design, seasons = rows
    work, found = aligned_lanes(WORK), aligned_lanes((len(design) + 1) * FOUND)
    errors, variances = np.empty(len(period)), np.empty(len(period))
    shock, shares = np.zeros((1, LANES)), np.zeros(1)
    for series in range(len(starts) - 1):
        a, b = starts[series], starts[series + 1]
        own = period[a:b], value[a:b], noise[a:b], design, seasons
        filter_series(*own, shock, decay, prior, np.inf, shares, work, found)
        for row in range(b - a):
            errors[a + row] = found[row * FOUND + SURPRISE, 0]
            variances[a + row] = found[row * FOUND + VARIANCE, 0]
    return errors, variances


@kernel
def _misfits(rows: Rows, shocks: Floats, decays: Floats, priors: Floats) -> Floats:
    starts, period, value, noise, design, seasons = rows
    work, found = aligned_lanes(WORK), aligned_lanes((len(design) + 1) * FOUND)
    sums, ones = np.empty((len(starts) - 1, 2, len(priors), LANES)), np.ones(len(design))
    for series in range(len(starts) - 1):
        a, b = starts[series], starts[series + 1]
        own = period[a:b], value[a:b], noise[a:b], design, seasons
        for n in range(len(priors)):
            filter_series(*own, shocks[n], decays[n], priors[n], np.inf, ones, work, found)
            _sum_misfits(found, ones[: b - a], sums[series], n)
    return sums


@kernel
def _sum_misfits(found: Floats, weight: Floats, sums: Floats, group: int) -> None:
    """Put the weighted squares, and log variances, into the (2, groups, LANES) `sums`."""
    squares, logs = filled4(0.0), filled4(0.0)
    for row in range(len(weight)):
        step, counts = row * FOUND, filled4(weight[row])
        surprise = load4(found, step + SURPRISE)
        squares += counts * surprise * surprise * load4(found, step + INVERSE)
        logs += counts * log(load4(found, step + VARIANCE))
    store(sums, group, squares)
    store(sums, sums.shape[1] + group, logs)


@kernel
def _smooth(
    rows: Rows,
    recency: Floats,
    decay: Floats,
    priors: Floats,
    odds: Floats,
    limits: Floats,
    shares: Floats,
    scale: float,
    backward: Bools,
) -> tuple[Floats, Floats, Floats]:
    starts, period, value, noise, design, seasons = rows
    groups, shock, later = len(priors), np.zeros((1, LANES)), aligned_lanes(STATES)
    work = aligned_lanes(groups * WORK).reshape(groups, WORK, LANES)
    found = aligned_lanes(groups * (len(design) + 1) * FOUND).reshape(groups, -1, LANES)
    pulls, errors = np.zeros(len(period)), np.zeros(len(period))
    states, sums = np.zeros((len(starts) - 1, STATES)), np.empty((2, groups, LANES))
    chances = np.zeros(groups * LANES)
    for series in range(len(starts) - 1):
        a, b = starts[series], starts[series + 1]
        own = period[a:b], value[a:b], noise[a:b], design, seasons
        for n in range(groups):
            filter_series(*own, shock, decay, priors[n], limits[series], shares, work[n], found[n])
            _sum_misfits(found[n], recency[a:b], sums, n)
        count, best = SCALE_ROWS + recency[a:b].sum(), -np.inf
        for prior in range(len(odds)):
            n, lane = divmod(prior, LANES)
            misfit = sums[1, n, lane] + count * np.log1p(sums[0, n, lane] / scale / SCALE_ROWS)
            chances[prior] = odds[prior] - misfit / 2
            best = max(best, chances[prior])
        for prior in range(len(odds)):
            chances[prior] = np.exp(chances[prior] - best)

        for n in range(groups):
            chance, steps = load4(chances, n) / filled4(chances.sum()), found[n]
            for i in range(STATES):
                states[series, i] += total(chance * load4(work, n * WORK + MEAN + i))
                store(later, i, filled4(0.0))
            for at in range(a, b):
                step = (at - a) * FOUND
                surprise, inverse = load4(steps, step + SURPRISE), load4(steps, step + INVERSE)
                errors[at] += total(chance * surprise * root(inverse))
            if not backward[series]:
                continue
            for at in range(b - 1, a - 1, -1):
                step, now = (at - a) * FOUND, np.uint64(period[at])
                kept = STATES * (period[at] - period[max(at - 1, a)])
                surprise, inverse = load4(steps, step + SURPRISE), load4(steps, step + INVERSE)
                # Two sums, since one would wait on itself.
                pull, rest = surprise, filled4(0.0)
                for i in range(0, STATES, 2):
                    pull -= load4(steps, step + i) * load4(later, i)
                    rest += load4(steps, step + i + 1) * load4(later, i + 1)
                pull = (pull - rest) * inverse
                pulls[at] += total(chance * pull)
                for i in range(STATES):
                    moved = load4(later, i) + pull * filled4(design[now, i])
                    store(later, i, moved * load4(decay, kept + i))
    return pulls, errors, states
