"""The working covariance of a cell's errors: its estimate, and its inverse in a usable form."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from dtrs_model.arrays import Floats, Ints
from dtrs_model.solver.cells import Cells

Correlation = Literal["independence", "exchangeable", "ar1"]
CORRELATIONS: tuple[Correlation, ...] = get_args(Correlation)

# Nearer to 1 the covariance is almost singular, and the fit all but ignores a cell's level.
MAX_RHO = 0.98


@dataclass(frozen=True)
class WorkingCovariance:
    """Sigma = variance * R, where two rows of a cell correlate by 0, rho or rho**gap."""

    correlation: Correlation = "independence"
    variance: float = 1.0
    rho: float = 0.0


@dataclass(frozen=True)
class Decorrelated:
    """Rows in which every working covariance has the same simple inverse.

    With e the residuals of these rows, a cell's loss is

        precision * (sum(weight * e**2) - pooling * sum(weight * e)**2).

    AR-1 rows are innovations, a row less rho**gap times the one before it. A function of time is
    transformed alike, so its value depends only on the pair of periods, which is called a slot.
    Without AR-1, a slot is a period. Exchangeable errors need only the pooling term.

    Attributes:
        slot, target: (rows,)
        pooling: (cells,)
        period, earlier: (slots,) the slot's period and the period before it.
        scale, carry: (slots,) a slot's value is scale * (f(period) - carry * f(earlier)).
    """

    slot: Ints
    target: Floats
    pooling: Floats
    precision: float
    period: Ints
    earlier: Ints
    scale: Floats
    carry: Floats

    def transform(self, basis: Floats) -> Floats:
        """Turn (periods, size) functions of time into (slots, size)."""
        innovations = basis[self.period] - self.carry[:, None] * basis[self.earlier]
        return self.scale[:, None] * innovations


def clock_ticks(times: Floats) -> Ints:
    """Number sorted, distinct times so that differences are the gaps of AR-1.

    Times on a grid count its steps, so a month that nobody observed still widens a gap. The
    tolerance lets calendar months pass as a grid. Other times count one step each.
    """
    steps = np.ones(len(times) - 1)
    if len(steps):
        spacing = np.diff(times) / np.quantile(np.diff(times), 0.5, method="lower")
        if np.all(np.abs(spacing - spacing.round()) <= 0.11 * spacing.round()):
            steps = spacing.round()
    return np.concatenate([[0], steps.cumsum()]).astype(np.int64)


def decorrelate(cells: Cells, ticks: Ints, covariance: WorkingCovariance) -> Decorrelated:
    """Express `covariance` for `cells`, whose periods stand at `ticks`."""
    rho, count = covariance.rho, len(ticks)
    precision, pooling = 1 / covariance.variance, np.zeros(len(cells))
    if covariance.correlation == "exchangeable":
        precision /= 1 - rho
        pooling = rho / (1 - rho + rho * cells.totals(cells.weight))
    if covariance.correlation != "ar1":
        each = np.arange(count)
        plain = (each, each, np.ones(count), np.zeros(count))
        return Decorrelated(cells.period, cells.target, pooling, precision, *plain)

    # A cell's first row is paired with itself.
    before = np.where(cells.follows, np.roll(cells.period, 1), cells.period)
    pairs = cells.period.astype(np.int64) * count + before
    distinct = np.sort(np.unique_values(pairs))
    slot = np.searchsorted(distinct, pairs).astype(np.int32)
    period, earlier = np.divmod(distinct, count)
    carry = np.where(period == earlier, 0, rho ** (ticks[period] - ticks[earlier]))
    scale = 1 / np.sqrt(1 - carry**2)
    target = scale[slot] * (cells.target - carry[slot] * np.roll(cells.target, 1))
    return Decorrelated(slot, target, pooling, precision, period, earlier, scale, carry)


def estimate_covariance(
    cells: Cells, ticks: Ints, residuals: Floats, correlation: Correlation
) -> WorkingCovariance:
    """Estimate the variance and rho by the moments of (rows,) residuals (Liang and Zeger, 1986)."""
    errors = residuals * np.sqrt(cells.weight)
    variance = max(float(np.mean(errors**2)), least_variance(cells))
    if correlation == "independence" or len(cells) == len(errors):
        return WorkingCovariance(correlation, variance)
    errors /= np.sqrt(variance)
    if correlation == "exchangeable":
        sizes = np.diff(cells.starts)
        products = np.sum(cells.totals(errors) ** 2) - np.sum(errors**2)
        rho = np.clip(products / np.sum(sizes * (sizes - 1)), 0, MAX_RHO)
    else:
        follows = cells.follows[1:]
        gaps = np.diff(ticks[cells.period])[follows]
        rho = _match_lag_moments(gaps, (errors[1:] * errors[:-1])[follows])
    return WorkingCovariance(correlation, variance, float(rho))


def least_variance(cells: Cells) -> float:
    """A floor that keeps the precision finite when the model fits exactly."""
    return 1e-10 * float(np.mean(cells.target**2)) or 1.0


def _match_lag_moments(gaps: Ints, products: Floats) -> float:
    """Return the rho whose powers rho**gap are closest to the products of successive errors."""
    counts, sums = np.bincount(gaps), np.bincount(gaps, products)
    lags = np.flatnonzero(counts)
    # Descending, so that when all gaps are even the positive root wins the tie.
    grid = np.arange(round(MAX_RHO * 1000), -round(MAX_RHO * 1000) - 1, -1) / 1000
    powers = grid[:, None] ** lags
    return float(grid[np.argmin(powers**2 @ counts[lags] - 2 * powers @ sums[lags])])
