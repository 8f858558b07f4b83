from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
from scipy.linalg import block_diag

from dtrs_model.auto.regression.hierarchy import Conditional, Posterior, Tier, posteriors


def test_passing_evidence_through_the_tree_equals_one_dense_regression():
    random, size = np.random.default_rng(0), 2
    parents = [np.array([0]), np.array([0, 0]), np.array([0, 0, 1, 1, 1])]
    variances = [random.uniform(0.2, 2, size) for _ in parents]
    designs = random.normal(size=(5, 3, size))
    gram = designs.swapaxes(1, 2) @ designs
    score = random.normal(size=(5, size))
    gram[4] = score[4] = 0
    *tiers, leaf_tier = map(Tier, parents, variances)
    conditional = Conditional.of(leaf_tier, variances[-1], gram, score)
    results = posteriors(conditional, tiers, variances[:-1])

    # The unknowns are the root, two deviations from it, and five from those.
    top = np.hstack([np.ones((2, 1)), np.eye(2), np.zeros((2, 5))])
    paths = [np.eye(1, 8), top, top[parents[2]] + np.eye(5, 8, 3)]
    leaves = np.kron(paths[2], np.eye(size))
    prior = np.concatenate([np.tile(v, len(p)) for v, p in zip(variances, parents, strict=True)])
    covariance = np.linalg.inv(leaves.T @ block_diag(*gram) @ leaves + np.diag(1 / prior))
    mean = covariance @ leaves.T @ score.ravel()
    for tier, rows in zip(results, paths, strict=True):
        for group, row in enumerate(rows):
            path = np.kron(row, np.eye(size))
            assert tier.mean[group] == pytest.approx(path @ mean)
            assert tier.covariance[group] == pytest.approx(path @ covariance @ path.T)


def test_separate_posteriors_are_worked_out_on_two_threads_at_once():
    """If one waited for the other, the two could wait for each other for ever."""
    both_are_under_way = Barrier(2, timeout=5)

    class Root:
        @property
        def mean(self):
            both_are_under_way.wait()
            return np.ones((1, 1))

    tier = Tier(parent=np.array([0]), prior_variance=np.ones(1))
    leaf = Conditional.of(tier, np.ones(1), gram=np.ones((1, 1, 1)), score=np.full((1, 1), 5.0))
    separate = [Posterior(leaf, Root()), Posterior(leaf, Root())]
    with ThreadPoolExecutor(2) as pool:
        mean, deviation = pool.map(getattr, separate, ["mean", "deviation"])
    assert (mean.item(), deviation.item()) == pytest.approx((3, 2))
