"""A regression for whether something first happens within some time: proportional hazards.

    P(it happens) = 1 - exp(-hazard),     log(hazard) = offset + a[group] + x'b

That is a binomial model with the complementary log-log link. Spans of different lengths fit
together, since the logarithm of the length goes into the offset.
"""

import numpy as np

from dtrs_model.common.arrays import Bools, Floats, Ints

# Fisher scoring settles in far fewer steps, unless they are cut short.
MOST_STEPS = 30
# No parameter moves further in a step, since a full one overshoots where chances are near 0 or 1.
LONGEST_STEP = 1.0
# A step this short changes no ranking.
SHORTEST_STEP = 2e-3
# Just enough to keep an intercept finite where it happened every time, or never.
INTERCEPT_RIDGE = 0.1


def chance_of(log_hazard: Floats) -> Floats:
    return -np.expm1(-np.exp(np.minimum(log_hazard, 3)))


def fit_hazards(
    design: Floats,
    happened: Bools,
    weight: Floats,
    offset: Floats,
    group: Ints,
    prior: Floats,
    ridge: float,
) -> tuple[Floats, Floats]:
    """Maximise the weighted log likelihood less ridge |b - prior|^2 / 2, by Fisher scoring.

    Args:
        design: (rows, k) the x.
        happened, weight, offset: (rows,).
        group: (rows,) sorted codes from 0, with none left out.
        prior: (k,) where b stays without evidence.

    Returns:
        The (k,) coefficients b, and the (groups,) intercepts a.
    """
    starts = np.flatnonzero(np.diff(group, prepend=-1))

    def by_group(values: Floats) -> Floats:
        return np.add.reduceat(values, starts)

    coefficients = prior.copy()
    expected = by_group(weight * np.exp(offset + design @ prior))
    intercepts = np.log((by_group(weight * happened) + 0.5) / (expected + 0.5))
    for _ in range(MOST_STEPS):
        hazard = np.exp(np.clip(offset + intercepts[group] + design @ coefficients, -30, 3))
        chance = -np.expm1(-hazard)
        score = weight * (happened - chance) * hazard / chance
        information = weight * hazard**2 * (1 - chance) / chance

        # The intercepts' block of the information matrix is diagonal, so they are eliminated.
        weighted = information[:, None] * design
        cross = by_group(weighted)
        diagonal = by_group(information) + INTERCEPT_RIDGE
        group_score = by_group(score) - INTERCEPT_RIDGE * intercepts
        matrix = design.T @ weighted - cross.T / diagonal @ cross + ridge * np.eye(len(prior))
        gradient = design.T @ score - ridge * (coefficients - prior)
        step = np.linalg.solve(matrix, gradient - cross.T @ (group_score / diagonal))

        longest = np.abs(step).max()
        step /= max(longest / LONGEST_STEP, 1)
        coefficients += step
        # A group's intercept makes up for what the step does to its mean, however much that is.
        shift = -cross @ step / diagonal
        intercepts += shift + np.clip(group_score / diagonal, -LONGEST_STEP, LONGEST_STEP)
        if longest < SHORTEST_STEP:
            break
    return coefficients, intercepts
