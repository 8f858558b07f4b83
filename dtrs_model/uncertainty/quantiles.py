"""Quantiles of demand from its mean and variance: negative binomial for counts, else gamma.

Both distributions are fitted by the method of moments. All arrays have one shape.
"""

import numpy as np
from scipy.special import betainc, gammaincinv, ndtri

from dtrs_model.common.arrays import Floats

# A negative binomial needs a variance above its mean. At this ratio it is all but a Poisson.
LEAST_DISPERSION = 1.001
# The cube root of a gamma is near normal only while its standard deviation is under about twice
# its mean. That is this value of c.
MOST_CUBE_ROOT_VARIANCE = 0.5


def gamma_quantile(mean: Floats, variance: Floats, probability: float) -> Floats:
    """Return the quantile of the gamma with scale = variance / mean and shape = mean / scale."""
    scale = np.maximum(variance / mean, 1e-9 * mean)
    return gammaincinv(mean / scale, probability) * scale


def approximate_gamma_quantile(mean: Floats, variance: Floats, probability: Floats) -> Floats:
    """Return a gamma's quantile in closed form, as for every row of a large table.

    Wilson and Hilferty (1931): with c = variance / (9 mean^2) and z the normal quantile, it is
    mean (1 - c + z sqrt(c))^3.
    """
    z = ndtri(np.clip(probability, 1e-9, 1 - 1e-9))
    c = np.minimum(variance / (9 * mean**2 + 1e-30), MOST_CUBE_ROOT_VARIANCE)
    return mean * np.maximum(1 - c + z * np.sqrt(c), 0) ** 3


def count_quantile(mean: Floats, variance: Floats, probability: float) -> Floats:
    """Return the count k whose negative binomial F(k) is nearest to `probability`.

    With p = mean / variance and r = mean p / (1 - p), the distribution function is the
    regularised incomplete beta function: F(k) = I_p(r, k + 1).

    The textbook quantile is the least k with F(k) >= probability. For a slow seller F rises in
    large steps, so that would give far more service than was asked for.
    """
    p = mean / np.maximum(variance, LEAST_DISPERSION * mean)
    r = mean * p / (1 - p)

    def cdf(count: Floats) -> Floats:
        # Minus infinity, so that a count of -1 is never the nearest.
        return np.where(count < 0, -np.inf, betainc(r, np.maximum(count, 0) + 1, p))

    # Bisect, keeping F(low) < probability <= F(high). Chebyshev's inequality gives the first high.
    low = np.full(len(mean), -1.0)
    high = np.ceil(mean + np.sqrt(mean / p / (1 - probability)))
    while np.any(high - low > 1):
        middle = np.ceil((low + high) / 2)
        is_enough = cdf(middle) >= probability
        low = np.where(is_enough, low, np.minimum(middle, high - 1))
        high = np.where(is_enough, middle, high)
    return np.where(probability - cdf(low) < cdf(high) - probability, low, high)
