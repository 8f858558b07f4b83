"""How a series moves, and the estimation of that from many series together.

The model is a structural time series (Harvey, Forecasting, Structural Time Series Models and the
Kalman Filter, 1989), in which every component is stationary:

    z[t] = constant + level[t] + trend[t] + ar[t] + season[t] + shock[t] + noise[t]

    level   an AR(1) process that reverts very slowly, and so is nearly a random walk
    trend   a damped trend
    ar      an AR(1) process that reverts within months, and absorbs runs
    season  one state for each month of the year. A week or day weighs the nearest months.
    shock   lasts one period, like noise, but does not shrink with the volume of sales
    noise   has a known relative variance, which is smaller where more is sold
"""

from dataclasses import astuple, dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from dtrs_model.auto.settings.dynamics import LikelihoodSettings, Variant
from dtrs_model.auto.state_space import kalman
from dtrs_model.auto.state_space.filter import AR, CONSTANT, FIRST_SEASON, LEVEL, STATES, TREND
from dtrs_model.auto.state_space.series import Series
from dtrs_model.common.arrays import Floats
from dtrs_model.panel.calendar import YEAR, Calendar
from dtrs_model.storage.schema import stored

# What is left of the level after a month. Its half-life is 29 years: it lasts, but is stationary.
LEVEL_DECAY = 0.998
# The share of a trend's slope that is lost in a month, before any evidence. It halves in two years.
USUAL_SLOPE_FADING = 0.03
# The most that is left of a trend's slope after a month. It then halves in 12 years.
SLOWEST_SLOPE_DECAY = 0.995
# A smooth season is mostly one wave a year, and partly two. These are their shares of its variance.
YEARLY_WAVE, HALF_YEARLY_WAVE = 0.7, 0.3

# In a vector of parameters, which follows the fields of `Dynamics`, the states' variances come
# first. Then come the shock, and the three rates of fading.
_COMPONENTS = 6
_TREND, _SHOCK = 3, 6
_AR_FADING, _SEASON_FADING, _SLOPE_FADING = 7, 8, 9
# The step of the likelihood's finite differences.
_STEP = 1e-5
# The pooled scale is the fixed point of an equation, and is found in so many rounds.
_SCALE_ROUNDS = 6


@stored(
    "dynamics",
    *("constant", "level", "trend", "rough_season", "smooth_season", "shock", "season_fading"),
    "slope_fading",
    swing="ar",
    swing_fading="ar_fading",
)
@dataclass(frozen=True)
class Dynamics:
    """The model's parameters.

    The defaults are the mean of their prior, which decides what a short history cannot. Sales swing
    for some months more than they drift for good, and have a smooth season that hardly changes. A
    prior with more drift and less season did worse on validation, most of all on large series.

    Attributes:
        constant, level, ar, trend, shock: The log of each one's variance over typical noise's.
            The trend's is as it would be at the `USUAL_SLOPE_FADING`.
        rough_season, smooth_season: The same for a season whose months are unrelated, and for one
            of two sine waves. The season is their sum.
        ar_fading, season_fading, slope_fading: The logit of the share of each that is lost in a
            month.
    """

    constant: float = 1.0
    level: float = 0.0
    ar: float = 0.0
    trend: float = 3.0
    rough_season: float = -1.0
    smooth_season: float = 0.5
    shock: float = -1.0
    ar_fading: float = -1.5
    season_fading: float = -5.5
    slope_fading: float = float(logit(USUAL_SLOPE_FADING))

    @property
    def parameters(self) -> Floats:
        return np.array(astuple(self))

    def for_calendar(self, calendar: Calendar) -> "Dynamics":
        """Adapt a prior mean from months to shorter periods.

        Those are noisier, so the lasting components are smaller beside the noise, and a short run
        is over sooner.
        """
        shift = 0.5 * np.log(calendar.per_month)
        lasting = ("constant", "level", "trend", "rough_season", "smooth_season")
        smaller = {name: getattr(self, name) - shift for name in lasting}
        return replace(self, **smaller, ar_fading=self.ar_fading + 2 * shift)

    def varied(self, variant: Variant) -> "Dynamics":
        return replace(
            self,
            level=self.level + variant.drift,
            trend=self.trend + variant.drift,
            rough_season=self.rough_season + variant.season,
            smooth_season=self.smooth_season + variant.season,
        )

    def covariance(self) -> Floats:
        """Return the stationary (states, states) covariance."""
        return _covariances(self.parameters[None])[0]

    def decay(self, periods: int, calendar: Calendar) -> Floats:
        """Return (periods + 1, states): what is left of each state after 0 to `periods` periods."""
        return _decays(self.parameters[None], periods, calendar)[0]


