"""How much a row counts in a fit."""

import numpy as np

from dtrs_model.common.arrays import Floats

# A row counts by its expected rate to this power: the variance grows as mean**1.4 (Tweedie).
VOLUME_POWER = 0.6


def precision(expected: Floats, exposure: Floats) -> Floats:
    """Return the relative precision of units / `expected`."""
    # In single precision this is several times as fast as a power.
    values = expected / exposure
    with np.errstate(divide="ignore"):
        np.log(values, out=values)
    values *= VOLUME_POWER
    return np.multiply(np.exp(values, out=values), exposure, out=values)


def effective_count(weights: Floats) -> float:
    """Return how many equal weights would give a mean that is as certain."""
    return float(weights.sum() ** 2 / (weights @ weights))
