"""Quantiles of demand: from a table of them at `KNOTS`, or from its mean and variance."""

import numpy as np
from scipy.special import ndtri

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.compiling import kernel

# A whole distribution is passed around as its quantiles at these probabilities. They include the
# deciles and the ends of the usual intervals, which so need no interpolation.
KNOTS = (0.001, 0.01, 0.025, 0.05, *(n / 10 for n in range(1, 10)), 0.95, 0.975, 0.99, 0.999)
KNOT_SCORES = ndtri(KNOTS)
# The cube root of a gamma is near normal only while its standard deviation is under about twice
# its mean. That is this value of c.
MOST_CUBE_ROOT_VARIANCE = 0.5


def between_knots(knots: Floats, probability: Floats) -> Floats:
    """Read (cells, knots) quantiles at each cell's `probability`, linearly in its normal score."""
    score = ndtri(np.clip(probability, 1e-9, 1 - 1e-9))
    above = np.clip(np.searchsorted(KNOT_SCORES, score), 1, len(KNOTS) - 1)
    fraction = (score - KNOT_SCORES[above - 1]) / np.diff(KNOT_SCORES)[above - 1]
    cells = np.arange(len(knots))
    low = knots[cells, above - 1]
    high = knots[cells, above]
    return np.maximum(low + fraction * (high - low), 0)


def mixed(knots: Floats, weight: Floats, cell: Ints) -> Floats:
    """Return the (cells, knots) quantiles of mixtures, from the (rows, knots) ones of their rows.

    A cell's distribution function is sum(weight * F) / sum(weight) over its rows.
    """
    order = np.argsort(cell, kind="stable")
    starts = np.append(0, np.bincount(cell).cumsum())
    return _mixed(knots[order], weight[order].astype(float), starts, np.array(KNOTS))


@kernel
def _mixed(knots: Floats, weight: Floats, starts: Ints, probabilities: Floats) -> Floats:
    """Work out each mixture's distribution function at all its rows' quantiles, and invert it."""
    result = np.empty((len(starts) - 1, len(probabilities)))
    # Quantiles that are equal, as a slow seller's are, must differ to be interpolated.
    tilt = 1 + 1e-12 * np.arange(len(probabilities))
    for cell in range(len(result)):
        first = starts[cell]
        end = starts[cell + 1]
        total = weight[first:end].sum()
        if end - first == 1 or total == 0:
            result[cell] = knots[first]
            continue
        quantiles = (knots[first:end] + 1) * tilt
        points = np.sort(quantiles.ravel())
        below = np.zeros(len(points))
        for row in range(end - first):
            below += weight[first + row] / total * np.interp(points, quantiles[row], probabilities)
        result[cell] = np.interp(probabilities, below, points) - 1
    return result


def approximate_gamma_quantile(mean: Floats, variance: Floats, probability: Floats) -> Floats:
    """Return a gamma's quantile in closed form, as for every row of a large table.

    Wilson and Hilferty (1931): with c = variance / (9 mean^2) and z the normal quantile, it is
    mean (1 - c + z sqrt(c))^3.
    """
    z = ndtri(np.clip(probability, 1e-9, 1 - 1e-9))
    c = np.minimum(variance / (9 * mean**2 + 1e-30), MOST_CUBE_ROOT_VARIANCE)
    return mean * np.maximum(1 - c + z * np.sqrt(c), 0) ** 3
