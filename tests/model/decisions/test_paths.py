"""Paths of demand, against the moments that they are asked to have."""

import numpy as np
import pytest
from scipy.special import ndtri

from dtrs_model.uncertainty.paths import MOST_PATHS, Marginals, draw, normal_scores
from dtrs_model.uncertainty.quantiles import KNOTS


def two_days(mean: float, std: float, knots: np.ndarray, rho: float = 0.0) -> np.ndarray:
    marginals = Marginals(
        starts=np.arange(3.0),
        mean=np.full((1, 3), mean),
        std=np.full((1, 3), std),
        knots=np.tile(knots.astype(np.float32), (1, 3, 1)),
        cumulative=mean * np.arange(3.0)[None],
        later_rate=np.array([mean]),
        rho=np.array([rho]),
        by_piece=np.array([True]),
    )
    return draw(marginals, 0, np.arange(3.0), normal_scores(0), MOST_PATHS)


def test_the_far_tail_of_a_slow_sellers_quantiles_does_not_widen_its_days():
    knots = np.where(np.array(KNOTS) > 0.98, 30, np.array(KNOTS) > 0.6)
    days = two_days(0.5, 0.8, knots)
    assert (days.mean(), days.std()) == pytest.approx((0.5, 0.8), rel=0.04)


@pytest.mark.parametrize("by_quantiles", [120, 80, 10])
def test_paths_have_the_forecast_as_their_mean(by_quantiles):
    days = two_days(100.0, 10.0, by_quantiles * (1 + 0.1 * ndtri(KNOTS)))
    assert days.mean() == pytest.approx(100, rel=0.01)


def test_periods_go_together_by_rho():
    days = two_days(100.0, 20.0, 100 + 20 * ndtri(KNOTS), rho=0.5)
    assert np.corrcoef(days)[0, 1] == pytest.approx(0.5, abs=0.02)