def innovations(series: Series, dynamics: Dynamics) -> tuple[Floats, Floats]:
    """Return each point's one-step error under `dynamics`, and its variance."""
    decay = dynamics.decay(len(series.span), series.span.calendar)
    filter_input = series.filter_input(np.exp(dynamics.shock))
    return kalman.innovations(filter_input, decay, dynamics.covariance())


def fit_dynamics(
    series: Series,
    importance: Floats,
    prior_mean: Dynamics,
    settings: LikelihoodSettings,
    seed: int,
) -> Dynamics:
    """Find the most probable `Dynamics` of all `series`, under a normal prior.

    Each series counts by its `importance`. Its variances are known only up to a factor, which is
    integrated out as in `kalman.smooth`. With n its points, s the pooled scale and k that scale's
    weight in points:

        deviance = sum(log F) + n log s + (n + k) * log(1 + sum(v**2 / F) / (k s))
    """
    calendar = series.span.calendar
    sample, weight = _sample(series, importance, settings, seed)
    filter_input = sample.filter_input(0.0)
    n = sample.lengths
    k = settings.scale_prior_points
    start = _for_noise(prior_mean.for_calendar(calendar), sample, weight, settings).parameters
    prior_sd = np.array(
        [settings.variance_sd] * (_COMPONENTS + 1)
        + [settings.ar_sd, settings.season_sd, settings.slope_sd]
    )

    def minus_log_posterior(candidates: Floats) -> Floats:
        """Take (candidates, parameters), since the filter runs several at once."""
        squares, logs = kalman.deviance_terms(
            filter_input,
            np.exp(candidates[:, _SHOCK]),
            _decays(candidates, len(sample.span), calendar),
            _covariances(candidates),
        )
        squares = squares + 1e-12
        per_point = (weight / (weight @ n))[:, None]
        scale = squares @ per_point
        for _ in range(_SCALE_ROUNDS):
            scale = (squares * (n + k) / (squares / scale + k)) @ per_point
        deviance = logs + n * np.log(scale) + (n + k) * np.log1p(squares / scale / k)
        penalty = np.sum(((candidates - start) / prior_sd) ** 2, axis=1)
        return (deviance @ weight + penalty) / 2

    def value_and_gradient(parameters: Floats) -> tuple[float, Floats]:
        # The first row has no step, and each of the others has one in a single parameter.
        steps = _STEP * np.eye(len(parameters) + 1, len(parameters), -1)
        values = minus_log_posterior(parameters + steps)
        return values[0], (values[1:] - values[0]) / _STEP

    lowest = start - settings.search_range
    lowest[_SLOPE_FADING] = logit(1 - SLOWEST_SLOPE_DECAY)
    result = minimize(
        value_and_gradient,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([lowest, start + settings.search_range]),
        options={"maxiter": settings.iterations, "ftol": settings.tolerance},
    )
    return Dynamics(*result.x.tolist())


def _for_noise(
    prior: Dynamics, sample: Series, weight: Floats, settings: LikelihoodSettings
) -> Dynamics:
    """Raise the prior variances of the constant, trend and season, for series with little noise.

    They are relative to the noise. But a chain's total grows and swings about as much as one
    item's sales do, with a tenth of the noise. And where series differ in size by far more than
    their noise, too small a constant would have them all drift toward one size.
    """
    steps = np.abs(np.diff(sample.value, prepend=0))
    steps[sample.starts[:-1]] = 0
    mean_step = weight @ sample.totals(steps) / max(weight @ (sample.lengths - 1), 1e-9)
    # For normal noise, the mean step is its standard deviation times 2 / sqrt(pi).
    noise = max(np.sqrt(np.pi) / 2 * mean_step, settings.least_noise)
    slope_variance = (settings.yearly_growth / YEAR) ** 2
    trend_variance = slope_variance / ((1 - LEVEL_DECAY) * USUAL_SLOPE_FADING)
    size_variance = np.average(sample.means(sample.value) ** 2, weights=weight) + 1e-9
    excess = max(np.log(size_variance / noise**2) - prior.constant, 0)
    return replace(
        prior,
        constant=prior.constant + settings.size_share * excess,
        trend=max(prior.trend, np.log(trend_variance / noise**2)),
        smooth_season=max(prior.smooth_season, 2 * np.log(settings.season_swing / noise)),
    )


