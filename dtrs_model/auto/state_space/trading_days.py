"""Trading days: a month with five Fridays sells differently from one with five Sundays."""

from dataclasses import replace
from itertools import product

import numpy as np

from dtrs_model.auto.settings.dynamics import TradingDaySettings
from dtrs_model.auto.state_space.dynamics import Dynamics, innovations
from dtrs_model.auto.state_space.series import Series
from dtrs_model.common.arrays import Floats

DAYS = 7
# Working days against the weekend, so that a whole week adds up to zero.
_WORKDAY_CONTRAST = np.array([1, 1, 1, 1, 1, -2.5, -2.5])


def fit_trading_days(
    series: Series,
    dynamics: Dynamics,
    importance: Floats,
    settings: TradingDaySettings,
    scale_prior_points: float,
) -> Floats:
    """Return the (series, 7) effects of an extra Monday to Sunday in a month.

    Each series is regressed on its months' extra days by generalised least squares: the filter
    whitens both sides, which leaves an ordinary regression. The effects have a normal prior. Of
    several, that with the highest marginal likelihood is used, which may be that there are none.
    """

    def whitened(values: Floats) -> Floats:
        as_series = replace(series, value=np.ascontiguousarray(values))
        errors, variances = innovations(as_series, dynamics)
        return errors / np.sqrt(variances)

    extra_days = series.span.calendar.extra_weekdays(series.span.numbers)[series.period]
    columns = [whitened(values) for values in (*extra_days.T, series.value)]
    table = np.column_stack(columns)
    products = np.stack([series.totals(table * column[:, None]) for column in columns], axis=1)
    xx = products[:, :DAYS, :DAYS]
    xy = products[:, :DAYS, DAYS:]
    yy = products[:, DAYS, DAYS] + 1e-12

    # Each series' variance borrows some points from the geometric mean of all.
    pooled = np.exp(np.average(np.log(yy / series.lengths), weights=importance))
    count = series.lengths + scale_prior_points
    yy = yy + scale_prior_points * pooled
    variance = (yy / count)[:, None, None]

    def regress(workday_sd: float, day_sd: float) -> tuple[float, Floats]:
        """Return twice the log marginal likelihood of one prior, and the effects under it."""
        prior = workday_sd**2 * np.outer(_WORKDAY_CONTRAST, _WORKDAY_CONTRAST)
        prior = prior + day_sd**2 * np.eye(DAYS)
        system = np.eye(DAYS) + prior @ xx / variance
        effects = np.linalg.solve(system, prior @ xy / variance)
        unexplained = 1 - np.sum(effects * xy, axis=(1, 2)) / yy
        deviance = np.linalg.slogdet(system)[1] + count * np.log(unexplained)
        return -importance @ deviance, effects[:, :, 0]

    fits = (regress(*sds) for sds in product(settings.workday_sds, settings.day_sds))
    _, effects = max(fits, key=lambda fit: fit[0])
    return effects
