"""How a level moves: the sizes of its trend, season and swings, found by likelihood."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.optimize import minimize

from dtrs_model.auto.state_space import kalman
from dtrs_model.auto.state_space.filter import CONSTANT, DRIFTING, LEVEL, STATES, SWING, TREND
from dtrs_model.auto.state_space.kalman import SCALE_ROWS
from dtrs_model.auto.state_space.series import Series
from dtrs_model.common.arrays import Floats
from dtrs_model.panel.calendar import YEAR, Calendar
from dtrs_model.storage.schema import stored

# Monthly decay of the level, and of a trend's slope.
LEVEL_DECAY, SLOPE_DECAY = 0.998, 0.97
# The likelihood is taken on a sample of series with about this many rows by month. Shorter
# periods say less each, and get more.
SAMPLE_ROWS, SAMPLE_GROWTH = 6000, 0.25

_ANGLES = 2 * np.pi / YEAR * (np.arange(YEAR)[:, None] - np.arange(YEAR))
_SMOOTH_SEASON = 0.7 * np.cos(_ANGLES) + 0.3 * np.cos(2 * _ANGLES)
_ROUGH_SEASON = np.eye(YEAR) - 1 / YEAR
# Two states that share their shocks but decay apart differ by a damped trend.
_RATES = np.array([LEVEL_DECAY, SLOPE_DECAY])
_TREND = np.array([[1, -1], [-1, 1]]) / (1 - np.outer(_RATES, _RATES))
# The (states, states, 6) covariances of a unit of each size.
_SHAPES = np.zeros((STATES, STATES, 6))
_SHAPES[[CONSTANT, LEVEL, SWING], [CONSTANT, LEVEL, SWING], [0, 1, 2]] = 1
_SHAPES[[[LEVEL], [TREND]], [LEVEL, TREND], 3] = _TREND / _TREND.sum()
_SHAPES[DRIFTING:, DRIFTING:, 4:] = np.dstack([_ROUGH_SEASON, _SMOOTH_SEASON])
# The step of the likelihood's finite differences.
_STEP = 1e-5


@stored(
    "dynamics",
    "constant",
    "level",
    "swing",
    "trend",
    "rough_season",
    "smooth_season",
    "shock",
    "swing_fading",
    "season_fading",
)
@dataclass(frozen=True)
class Dynamics:
    """Log variances relative to a typical row's noise, and the log odds that two parts fade.

    A `shock` lasts one period, like noise, but does not shrink with volume. The defaults are the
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

    @property
    def numbers(self) -> Floats:
        return np.array([getattr(self, each.name) for each in fields(self)])

    def at_pace(self, calendar: Calendar) -> "Dynamics":
        """Move a prior's centre from months to shorter periods, where noise is larger beside it."""
        less = 0.5 * np.log(calendar.per_month)
        sizes = ("constant", "level", "trend", "rough_season", "smooth_season")
        smaller = {name: getattr(self, name) - less for name in sizes}
        return replace(self, **smaller, swing_fading=self.swing_fading + 2 * less)

    def covariance(self) -> Floats:
        """Return the stationary (states, states) covariance."""
        return _covariances(self.numbers[None])[0]

    def decay(self, periods: int, calendar: Calendar) -> Floats:
        """Return (periods + 1, states): what is left of each state after each gap."""
        return _decays(self.numbers[None], periods, calendar)[0]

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


def _covariances(points: Floats) -> Floats:
    """Each of `points` holds the `Dynamics.numbers`: six sizes, the shock, and two fadings."""
    return (np.exp(points[:, :6]) @ _SHAPES.reshape(-1, 6).T).reshape(-1, STATES, STATES)


def _decays(points: Floats, periods: int, calendar: Calendar) -> Floats:
    rates = np.tile([1, LEVEL_DECAY, 0, SLOPE_DECAY, 0], (len(points), 1))
    rates[:, [SWING, DRIFTING]] = 1 / (1 + np.exp(points[:, 7:]))
    months = np.arange(periods + 1) / calendar.per_month
    left = rates[:, None] ** months[:, None]
    return left.take(np.minimum(np.arange(STATES), DRIFTING), axis=2)


def surprises(series: Series, dynamics: Dynamics) -> tuple[Floats, Floats]:
    """Return each row's one-step error and its variance."""
    rows, span = series.arrays(np.exp(dynamics.shock)), series.span
    return kalman.surprises(rows, dynamics.decay(len(span), span.calendar), dynamics.covariance())


def fit_dynamics(series: Series, importance: Floats, centre: Dynamics, seed: int) -> Dynamics:
    """Maximise the posterior of one-step errors, each series counting by its `importance`."""
    calendar = series.span.calendar
    wanted = SAMPLE_ROWS * calendar.per_month**SAMPLE_GROWTH
    chance = np.minimum(importance * wanted / (importance @ series.lengths), 1)
    chosen = np.random.default_rng(seed).random(len(chance)) < chance
    chosen[np.argmax(chance)] = True
    rows, lengths = np.repeat(chosen, series.lengths), series.lengths[chosen]
    starts = np.append(0, lengths.cumsum())
    sample = Series(
        series.span, starts, series.period[rows], series.value[rows], series.noise[rows]
    )
    weight = importance[chosen] / chance[chosen]
    weight *= weight.sum() / (weight @ weight)
    start = centre.at_pace(calendar).numbers

    given = sample.arrays(0.0)

    def cost(points: Floats) -> Floats:
        """Take several points at once, as the filter does."""
        decays = _decays(points, len(sample.span), calendar)
        squares, logs = kalman.misfits(given, np.exp(points[:, 6]), decays, _covariances(points))
        squares = squares + 1e-12
        # Each series has a scale of its own, integrated out around a pooled one.
        shares = (weight / (weight @ lengths))[:, None]
        scale = squares @ shares
        for _ in range(6):
            scale = (squares * (lengths + SCALE_ROWS) / (squares / scale + SCALE_ROWS)) @ shares
        misfit = (lengths + SCALE_ROWS) * np.log1p(squares / scale / SCALE_ROWS)
        deviance = (logs + lengths * np.log(scale) + misfit) @ weight
        return (deviance + np.sum(((points - start) / _PRIOR_WIDTH) ** 2, axis=1)) / 2

    def cost_and_slope(point: Floats) -> tuple[float, Floats]:
        here, *beside = cost(point + _STEP * np.eye(len(point) + 1, len(point), -1))
        return here, (np.array(beside) - here) / _STEP

    bounds = np.column_stack([start - 7, start + 7])
    options = {"maxiter": 15, "ftol": 1e-5}
    best = minimize(
        cost_and_slope, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x
    return Dynamics(*best.tolist())
