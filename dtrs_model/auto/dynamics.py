"""How a level moves: the sizes of its trend, season and swings, found by likelihood."""

from dataclasses import astuple, dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.optimize import minimize

from dtrs_model.auto import kalman
from dtrs_model.auto.kalman import CONSTANT, DRIFTING, LEVEL, SCALE_ROWS, STATES, SWING, TREND
from dtrs_model.common.arrays import Floats, Ints

# Monthly decay of the level, and of a trend's slope.
LEVEL_DECAY, SLOPE_DECAY = 0.998, 0.97
# The likelihood is taken on a sample of series with about this many rows.
SAMPLE_ROWS = 6000
BLOCK_ROWS = 100_000

_ANGLES = 2 * np.pi / 12 * (np.arange(12)[:, None] - np.arange(12))
_SMOOTH_SEASON = 0.7 * np.cos(_ANGLES) + 0.3 * np.cos(2 * _ANGLES)
_ROUGH_SEASON = np.eye(12) - 1 / 12
# Two states that share their shocks but decay apart differ by a damped trend.
_RATES = np.array([LEVEL_DECAY, SLOPE_DECAY])
_TREND = np.array([[1, -1], [-1, 1]]) / (1 - np.outer(_RATES, _RATES))


@dataclass(frozen=True)
class Dynamics:
    """Log variances relative to a typical row's noise, and the log odds that two parts fade.

    A `shock` lasts one month, like noise, but does not shrink with volume. The defaults are the
    centre of the prior, which decides what a short history cannot.
    """

    constant: float = 1.0
    level: float = 1.5
    swing: float = -1.0
    trend: float = 3.0
    rough_season: float = -1.0
    smooth_season: float = -1.0
    shock: float = -1.0
    swing_fading: float = -0.5
    season_fading: float = -5.5

    def covariance(self) -> Floats:
        """Return the stationary (states, states) covariance."""
        prior = np.zeros((STATES, STATES))
        prior[np.ix_([LEVEL, TREND], [LEVEL, TREND])] = np.exp(self.trend) * _TREND / _TREND.sum()
        own = [CONSTANT, LEVEL, SWING]
        prior[own, own] += np.exp([self.constant, self.level, self.swing])
        rough, smooth = np.exp([self.rough_season, self.smooth_season])
        prior[DRIFTING:, DRIFTING:] = rough * _ROUGH_SEASON + smooth * _SMOOTH_SEASON
        return prior

    def decay(self, months: int) -> Floats:
        """Return (months + 1, states): what is left of each state after each gap."""
        swing, season = 1 / (1 + np.exp([self.swing_fading, self.season_fading]))
        rates = np.array([1, LEVEL_DECAY, swing, SLOPE_DECAY, *[season] * 12])
        return rates ** np.arange(months + 1)[:, None]

    def variants(self) -> tuple[Floats, Floats]:
        """Return covariances and log odds for steadier, livelier, more and less seasonal series."""
        shifts = [(0, 0), (2.5, 0), (-2.5, 0), (5, 0), (0, 2), (0, -2)]
        variants = [
            replace(
                self,
                level=self.level + moves,
                trend=self.trend + moves,
                rough_season=self.rough_season + season,
                smooth_season=self.smooth_season + season,
            )
            for moves, season in shifts
        ]
        odds = np.array([0, *[-1.5] * (len(shifts) - 1)])
        return np.array([variant.covariance() for variant in variants]), odds


_PRIOR_WIDTH = np.array([2, 2, 2, 2, 2, 2, 2, 0.7, 1])


@dataclass(frozen=True)
class Series:
    """Monthly series end to end. `noise` is each row's relative variance, without the shock."""

    starts: Ints
    month: Ints
    value: Floats
    noise: Floats

    @property
    def lengths(self) -> Ints:
        return np.diff(self.starts)

    @property
    def span(self) -> int:
        return int(np.ptp(self.month)) + 1

    def blocks(self) -> list[slice]:
        """Divide the series into runs of about `BLOCK_ROWS` rows."""
        marks = np.append(np.arange(0, len(self.month), BLOCK_ROWS), len(self.month))
        return [slice(*ends) for ends in pairwise(np.unique(self.starts.searchsorted(marks)))]

    def rows(self, block: slice) -> slice:
        return slice(self.starts[block.start], self.starts[block.stop])

    def __getitem__(self, block: slice) -> "Series":
        rows, starts = self.rows(block), self.starts[block.start : block.stop + 1]
        return Series(starts - starts[0], self.month[rows], self.value[rows], self.noise[rows])

    def spread(self, values: Floats) -> Floats:
        """Give each row its series' value."""
        return np.repeat(values, self.lengths, axis=0)

    def totals(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts[:-1])

    def surprises(self, dynamics: Dynamics) -> tuple[Floats, Floats]:
        rows = (self.starts, self.month, self.value, self.noise + np.exp(dynamics.shock))
        return kalman.surprises(*rows, dynamics.decay(self.span), dynamics.covariance())


def fit_dynamics(series: Series, importance: Floats, centre: Dynamics, seed: int) -> Dynamics:
    """Maximise the posterior of one-step errors, each series counting by its `importance`."""
    chance = np.minimum(importance * SAMPLE_ROWS / (importance @ series.lengths), 1)
    chosen = np.random.default_rng(seed).random(len(chance)) < chance
    chosen[np.argmax(chance)] = True
    rows, lengths = np.repeat(chosen, series.lengths), series.lengths[chosen]
    starts = np.append(0, lengths.cumsum())
    sample = Series(starts, series.month[rows], series.value[rows], series.noise[rows])
    weight = importance[chosen] / chance[chosen]
    weight *= weight.sum() / (weight @ weight)
    start = np.array(astuple(centre))

    def cost(point: Floats) -> float:
        errors, variances = sample.surprises(Dynamics(*point))
        squares = sample.totals(errors**2 / variances) + 1e-12
        # Each series has a scale of its own, integrated out around a pooled one.
        scale = weight @ squares / (weight @ lengths)
        for _ in range(6):
            trust = (lengths + SCALE_ROWS) / (squares / scale + SCALE_ROWS)
            scale = weight @ (trust * squares) / (weight @ lengths)
        misfit = (lengths + SCALE_ROWS) * np.log1p(squares / scale / SCALE_ROWS)
        deviance = weight @ (sample.totals(np.log(variances)) + lengths * np.log(scale) + misfit)
        return float(deviance + np.sum(((point - start) / _PRIOR_WIDTH) ** 2)) / 2

    bounds = np.column_stack([start - 7, start + 7])
    options = {"maxiter": 15, "ftol": 1e-5, "eps": 1e-5}
    best = minimize(cost, start, method="L-BFGS-B", bounds=bounds, options=options).x
    return Dynamics(*best.tolist())
