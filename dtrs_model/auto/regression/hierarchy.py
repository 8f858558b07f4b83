"""A hierarchical linear model: coefficients that are shared down a tree of groups.

    b[group] = b[its parent] + deviation,     deviation ~ Normal(0, diag(variance of its tier))

Only the leaves have data. Their evidence is passed up the tree and the estimates down, which gives
the exact posterior in time linear in the groups. The variances are found by empirical Bayes.
"""

from dataclasses import dataclass

import numpy as np
from propcache import cached_property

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
class Conditional:
    """A tier's deviations if its parents' b were known. Their mean is intercept - gain b.

    Attributes:
        variance: (k,) that of the deviations beforehand.
        covariance: (groups, k, k) C = inv(gram + diag(1 / variance)).
        gain: (groups, k, k) C gram.
        intercept: (groups, k) C score.
    """

    tier: Tier
    variance: Floats
    covariance: Floats
    gain: Floats
    intercept: Floats

    @classmethod
    def of(cls, tier: Tier, variance: Floats, gram: Floats, score: Floats) -> "Conditional":
        """Each group has the log likelihood b' `score` - b' `gram` b / 2."""
        covariance = inverses(gram + np.diag(1 / variance))
        intercept = np.einsum("gij,gj->gi", covariance, score)
        return cls(tier, variance, covariance, covariance @ gram, intercept)

    @cached_property
    def parents_likelihood(self) -> tuple[Floats, Floats]:
        """The gram and score of the tier above, once these deviations are integrated out."""
        groups, k = self.intercept.shape
        gains = sum_by_subgroup(self.gain.reshape(groups, -1), self.tier.parent).reshape(-1, k, k)
        scores = sum_by_subgroup(self.intercept / self.variance, self.tier.parent)
        weight = self.tier.evidence_weight
        return weight * gains / self.variance[:, None], weight * scores


@dataclass(frozen=True)
class Posterior:
    """A tier's coefficients, given all the data. The root has None `above` it, which stands for 0.

    Each figure is worked out only if it is asked for, since the many leaves' are costly.
    """

    conditional: Conditional
    above: "Posterior | None"

    @cached_property
    def deviation(self) -> Floats:
        """(groups, k) the mean less the parent's."""
        conditional = self.conditional
        return conditional.intercept - np.einsum("gij,gj->gi", conditional.gain, self._parent_mean)

    @cached_property
    def mean(self) -> Floats:
        """(groups, k)."""
        return self._parent_mean + self.deviation

    @cached_property
    def covariance(self) -> Floats:
        """(groups, k, k)."""
        gain = self.conditional.gain
        inherited = np.eye(gain.shape[1]) - gain
        from_parent = inherited @ self._parent_covariance @ inherited.swapaxes(1, 2)
        return self.conditional.covariance + from_parent

    def next_variance(self, prior_groups: float) -> Floats:
        """Return (k,) the deviations' variance, with its prior counting as so many groups.

        This is MacKay's update (Bayesian Interpolation, 1992): the sum of squared deviations, over
        the number of them that the data determine.
        """
        conditional = self.conditional
        gain = conditional.gain
        from_parent = np.einsum("gij,gij->gi", gain @ self._parent_covariance, gain)
        deviation_variance = np.einsum("gii->gi", conditional.covariance) + from_parent
        determined = np.maximum(1 - deviation_variance / conditional.variance, 0).sum(axis=0)
        squares = (self.deviation**2).sum(axis=0)
        return shrunken_mean(squares, determined, conditional.tier.prior_variance, prior_groups)

    @cached_property
    def _parent_mean(self) -> Floats:
        if self.above is None:
            return np.zeros_like(self.conditional.intercept)
        return self.above.mean[self.conditional.tier.parent]

    @property
    def _parent_covariance(self) -> Floats:
        if self.above is None:
            return np.zeros_like(self.conditional.gain)
        return self.above.covariance[self.conditional.tier.parent]


def posteriors(leaves: Conditional, tiers: list[Tier], variances: list[Floats]) -> list[Posterior]:
    """Solve for the `tiers` above the `leaves`, at their `variances`, and then for the leaves.

    The root comes first in each list.
    """
    upward = [leaves]
    for tier, variance in zip(tiers[::-1], variances[::-1], strict=True):
        upward.append(Conditional.of(tier, variance, *upward[-1].parents_likelihood))
    results: list[Posterior] = []
    for conditional in reversed(upward):
        results.append(Posterior(conditional, above=results[-1] if results else None))
    return results
