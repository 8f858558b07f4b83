"""Shrinkage: moving a noisy estimate toward what is usual, the further the noisier it is.

Nearly all of it is the posterior mean of one model, in which a group's true effect has the prior
mean m and the variance t2, and is observed with the error variance s2:

    estimate = Z * observed + (1 - Z) * m,      Z = t2 / (t2 + s2)

Z is Buhlmann's credibility weight. For a mean of n cases it is also n / (n + k), as if k more cases
had shown m. `credibility` gives Z, `shrunken_mean` the estimate from sums, and `between_variance`
estimates t2 from all groups (empirical Bayes). The static effects, the responses to promotions,
the cold starts and the chances of offers use these.

A single estimate, such as how launches sold, has no other groups to give t2. `shrunken_alone` takes
that from the estimate itself, and so drops it unless it is significant.

Four places need another prior, and so have a routine of their own:

    regression/hierarchy.py   Vectors of coefficients, in nested groups, with full covariances.
    regression/events.py      Z as above, but an effect that is very clear escapes it, since a
    state_space/cycles.py     closure is no draw from the prior of small effects. Events estimate
                              one t2 for all groups, and cycles one for each series.
    yearly/recurrence.py      Z as above, with t2 from each cell's neighbourhoods, since most places
                              of the year have no peak at all.
"""

import numpy as np

from dtrs_model.common.arrays import Floats, Ints

# The weights of `between_variance` depend on its result, so it is found by iteration.
_ITERATIONS = 8
# Effects are taken to differ by at least 1%, since callers divide by their variance.
_LEAST_VARIANCE = 1e-4


def credibility(evidence: Floats | float, noise: Floats | float) -> Floats:
    """Return Z = evidence / (evidence + noise). Give it t2 and s2, or else n and k."""
    return np.asarray(evidence / (evidence + noise))


def shrunken_mean(
    total: Floats, weight: Floats | Ints, prior_mean: Floats | float, prior_weight: Floats | float
) -> Floats:
    """Return the mean total / weight, after adding `prior_weight` cases at `prior_mean`."""
    return (total + prior_weight * prior_mean) / (weight + prior_weight)


def shrunken_alone(estimate: float, error_variance: float, clear_errors: float) -> float:
    """Return d * max(0, 1 - c**2 * s2 / d**2), for the `estimate` d (the non-negative garrote).

    That is 0 unless d lies more than c = `clear_errors` standard errors from 0, and nearly d where
    the evidence is strong.
    """
    threshold = clear_errors**2 * error_variance
    return estimate * (1 - threshold / estimate**2) if estimate**2 > threshold else 0.0


def between_variance(squares: Floats, error_variance: Floats) -> float:
    """Estimate t2, the variance of the groups' true effects, by maximum likelihood.

    With d a group's observed effect less the prior mean, `squares` holds d**2. The estimate is the
    fixed point of

        t2 = sum(w * (d**2 - s2)) / sum(w),     w = 1 / (t2 + s2)**2
    """
    variance = float(squares.mean() + 1e-6)
    for _ in range(_ITERATIONS):
        weights = (variance + error_variance) ** -2
        variance = float(np.average(squares - error_variance, weights=weights))
        variance = max(variance, _LEAST_VARIANCE)
    return variance
