"""How much a row counts in a fit."""

import numpy as np

from dtrs_model.common.arrays import Floats


def precision(expected: Floats, exposure: Floats, volume_power: float) -> Floats:
    """Return the inverse variance of each row's units / `expected`, up to a common factor.

        precision = exposure * (expected / exposure) ** volume_power

    This holds if the variance of sales grows as mean ** (2 - volume_power), as in a Tweedie model.
    """
    rate = expected / exposure
    # In place, and through logarithms: in single precision that is faster than a power.
    with np.errstate(divide="ignore"):
        np.log(rate, out=rate)
    rate *= volume_power
    np.exp(rate, out=rate)
    return np.multiply(rate, exposure, out=rate)


def effective_sample_size(weights: Floats) -> float:
    """Return sum(w)**2 / sum(w**2): how many equal weights give as certain a mean (Kish)."""
    return float(weights.sum() ** 2 / (weights @ weights))
