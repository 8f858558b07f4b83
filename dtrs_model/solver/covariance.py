"""The working covariance of a cell's errors: its estimate, and its inverse in a usable form."""

from dataclasses import astuple, dataclass
from typing import Literal, get_args

import numpy as np

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.storage.schema import stored

Correlation = Literal["independence", "exchangeable", "ar1"]
CORRELATIONS: tuple[Correlation, ...] = get_args(Correlation)

# Nearer to 1 the covariance is almost singular, and the fit all but ignores a cell's level.
MAX_RHO = 0.98


@stored("working_covariance", "correlation", "variance", "rho")
@dataclass(frozen=True)
class WorkingCovariance:
    """Sigma = variance * R, where two rows of a cell correlate by 0, rho or rho**gap."""

    correlation: Correlation = "independence"
    variance: float = 1.0
    rho: float = 0.0


@dataclass(frozen=True)
class Slots:
    """The form in which every working covariance has the same simple inverse.

    With e the residuals of a cell's decorrelated rows, its loss is

        precision * (sum(weight * e**2) - pooling * sum(weight * e)**2).

    AR-1 rows are innovations, a row less rho**gap times the one before it. A function of time is
    transformed alike, so its value depends only on the pair of periods, which is called a slot.
    Without AR-1, a slot is a period. Exchangeable errors need only the pooling term.

    Attributes:
        period, earlier: (slots,) the slot's period and the one before it. A cell's first row is
            paired with itself.
        scale, carry: (slots,) a slot's value is scale * (f(period) - carry * f(earlier)).
        shared: The exchangeable correlation, or 0.
    """

    period: Ints
    earlier: Ints
    scale: Floats
    carry: Floats
    shared: float
    precision: float

    @classmethod
    def of(cls, period: Ints, earlier: Ints, ticks: Ints, errors: WorkingCovariance) -> "Slots":
        carry = np.where(period == earlier, 0.0, errors.rho ** (ticks[period] - ticks[earlier]))
        shared = errors.rho if errors.correlation == "exchangeable" else 0.0
        precision = 1 / errors.variance / (1 - shared)
        return cls(period, earlier, 1 / np.sqrt(1 - carry**2), carry, shared, precision)

    def transform(self, basis: Floats) -> Floats:
        """Turn (periods, size) functions of time into (slots, size)."""
        innovations = basis[self.period] - self.carry[:, None] * basis[self.earlier]
        return self.scale[:, None] * innovations


@dataclass(frozen=True)
class ErrorSums:
    """The sums that moment estimates need. Those of separate cells add up.

    Attributes:
        rows, squares: The count and the sum of squared errors.
        pairs, products: The count and the sum of products, over pairs of rows in a cell.
        lags: (2, gaps) the same two, over successive rows, by their gap.
    """

    rows: int
    squares: float
    pairs: int
    products: float
    lags: Floats

    @classmethod
    def of(cls, starts: Ints, ticks: Ints, errors: Floats, span: int) -> "ErrorSums":
        """Sum (rows,) `errors` that stand at (rows,) `ticks`, all below `span`."""
        sizes, squares = np.diff(starts).astype(np.int64), float(errors @ errors)
        products = float(np.sum(np.add.reduceat(errors, starts[:-1]) ** 2)) - squares
        gaps = np.diff(ticks)
        gaps[starts[1:-1] - 1] = 0
        lagged = errors[1:] * errors[:-1]
        lags = np.array([np.bincount(gaps, w, span) for w in (None, lagged)], dtype=float)
        lags[:, 0] = 0
        return cls(len(errors), squares, int(sizes @ (sizes - 1)), products, lags)

    def __add__(self, other: "ErrorSums") -> "ErrorSums":
        return ErrorSums(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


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


def estimate_covariance(
    sums: ErrorSums, correlation: Correlation, least_variance: float
) -> WorkingCovariance:
    """Estimate the variance and rho by moments (Liang and Zeger, 1986)."""
    variance = max(sums.squares / sums.rows, least_variance)
    if correlation == "independence" or not sums.pairs:
        return WorkingCovariance(correlation, variance)
    if correlation == "exchangeable":
        rho = float(np.clip(sums.products / sums.pairs / variance, 0, MAX_RHO))
    else:
        rho = _match_lag_moments(sums.lags[0], sums.lags[1] / variance)
    return WorkingCovariance(correlation, variance, rho)


def _match_lag_moments(counts: Floats, sums: Floats) -> float:
    """Return the rho whose powers rho**gap are closest to the products of successive errors."""
    lags = np.flatnonzero(counts)
    # Descending, so that when all gaps are even the positive root wins the tie.
    grid = np.arange(round(MAX_RHO * 1000), -round(MAX_RHO * 1000) - 1, -1) / 1000
    powers = grid[:, None] ** lags
    return float(grid[np.argmin(powers**2 @ counts[lags] - 2 * powers @ sums[lags])])
