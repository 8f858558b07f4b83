"""The regression's compiled sums against the same written out, a stretch at a time."""

from itertools import pairwise

import numpy as np
import pytest

from dtrs_model.auto.regression import stretches as module
from dtrs_model.auto.regression.stretches import LARGEST_RATIO, Stretches
from dtrs_model.auto.weights import VOLUME_POWER
from dtrs_model.panel.calendar import MONTHS
from dtrs_model.panel.history import History


def test_a_sampled_pass_reads_every_so_many_chunks_of_a_long_history_only(monkeypatch):
    store, month = np.indices((8, 100)).reshape(2, -1)
    ones, codes = np.ones(800, "f4"), {"store": store, "product": 0 * store}
    given = {"x": np.random.default_rng(0).normal(size=800).astype("f4")}
    stretches = Stretches(History(MONTHS, codes, 24000 + month, ones, ones, covariates=given))

    def grams(sampled):
        arguments = ones, stretches.first.codes["store"], np.zeros((8, 1)), False, sampled
        return stretches.sums(lambda rows: rows.covariates["x"][None], *arguments).gram.ravel()

    monkeypatch.setattr(module, "CHUNK_ROWS", 100)
    np.testing.assert_array_equal(grams(True), whole := grams(False))
    monkeypatch.setattr(module, "SAMPLE_ROWS", 200)
    np.testing.assert_array_equal(grams(True), whole * (np.arange(8) % 4 == 0))
    np.testing.assert_array_equal(grams(False), whole)


@pytest.mark.parametrize("size", [1, 4, 7])
def test_the_sums_are_those_of_centred_weighted_least_squares(size):
    random = np.random.default_rng(size)
    store, product, month = np.indices((2, 3, 200)).reshape(3, -1)[:, random.random(1200) < 0.8]
    count = len(month)
    values = (random.normal(size=(size, count)) * (random.random(count) < 0.3)).astype(np.float32)
    units, offset = random.poisson(1, count).astype("f4"), random.uniform(1, 2, count).astype("f4")
    given = {str(n): each for n, each in enumerate(values)}
    codes = {"store": store, "product": product}
    stretches = Stretches(History(MONTHS, codes, 24000 + month, offset, units, covariates=given))
    group, slopes = stretches.first.codes["product"], random.normal(0, 0.3, (3, size))
    found = stretches.sums(
        lambda rows: np.array(list(rows.covariates.values())), offset, group, slopes, rough=False
    )

    gram, score, squares = np.zeros((3, size, size)), np.zeros((3, size)), np.zeros(size)
    for at, (a, b) in zip(group, pairwise(stretches.starts), strict=True):
        x, mean = values[:, a:b].T, offset[a:b] * np.exp(slopes[at] @ values[:, a:b])
        if level := np.average(units[a:b] / mean, weights=mean**VOLUME_POWER):
            weight = stretches.recency[b - 1] * (level * mean) ** VOLUME_POWER
            x = x - np.average(x, axis=0, weights=weight)
            own = weight * (np.minimum(units[a:b] / mean / level, LARGEST_RATIO) - 1) @ x
            gram[at] += x.T * weight @ x
            score[at] += own
            squares += own**2
    for ours, theirs in ((found.gram, gram), (found.score, score), (found.squares[0], squares)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)
