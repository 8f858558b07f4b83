"""The working covariance Sigma of a cell's errors (section 3.1): its estimate and its inverse."""

from dataclasses import astuple, dataclass
from typing import Literal, get_args

import numpy as np

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.storage.schema import stored

Correlation = Literal["independence", "exchangeable", "ar1"]
CORRELATIONS: tuple[Correlation, ...] = get_args(Correlation)

# Nearer to 1 the covariance is almost singular, and the fit all but ignores a cell's level.
MAX_RHO = 0.98
# The rho of AR-1 is searched on a grid with this many points to the unit: three decimals.
RHO_GRID = 1000
# Times lie on a grid if each gap is within this share of a whole number of steps. It is just enough
# for calendar months, since February is 3 / 31 shorter than the usual month.
GRID_TOLERANCE = 0.11


@stored("working_covariance", "correlation", "variance", "rho")
@dataclass(frozen=True)
class WorkingCovariance:
    """The covariance of a cell's errors over time: Sigma = variance * R.

    Attributes:
        correlation: The form of R. Two rows of a cell correlate by 0 under `independence`, by rho
            under `exchangeable`, and by rho^gap under `ar1`.
        variance: The marginal variance of an error.
        rho: The parameter of R.
    """

    correlation: Correlation = "independence"
    variance: float = 1.0
    rho: float = 0.0


@dataclass(frozen=True)
class Whitening:
    """inv(Sigma) in a form that needs no matrix for any cell.

    AR-1 errors become independent under the Prais-Winsten transform. With phi = rho^gap,

        e*(t) = (e(t) - phi e(t - gap)) / sqrt(1 - phi^2)

    and phi = 0 in a cell's first row. Targets and trends are transformed alike. A transformed trend
    depends only on the period and the cell's previous period, so it is computed once for each such
    pair, called a *slot*. Without AR-1, phi is 0 throughout and a slot is just a period.

    With row weights w, a cell's loss is then

        e' inv(Sigma) e = precision * (sum(w e*^2) - c sum(w e*)^2)

    where c is 0 unless the errors are exchangeable (see exchangeable.py).

    Attributes:
        period: (slots,) the slot's period.
        previous: (slots,) the previous period, or the same one for a cell's first row.
        phi: (slots,) the correlation between the two.
        scale: (slots,) 1 / sqrt(1 - phi^2).
        exchangeable_rho: rho if the errors are exchangeable, and else 0.
        precision: 1 / (variance * (1 - exchangeable_rho)).
    """

    period: Ints
    previous: Ints
    phi: Floats
    scale: Floats
    exchangeable_rho: float
    precision: float

    @classmethod
    def of(
        cls, period: Ints, previous: Ints, ticks: Ints, covariance: WorkingCovariance
    ) -> "Whitening":
        """Build it for some slots. `ticks` is (periods,), from `clock_ticks`."""
        gap = ticks[period] - ticks[previous]
        phi = np.where(period == previous, 0.0, covariance.rho**gap)
        exchangeable_rho = covariance.rho if covariance.correlation == "exchangeable" else 0.0
        precision = 1 / covariance.variance / (1 - exchangeable_rho)
        return cls(period, previous, phi, 1 / np.sqrt(1 - phi**2), exchangeable_rho, precision)

    def transform(self, basis: Floats) -> Floats:
        """Whiten (periods, size) functions of time, giving (slots, size)."""
        innovations = basis[self.period] - self.phi[:, None] * basis[self.previous]
        return self.scale[:, None] * innovations


@dataclass(frozen=True)
class ResidualSums:
    """The sums that the moment estimates of Sigma need. Those of separate cells add up.

    Attributes:
        rows: The number of residuals e.
        squares: The sum of e^2.
        pairs: The number of ordered pairs of rows (s, t), s != t, within cells.
        products: The sum of e(s) e(t) over those.
        lag_counts: (gaps,) the number of successive rows of a cell, by their gap.
        lag_products: (gaps,) the sum of e(t) e(t - gap) over those.
    """

    rows: int
    squares: float
    pairs: int
    products: float
    lag_counts: Floats
    lag_products: Floats

    @classmethod
    def of(cls, starts: Ints, ticks: Ints, residuals: Floats, span: int) -> "ResidualSums":
        """Sum (rows,) `residuals` at (rows,) `ticks` below `span`, in cells with `starts`."""
        lengths = np.diff(starts).astype(np.int64)
        squares = float(residuals @ residuals)
        cell_sums = np.add.reduceat(residuals, starts[:-1])
        products = float(np.sum(cell_sums**2)) - squares

        # Successive rows of different cells are counted under gap 0, which is then cleared.
        gaps = np.diff(ticks)
        gaps[starts[1:-1] - 1] = 0
        lag_counts = np.bincount(gaps, minlength=span).astype(float)
        lag_products = np.bincount(gaps, residuals[1:] * residuals[:-1], span).astype(float)
        lag_counts[0] = lag_products[0] = 0

        pairs = int(lengths @ (lengths - 1))
        return cls(len(residuals), squares, pairs, products, lag_counts, lag_products)

    def __add__(self, other: "ResidualSums") -> "ResidualSums":
        return ResidualSums(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


def clock_ticks(times: Floats) -> Ints:
    """Number sorted, distinct (periods,) times, so that differences are the gaps of AR-1.

    Times on a grid count its steps, so a month that nobody observed still widens a gap. The step is
    the median gap. Times off any grid count one step each.
    """
    gaps = np.diff(times)
    steps = np.ones(len(gaps))
    if len(gaps):
        in_steps = gaps / np.quantile(gaps, 0.5, method="lower")
        if np.all(np.abs(in_steps - in_steps.round()) <= GRID_TOLERANCE * in_steps.round()):
            steps = in_steps.round()
    return np.concatenate([[0], steps.cumsum()]).astype(np.int64)


def estimate_covariance(
    sums: ResidualSums, correlation: Correlation, min_variance: float
) -> WorkingCovariance:
    """Estimate the variance and rho by the method of moments (Liang and Zeger, 1986).

    The variance is the mean of e^2. An exchangeable rho is the mean of e(s) e(t) / variance over
    pairs within a cell, held between 0 and `MAX_RHO`.
    """
    variance = max(sums.squares / sums.rows, min_variance)
    if correlation == "independence" or not sums.pairs:
        return WorkingCovariance(correlation, variance)
    if correlation == "exchangeable":
        rho = float(np.clip(sums.products / sums.pairs / variance, 0, MAX_RHO))
    else:
        rho = _ar1_rho(sums.lag_counts, sums.lag_products / variance)
    return WorkingCovariance(correlation, variance, rho)


def _ar1_rho(counts: Floats, products: Floats) -> float:
    """Fit rho^gap by least squares to the products of successive standardised residuals.

    Both arguments are (gaps,). The criterion is the sum over gaps of
    counts * rho^(2 gap) - 2 products * rho^gap.
    """
    gaps = np.flatnonzero(counts)
    end = round(MAX_RHO * RHO_GRID)
    # Descending, so that when all gaps are even the positive root wins the tie.
    grid = np.arange(end, -end - 1, -1) / RHO_GRID
    powers = grid[:, None] ** gaps
    return float(grid[np.argmin(powers**2 @ counts[gaps] - 2 * powers @ products[gaps])])
