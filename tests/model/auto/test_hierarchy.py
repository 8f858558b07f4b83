import numpy as np
import pytest
from scipy.linalg import block_diag

from dtrs_model.auto.regression.hierarchy import Conditional, Tier, posteriors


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
