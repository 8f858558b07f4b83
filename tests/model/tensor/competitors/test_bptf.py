"""Each conditional of the sampler against its moments, and forecasts against plain simulation."""

import numpy as np
import polars as pl
import pytest
from scipy.linalg import block_diag

from dtrs_model import BPTF, Columns
from dtrs_model.tensor.competitors import gibbs
from tests.support.sales import tensor_rows

COLUMNS = Columns({"user": "region", "item": "kind"}, "t", "season", "y")


@pytest.mark.parametrize("is_walk", [False, True])
def test_priors_are_drawn_from_their_normal_wishart_posterior(is_walk):
    random = np.random.default_rng(0)
    factors = random.normal([2, -1], [1, 0.5], size=(6, 2))
    if is_walk:
        draw, centre, weight = gibbs.draw_walk_prior, (factors[0] + 1) / 2, 2
        spread = np.vstack([np.diff(factors, axis=0), (factors[0] - 1) / np.sqrt(2)])
        scatter = spread.T @ spread
    else:
        draw, centre, weight = gibbs.draw_prior, factors.sum(axis=0) / 7, 7
        scatter = factors.T @ factors - 7 * np.outer(centre, centre)
    priors, inverse_scale = [draw(factors, random) for _ in range(4000)], np.eye(2) + scatter
    precision = np.mean([each.precision for each in priors], axis=0)
    assert precision == pytest.approx(8 * np.linalg.inv(inverse_scale), rel=0.03, abs=0.03)
    means = np.array([each.mean for each in priors])
    assert means.mean(axis=0) == pytest.approx(centre, abs=0.05)
    assert means.var(axis=0) == pytest.approx(np.diag(inverse_scale) / 5 / weight, rel=0.12)


def test_the_walk_settles_on_its_joint_normal():
    random, prior = (
        np.random.default_rng(0),
        gibbs.Prior(np.ones(2), np.array([[2, 0.5], [0.5, 1]])),
    )
    grams, information = np.array([n * np.eye(2) for n in (1, 0, 3)]), random.normal(size=(3, 2))
    steps = np.eye(3) - np.eye(3, k=-1)
    covariance = np.linalg.inv(block_diag(*grams) + np.kron(steps.T @ steps, prior.precision))
    mean = covariance @ (information.ravel() + np.kron([1, 0, 0], prior.precision @ prior.mean))
    walk = np.zeros((3, 2))
    chain = [
        (walk := gibbs.draw_walk(walk, prior, grams, information, random)).ravel()
        for _ in range(5000)
    ]
    assert np.mean(chain, axis=0) == pytest.approx(mean, abs=0.06)
    assert np.cov(np.transpose(chain)) == pytest.approx(covariance, abs=0.06)


def test_a_new_item_in_the_future_has_the_moments_of_the_model():
    model, random = BPTF(rank=3, draws=10).fit(tensor_rows(), COLUMNS), np.random.default_rng(0)
    fitted, values = model.fitted, []
    assert fitted.scale * np.sqrt(fitted.draws[-1].noise_variance) == pytest.approx(0.3, rel=0.05)
    for draw in fitted.draws:
        _, items, walk = draw.priors
        item = random.multivariate_normal(items.mean, np.linalg.inv(items.precision), 20_000)
        time = random.multivariate_normal(
            draw.factors[2][-1], 3 * np.linalg.inv(walk.precision), 20_000
        )
        values.append(
            (item * time) @ draw.factors[0][0] + random.normal(0, draw.noise_variance**0.5, 20_000)
        )
    plan = pl.DataFrame({"user": 0, "item": 99, "t": 1 + 3 / 15, "season": 0})
    row = model.predict(plan, levels=[68.27]).row(0, named=True)
    assert row["forecast"] == pytest.approx(fitted.scale * np.mean(values), abs=0.05)
    assert row["upper_68.27"] - row["forecast"] == pytest.approx(
        fitted.scale * np.std(values), rel=0.02
    )
