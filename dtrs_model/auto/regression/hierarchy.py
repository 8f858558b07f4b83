"""Coefficients that are shared down a hierarchy, and shrunk by their evidence.

Each group's coefficients are its parent's plus a normal deviation. Evidence is passed up the tree
and estimates down, which is exact, and the deviations' variances are found by empirical Bayes.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.solver.kernels import by_subgroup
from dtrs_model.solver.ridge import inverses

# Each variance borrows this many groups from its first guess.
PRIOR_GROUPS = 0.5


@dataclass(frozen=True)
class Tier:
    """One tier of groups.

    Attributes:
        parent: (groups,) each one's place in the tier above.
        guess: (k,) the variances of their deviations, before any evidence.
        trust: What the evidence that they pass up is worth. Below 1 where their errors go together.
    """

    parent: Ints
    guess: Floats
    trust: float = 1.0


@dataclass(frozen=True)
class Posterior:
    """A tier's (groups, k) coefficients, their covariances, and its next `variance`."""

    mean: Floats
    covariance: Floats
    variance: Floats


def posteriors(
    tiers: list[Tier], variances: list[Floats], gram: Floats, pull: Floats
) -> list[Posterior]:
    """Solve for every tier, the root first. The last has the log likelihood b'pull - b'gram b/2."""
    size, evidence = pull.shape[1], []
    for tier, variance in zip(tiers[::-1], variances[::-1], strict=True):
        own = inverses(gram + np.diag(1 / variance))
        gain = own @ gram
        step = np.einsum("gij,gj->gi", own, pull)
        evidence.append((own, gain, step))
        gram = by_subgroup((gain / variance[:, None]).reshape(len(own), -1), tier.parent)
        gram = tier.trust * gram.reshape(-1, size, size)
        pull = tier.trust * by_subgroup(step / variance, tier.parent)

    found, above = [], Posterior(np.zeros((1, size)), np.zeros((1, size, size)), np.zeros(size))
    for tier, variance, (own, gain, step) in zip(tiers, variances, evidence[::-1], strict=True):
        mean, covariance = above.mean[tier.parent], above.covariance[tier.parent]
        deviation, kept = step - np.einsum("gij,gj->gi", gain, mean), np.eye(size) - gain
        doubt = np.einsum("gii->gi", own) + np.einsum("gij,gij->gi", gain @ covariance, gain)
        # MacKay's update: the squared deviations, over how many of them the data determine.
        determined = np.maximum(1 - doubt / variance, 0).sum(axis=0)
        spread = ((deviation**2).sum(axis=0) + PRIOR_GROUPS * tier.guess) / (
            determined + PRIOR_GROUPS
        )
        above = Posterior(mean + deviation, own + kept @ covariance @ kept.swapaxes(1, 2), spread)
        found.append(above)
    return found
