"""A hierarchical linear model: coefficients that are shared down a tree of groups.

    b[group] = b[its parent] + deviation,     deviation ~ Normal(0, diag(variance of its tier))

Only the leaves have data. Their evidence is passed up the tree and the estimates down, which gives
the exact posterior in time linear in the groups. The variances are found by empirical Bayes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtrs_model.auto.shrinkage import shrunken_mean
from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.solver.kernels import sum_by_subgroup
from dtrs_model.solver.ridge import inverses


@dataclass(frozen=True)
class Tier:
    """One tier of groups, such as all products.

    Attributes:
        parent: (groups,) each one's place in the tier above.
        prior_variance: (k,) the variances of their deviations, before any evidence.
        evidence_weight: What the evidence that they pass up is worth. It is below 1 where their
            errors are correlated.
    """

    parent: Ints
    prior_variance: Floats
    evidence_weight: float = 1.0


@dataclass(frozen=True)
class Posterior:
    """A tier's (groups, k) coefficients, and the (k,) next estimate of its deviations' `variance`.

    The other fields are (groups, k, k), and are those of `posteriors`.
    """

    mean: Floats
    variance: Floats
    conditional: Floats
    gain: Floats
    parent_covariance: Floats

    @cached_property
    def covariance(self) -> Floats:
        """(groups, k, k). That of the many leaves is costly, and seldom asked for."""
        inherited = np.eye(len(self.variance)) - self.gain
        return self.conditional + inherited @ self.parent_covariance @ inherited.swapaxes(1, 2)


def posteriors(
    tiers: list[Tier], variances: list[Floats], gram: Floats, score: Floats, prior_groups: float
) -> list[Posterior]:
    """Solve for every tier, at the given `variances`. The root comes first in each list.

    Args:
        gram, score: (leaves, k, k) and (leaves, k). A leaf has the log likelihood
            b' score - b' gram b / 2.
        prior_groups: How many groups a tier's `prior_variance` counts as.
    """
    k = score.shape[1]

    # Upward. If its parent's b were known, a group's deviation would have the covariance C and
    # the mean C score - C gram b. Integrating it out leaves a likelihood of b in the same form.
    conditionals = []
    for tier, variance in zip(tiers[::-1], variances[::-1], strict=True):
        conditional = inverses(gram + np.diag(1 / variance))
        gain = conditional @ gram
        intercept = np.einsum("gij,gj->gi", conditional, score)
        conditionals.append((conditional, gain, intercept))
        gains = sum_by_subgroup(gain.reshape(len(gain), -1), tier.parent).reshape(-1, k, k)
        gram = tier.evidence_weight * gains / variance[:, None]
        score = tier.evidence_weight * sum_by_subgroup(intercept / variance, tier.parent)

    # Downward, from a parent of the root that is exactly zero.
    results = [Posterior(np.zeros((1, k)), np.zeros(k), *np.zeros((3, 1, k, k)))]
    for tier, variance in zip(tiers, variances, strict=True):
        conditional, gain, intercept = conditionals.pop()
        parent_mean = results[-1].mean[tier.parent]
        parent_covariance = results[-1].covariance[tier.parent]
        deviation = intercept - np.einsum("gij,gj->gi", gain, parent_mean)

        # MacKay's update (Bayesian Interpolation, 1992): the sum of squared deviations, over the
        # number of them that the data determine.
        from_parent = np.einsum("gij,gij->gi", gain @ parent_covariance, gain)
        deviation_variance = np.einsum("gii->gi", conditional) + from_parent
        determined = np.maximum(1 - deviation_variance / variance, 0).sum(axis=0)
        squares = (deviation**2).sum(axis=0)
        next_variance = shrunken_mean(squares, determined, tier.prior_variance, prior_groups)
        mean = parent_mean + deviation
        results.append(Posterior(mean, next_variance, conditional, gain, parent_covariance))
    return results[1:]
