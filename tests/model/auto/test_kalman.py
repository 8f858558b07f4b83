"""The filter against Gaussian process regression with the covariance written out."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from dtrs_model.auto.settings.dynamics import LikelihoodSettings
from dtrs_model.auto.state_space import kalman
from dtrs_model.auto.state_space.dynamics import Dynamics, fit_dynamics
from dtrs_model.auto.state_space.series import Series, Span
from dtrs_model.panel.calendar import Calendar

DYNAMICS = Dynamics(level=0.3, trend=1.0, ar=0.2, rough_season=0.1, season_fading=-3.0)
PRIOR = DYNAMICS.covariance()
TIMES = np.array([3, 4, 5, 9, 10, 15, 16, 17, 28, 29, 40], dtype=np.int32)
BY_MONTH = Span(Calendar("month"), 24240, 24320)
SPANS = [BY_MONTH, Span(Calendar("week"), 105400, 105480), Span(Calendar("day"), 738000, 738080)]


def observed(span, time):
    return np.r_[np.ones(4), span.calendar.year_basis(span.numbers)[time]]


def covariance(span, first, second, prior=PRIOR, dynamics=DYNAMICS):
    decay, weights = dynamics.decay(80, span.calendar), [observed(span, n) for n in range(81)]

    def entry(a, b):
        return weights[max(a, b)] * decay[abs(a - b)] @ prior @ weights[min(a, b)]

    return np.array([[entry(a, b) for b in second] for a in first])


def smooth(values, noise, priors=(PRIOR,), limit=np.inf, times=TIMES, span=BY_MONTH):
    """Smooth two copies of a series, and return the second, which must owe nothing to the first."""
    count = len(times)
    twice = (np.tile(array, 2) for array in (times, values, noise))
    smoothing_errors, _, _, states = kalman.smooth(
        Series(np.arange(3) * count, *twice, span).filter_input(0.0),
        recency=np.ones(2 * count),
        decay=DYNAMICS.decay(80, span.calendar),
        priors=np.array(priors),
        log_odds=np.zeros(len(priors)),
        outlier_limits=np.full(2, limit),
        jump_shares=np.array([0.05, 0.1, 0.5, 0.9]),
        persistence=0.5,
        scale=1.0,
        scale_prior_points=6.0,
        backward=np.ones(2, bool),
    )
    return values - noise * smoothing_errors[count:], states[1]


@pytest.fixture
def rows():
    random = np.random.default_rng(0)
    return random.normal(size=len(TIMES)), random.uniform(0.2, 2, len(TIMES))


@pytest.mark.parametrize("span", SPANS, ids=lambda span: span.calendar.period)
def test_smoothing_and_forecasts_equal_kriging(rows, span):
    values, noise = rows
    weights = np.linalg.solve(covariance(span, TIMES, TIMES) + np.diag(noise), values)
    smoothed, state = smooth(values, noise, span=span)
    np.testing.assert_allclose(smoothed, covariance(span, TIMES, TIMES) @ weights)
    ahead = [
        observed(span, 40 + n) @ (DYNAMICS.decay(n, span.calendar)[n] * state) for n in range(1, 15)
    ]
    np.testing.assert_allclose(ahead, covariance(span, range(41, 55), TIMES) @ weights)


@pytest.mark.parametrize("span", SPANS, ids=lambda span: span.calendar.period)
def test_one_step_errors_give_the_gaussian_likelihood(rows, span):
    values, noise = rows
    arrays = Series(np.array([0, 11]), TIMES, values, noise, span).filter_input(0.0)
    errors, variances = kalman.innovations(arrays, DYNAMICS.decay(80, span.calendar), PRIOR)
    expected = multivariate_normal.logpdf(
        values, cov=covariance(span, TIMES, TIMES) + np.diag(noise)
    )
    assert -np.sum(np.log(2 * np.pi * variances) + errors**2 / variances) / 2 == pytest.approx(
        expected
    )


@pytest.mark.parametrize("span", SPANS, ids=lambda span: span.calendar.period)
def test_each_lane_has_the_likelihood_of_its_own_dynamics(rows, span):
    values, noise = rows
    tried = [Dynamics(level=n, shock=-n, ar_fading=n / 2, season_fading=-n) for n in range(6)]
    squares, logs = kalman.deviance_terms(
        Series(np.array([0, 11]), TIMES, values, noise, span).filter_input(0.0),
        np.exp([each.shock for each in tried]),
        np.array([each.decay(80, span.calendar) for each in tried]),
        np.array([each.covariance() for each in tried]),
    )
    for n, each in enumerate(tried):
        total = covariance(span, TIMES, TIMES, each.covariance(), each)
        total += np.diag(noise + np.exp(each.shock))
        assert squares[n, 0] == pytest.approx(values @ np.linalg.solve(total, values), rel=1e-10)
        assert logs[n, 0] == pytest.approx(np.linalg.slogdet(total)[1], rel=1e-10)


def test_priors_are_averaged_by_their_evidence(rows):
    values, noise = rows
    priors, evidence = [size * PRIOR for size in (1, 0.3, 0.1, 2, 0.5, 0.7)], []
    for prior in priors:
        total = covariance(BY_MONTH, TIMES, TIMES, prior) + np.diag(noise)
        squares_term = (11 + 6) * np.log1p(values @ np.linalg.solve(total, values) / 6)
        evidence.append(np.exp(-(np.linalg.slogdet(total)[1] + squares_term) / 2))
    expected = np.average([smooth(values, noise, [p])[1] for p in priors], axis=0, weights=evidence)
    np.testing.assert_allclose(smooth(values, noise, priors)[1], expected)


def test_an_outlier_does_not_become_a_season():
    months, values = np.arange(24, dtype=np.int32), 30.0 * np.eye(24)[14]
    plain, robust = (smooth(values, np.ones(24), limit=n, times=months)[1] for n in (np.inf, 4))
    assert robust[4 + 2] < 0.1 * plain[4 + 2]


@pytest.mark.parametrize("season", [-5.0, 1.5])
def test_the_likelihood_finds_the_size_of_the_season(season):
    truth, months = (
        Dynamics(rough_season=season, smooth_season=-5),
        np.arange(48, dtype=np.int32),
    )
    total = covariance(BY_MONTH, months, months, truth.covariance(), truth) + (
        1 + np.exp(truth.shock)
    ) * np.eye(48)
    values = np.random.default_rng(0).multivariate_normal(np.zeros(48), total, 100)
    series = Series(
        np.arange(101) * 48, np.tile(months, 100), values.ravel(), np.ones(4800), BY_MONTH
    )
    fitted = fit_dynamics(series, np.ones(100), Dynamics(), LikelihoodSettings(), seed=0)
    share = [np.exp(d.rough_season) / (1 + np.exp(d.shock)) for d in (fitted, truth)]
    assert share[0] == pytest.approx(share[1], rel=0.3, abs=0.05)