def _sample(
    series: Series, importance: Floats, settings: LikelihoodSettings, seed: int
) -> tuple[Series, Floats]:
    """Draw series in proportion to their `importance`. Return them, and a weight for each."""
    wanted = settings.sample_points * series.span.calendar.per_month**settings.sample_growth
    chance = np.minimum(importance * wanted / (importance @ series.lengths), 1)
    chosen = np.random.default_rng(seed).random(len(chance)) < chance
    chosen[np.argmax(chance)] = True
    points = series.repeat(chosen)
    starts = np.append(0, series.lengths[chosen].cumsum())
    sample = Series(
        starts, series.period[points], series.value[points], series.noise[points], series.span
    )
    weight = importance[chosen] / chance[chosen]
    # So that the weights add up to the effective sample size, and the prior has its true say.
    weight *= weight.sum() / (weight @ weight)
    return sample, weight


def _unit_covariances() -> Floats:
    """Return (states, states, components): the states' covariance per unit of each variance.

    The trend's is left out, since it depends on how its slope fades.
    """
    constant, level, ar, _, rough_season, smooth_season = range(_COMPONENTS)
    covariances = np.zeros((STATES, STATES, _COMPONENTS))
    covariances[CONSTANT, CONSTANT, constant] = 1
    covariances[LEVEL, LEVEL, level] = 1
    covariances[AR, AR, ar] = 1

    months = covariances[FIRST_SEASON:, FIRST_SEASON:]
    angle = 2 * np.pi / YEAR * (np.arange(YEAR)[:, None] - np.arange(YEAR))
    months[..., rough_season] = np.eye(YEAR) - 1 / YEAR
    months[..., smooth_season] = YEARLY_WAVE * np.cos(angle) + HALF_YEARLY_WAVE * np.cos(2 * angle)
    return covariances


_UNIT_COVARIANCES = _unit_covariances().reshape(-1, _COMPONENTS)


def _covariances(candidates: Floats) -> Floats:
    """Turn (candidates, parameters) into (candidates, states, states) stationary covariances."""
    variances = np.exp(candidates[:, :_COMPONENTS])
    covariances = (variances @ _UNIT_COVARIANCES.T).reshape(-1, STATES, STATES)

    # Two states that get opposite disturbances, and decay at different rates, add up to a damped
    # trend. Written so, it keeps the transition matrix diagonal.
    slope_decay = expit(-candidates[:, _SLOPE_FADING])
    rates = np.column_stack([np.full(len(candidates), LEVEL_DECAY), slope_decay])
    pair = np.array([[1, -1], [-1, 1]]) / (1 - rates[:, :, None] * rates[:, None])
    # A slope that lasts longer moves the level further.
    trend_variance = variances[:, _TREND] * USUAL_SLOPE_FADING / (1 - slope_decay)
    pair *= (trend_variance / pair.sum(axis=(1, 2)))[:, None, None]
    covariances[:, [[LEVEL], [TREND]], [LEVEL, TREND]] += pair
    return covariances


def _decays(candidates: Floats, periods: int, calendar: Calendar) -> Floats:
    """Turn (candidates, parameters) into (candidates, periods + 1, states) powers of the decay."""
    monthly = np.ones((len(candidates), FIRST_SEASON + 1))
    monthly[:, LEVEL] = LEVEL_DECAY
    fadings = candidates[:, [_AR_FADING, _SEASON_FADING, _SLOPE_FADING]]
    monthly[:, [AR, FIRST_SEASON, TREND]] = 1 / (1 + np.exp(fadings))
    months = np.arange(periods + 1) / calendar.per_month
    powers = monthly[:, None] ** months[:, None]
    # All seasons decay as the first does.
    return powers.take(np.minimum(np.arange(STATES), FIRST_SEASON), axis=2)
