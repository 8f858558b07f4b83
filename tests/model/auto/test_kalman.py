"""The filter against Gaussian process regression with the covariance written out."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from dtrs_model.auto import kalman
from dtrs_model.auto.dynamics import Dynamics, Series, fit_dynamics

DYNAMICS = Dynamics(level=0.3, trend=1.0, swing=0.2, rough_season=0.1, season_fading=-3.0)
DECAY, PRIOR = DYNAMICS.decay(80), DYNAMICS.covariance()
MONTHS = np.array([3, 4, 5, 9, 10, 15, 16, 17, 28, 29, 40], dtype=np.int32)


def observed(month):
    return np.r_[np.ones(4), np.eye(12)[month % 12]]


def covariance(first, second, prior=PRIOR, decay=DECAY):
    def entry(a, b):
        return observed(max(a, b)) * decay[abs(a - b)] @ prior @ observed(min(a, b))

    return np.array([[entry(a, b) for b in second] for a in first])


def smooth(values, noise, priors=(PRIOR,), limit=np.inf, months=MONTHS):
    """Smooth two copies of a series, and return the second, which must owe nothing to the first."""
    count = len(months)
    rows = (np.tile(array, 2) for array in (months, values, noise, np.ones(count)))
    options = (np.array(priors), np.zeros(len(priors)), np.full(2, limit), 1.0)
    pulls, _, states = kalman.smooth(np.arange(3) * count, *rows, DECAY, *options)
    return values - noise * pulls[count:], states[1]


@pytest.fixture
def rows():
    random = np.random.default_rng(0)
    return random.normal(size=len(MONTHS)), random.uniform(0.2, 2, len(MONTHS))


def test_smoothing_and_forecasts_equal_kriging(rows):
    values, noise = rows
    weights = np.linalg.solve(covariance(MONTHS, MONTHS) + np.diag(noise), values)
    smoothed, state = smooth(values, noise)
    np.testing.assert_allclose(smoothed, covariance(MONTHS, MONTHS) @ weights)
    ahead = [observed(40 + n) @ (DECAY[n] * state) for n in range(1, 15)]
    np.testing.assert_allclose(ahead, covariance(range(41, 55), MONTHS) @ weights)


def test_one_step_errors_give_the_gaussian_likelihood(rows):
    values, noise = rows
    errors, variances = kalman.surprises(np.array([0, 11]), MONTHS, values, noise, DECAY, PRIOR)
    expected = multivariate_normal.logpdf(values, cov=covariance(MONTHS, MONTHS) + np.diag(noise))
    assert -np.sum(np.log(2 * np.pi * variances) + errors**2 / variances) / 2 == pytest.approx(
        expected
    )


def test_priors_are_averaged_by_their_evidence(rows):
    values, noise = rows
    priors, evidence = (PRIOR, 0.3 * PRIOR), []
    for prior in priors:
        total = covariance(MONTHS, MONTHS, prior) + np.diag(noise)
        misfit = (11 + 6) * np.log1p(values @ np.linalg.solve(total, values) / 6)
        evidence.append(np.exp(-(np.linalg.slogdet(total)[1] + misfit) / 2))
    expected = np.average([smooth(values, noise, [p])[1] for p in priors], axis=0, weights=evidence)
    np.testing.assert_allclose(smooth(values, noise, priors)[1], expected)


def test_an_outlier_does_not_become_a_season():
    months, values = np.arange(24, dtype=np.int32), 30.0 * np.eye(24)[14]
    plain, robust = (smooth(values, np.ones(24), limit=n, months=months)[1] for n in (np.inf, 4))
    assert robust[4 + 2] < 0.1 * plain[4 + 2]


@pytest.mark.parametrize("season", [-5.0, 1.5])
def test_the_likelihood_finds_the_size_of_the_season(season):
    truth, months = (
        Dynamics(rough_season=season, smooth_season=-5),
        np.arange(48, dtype=np.int32),
    )
    total = covariance(months, months, truth.covariance(), truth.decay(48)) + (
        1 + np.exp(truth.shock)
    ) * np.eye(48)
    values = np.random.default_rng(0).multivariate_normal(np.zeros(48), total, 100)
    series = Series(np.arange(101) * 48, np.tile(months, 100), values.ravel(), np.ones(4800))
    found = fit_dynamics(series, np.ones(100), Dynamics(), seed=0)
    share = [np.exp(d.rough_season) / (1 + np.exp(d.shock)) for d in (found, truth)]
    assert share[0] == pytest.approx(share[1], rel=0.3, abs=0.05)
