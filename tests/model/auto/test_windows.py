"""The regression's compiled sums against the same written out, a window at a time."""

from itertools import pairwise

import numpy as np
import pytest

from dtrs_model.auto.regression.windows import Windows
from dtrs_model.auto.settings.drivers import WindowSettings
from dtrs_model.panel.calendar import MONTHS
from dtrs_model.panel.history import History

VOLUME_POWER = 0.6


def test_a_sampled_pass_reads_every_so_many_chunks_of_a_long_history_only():
    store, month = np.indices((8, 100)).reshape(2, -1)
    ones, codes = np.ones(800, "f4"), {"store": store, "product": 0 * store}
    given = {"x": np.random.default_rng(0).normal(size=800).astype("f4")}
    history = History(MONTHS, codes, 24000 + month, ones, ones, covariates=given)

    def grams(sampled, **settings):
        windows = Windows(history, WindowSettings(chunk_rows=100, **settings), VOLUME_POWER)
        store = windows.first_rows.codes["store"]
        sums = windows.normal_equations(
            lambda rows: rows.covariates["x"][None], ones, store, np.zeros((8, 1)), sampled=sampled
        )
        return sums.gram.ravel()

    whole = grams(False)
    np.testing.assert_array_equal(grams(True), whole)
    np.testing.assert_array_equal(grams(True, sample_rows=200), whole * (np.arange(8) % 4 == 0))
    np.testing.assert_array_equal(grams(False, sample_rows=200), whole)


@pytest.mark.parametrize("size", [1, 4, 7])
def test_the_sums_are_those_of_centred_weighted_least_squares(size):
    random = np.random.default_rng(size)
    store, product, month = np.indices((2, 3, 200)).reshape(3, -1)[:, random.random(1200) < 0.8]
    count = len(month)
    values = (random.normal(size=(size, count)) * (random.random(count) < 0.3)).astype(np.float32)
    units, offset = random.poisson(1, count).astype("f4"), random.uniform(1, 2, count).astype("f4")
    given = {str(n): each for n, each in enumerate(values)}
    codes = {"store": store, "product": product}
    history = History(MONTHS, codes, 24000 + month, offset, units, covariates=given)
    windows = Windows(history, WindowSettings(), VOLUME_POWER)
    group, slopes = windows.first_rows.codes["product"], random.normal(0, 0.3, (3, size))
    sums = windows.normal_equations(
        lambda rows: np.array(list(rows.covariates.values())), offset, group, slopes, rough=False
    )

    gram, score, squares = np.zeros((3, size, size)), np.zeros((3, size)), np.zeros(size)
    for at, (a, b) in zip(group, pairwise(windows.starts), strict=True):
        x, mean = values[:, a:b].T, offset[a:b] * np.exp(slopes[at] @ values[:, a:b])
        if level := np.average(units[a:b] / mean, weights=mean**VOLUME_POWER):
            weight = windows.recency[b - 1] * (level * mean) ** VOLUME_POWER
            x = x - np.average(x, axis=0, weights=weight)
            ratio = np.minimum(units[a:b] / mean / level, windows.settings.largest_ratio)
            window_score = weight * (ratio - 1) @ x
            gram[at] += x.T * weight @ x
            score[at] += window_score
            squares += window_score**2
    for ours, theirs in ((sums.gram, gram), (sums.score, score), (sums.squared_scores[0], squares)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)
