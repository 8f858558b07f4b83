"""How forecast errors correlate: between the rows of a period, and between an item's periods.

**Between rows** this is a variance-components model. Rows i and j have errors e, and claimed
standard deviations s. Let a[k](i, j) be 1 if they have k in common, and else 0, where k is the
period itself, a category, a market, a store, a product or an item. Cold starts of one store or
product have one more thing in common, since they all rest on one guess. Then

    E[e[i] e[j]] = s[i] s[j] r[i, j],   r[i, j] = sum over k of c[k] a[k](i, j).

The components c are fitted to all pairs of validation errors by least squares, shrunk toward a
prior and kept from being negative. No pair is ever formed, since over any group of rows

    sum over i != j of x[i] x[j] = sum(x)^2 - sum(x^2).

**Between periods**, any two of an item's errors have one correlation rho. It is higher for an item
that sells more, whose errors are less noise and more a wrong level. So it is estimated in bands
of the standard deviation. Poisson noise never lasts, so a count's rho is at most the share of its
variance that such noise does not explain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from dtrs_model.common.arrays import Bools, Floats, Ints, sum_by
from dtrs_model.panel.calendar import MONTHS, Calendar
from dtrs_model.panel.grouping import Grouping
from dtrs_model.panel.layout import SERIES, STANDARD_MODES
from dtrs_model.storage.schema import stored

COLD = "cold"
SUBGROUPS = {mode: STANDARD_MODES[mode] for mode in SERIES}
Names = tuple[str, ...]

# All constants here were set by judgement. `python -m benchmarks.decisions totals` and
# `python -m benchmarks.orders` measure the coverage and the service that result.

# What rows can have in common, and its component where validation had no such pairs. The narrower
# the group, the more its rows share. Model files hold sums in this order.
PRIOR_COMPONENTS = {
    (): 0.02,
    ("category",): 0.03,
    ("market",): 0.02,
    ("store",): 0.05,
    ("product",): 0.15,
    ("store", "product"): 0.1,
    ("store", COLD): 0.3,
    ("product", COLD): 0.3,
}
# The prior weighs as much as this many pairs of typical rows, so a few dozen rows outweigh it.
PRIOR_PAIRS = 20

# An item's errors are compared over the first so many months ahead, since orders cover about that.
# For weeks and days it is a shorter time: see `Calendar.graded`.
SERIAL_MONTHS = 3
# The edges of the bands, in units: 1, 4, 16 and so on to 1,024.
STD_BANDS = 2.0 ** np.arange(0, 12, 2)
# A band is shrunk toward all bands by the weight of this many items, since bands differ little.
PRIOR_ITEMS_OF_BAND = 50
# All bands are shrunk toward the prior by far fewer. An excess of 0.04 would already double the
# variance of a sum of 28 days.
PRIOR_ITEMS = 5
PRIOR_SERIAL_CORRELATION = 0.3
# The bounds of a count with a lower mean are too coarse to tell its variance from a Poisson's.
LEAST_MEAN_COUNT = 2
# So that no one item decides, standardised errors are clipped to this size. Their divisor gains
# this share of the median standard deviation, since a slow seller's may be 0.
LARGEST_STANDARDISED_ERROR = 4
STD_FLOOR_SHARE = 0.1


class RowGroups:
    """Rows to be summed, by their `codes`: `period`, `store`, `product`, and their labels."""

    def __init__(self, codes: dict[str, Ints], cold: Bools) -> None:
        self.codes = codes
        self.cold = cold
        self._cells: dict[frozenset[str], tuple[Ints, Ints]] = {}

    def cells(self, names: Names) -> tuple[Ints, Ints]:
        """Group by period and `names`. Return each row's cell, and a row of each cell."""
        key = self._needed(names)
        if key not in self._cells:
            cells, cell = Grouping.of(self.codes, ["period", *sorted(key)])
            cell = cell.astype(np.intp)
            row_of_cell = np.empty(len(cells), np.intp)
            row_of_cell[cell] = np.arange(len(cell))
            self._cells[key] = cell, row_of_cell
        return self._cells[key]

    def pair_sums(self, values: Floats) -> Callable[[Names, Names], Floats]:
        """Return a function of `common` and `by`, which gives a sum for each of `cells(by)`.

        It sums values[i] * values[j] over the cell's rows i != j that have `common` in common.
        """

        @cache
        def within_cells(names: frozenset[str], only_cold: bool) -> Floats:
            cell, _ = self.cells(tuple(names))
            x = values * self.cold if only_cold else values
            return sum_by(cell, x) ** 2 - sum_by(cell, x**2)

        def sums(common: Names, by: Names) -> Floats:
            coarse_cell, _ = self.cells(by)
            _, row_of_fine_cell = self.cells(common + by)
            fine_sums = within_cells(self._needed(common + by), COLD in common)
            return sum_by(coarse_cell[row_of_fine_cell], fine_sums)

        return sums

    def _needed(self, names: Names) -> frozenset[str]:
        """Leave out the names without codes, and the labels that follow from a member."""
        implied = {SUBGROUPS.get(name) for name in names}
        return frozenset(name for name in names if name in self.codes and name not in implied)


@stored("error_correlation", "products", "overlaps", "over_time")
@dataclass(frozen=True)
class ErrorCorrelation:
    """The sums from which the correlations follow. Those of separate forecasts add up.

    The first two are the normal equations of the components: overlaps @ c = products.

    Attributes:
        products: (components,) the sum of e[i] e[j] over the pairs that have each in common.
        overlaps: (components, components) the sum of s[i] s[j] over the pairs that have both.
        over_time: (3, bands) sums over items, of standardised errors: the mean product of two
            periods', the mean square, and 1. The oldest files lack it.
    """

    products: Floats
    overlaps: Floats
    over_time: Floats | None = None

    @classmethod
    def of(
        cls, groups: RowGroups, errors: Floats, stds: Floats, calendar: Calendar = MONTHS
    ) -> Self:
        """Learn from out-of-sample `errors`, and the standard deviations claimed for them."""
        # In units of the typical row, so that `PRIOR_PAIRS` means the same in any panel.
        scale = np.sqrt(np.mean(stds**2)) or np.inf
        error_pairs = groups.pair_sums(errors / scale)
        std_pairs = groups.pair_sums(stds / scale)

        @cache
        def overlap(common: frozenset[str]) -> float:
            return std_pairs(tuple(sorted(common)), ()).sum()

        products = [error_pairs(common, ()).sum() for common in PRIOR_COMPONENTS]
        overlaps = [[overlap(frozenset(a + b)) for a in PRIOR_COMPONENTS] for b in PRIOR_COMPONENTS]
        over_time = _serial_sums(groups, errors, stds, calendar)
        return cls(np.array(products), np.array(overlaps), over_time)

    @classmethod
    def pooled(cls, parts: list["ErrorCorrelation | None"]) -> Self:
        """Add up the evidence of `parts`. With none, the priors are all that is left."""
        count = len(PRIOR_COMPONENTS)
        present = [part for part in parts if part]
        over_time = [part.over_time for part in present if part.over_time is not None]
        return cls(
            sum((part.products for part in present), np.zeros(count)),
            sum((part.overlaps for part in present), np.zeros((count, count))),
            sum(over_time, np.zeros((3, len(STD_BANDS) + 1))),
        )

    def components(self) -> dict[Names, float]:
        """Return the c >= 0 that best solves (overlaps + w I) c = products + w prior.

        With L L' the matrix on the left and b the right side, that is the non-negative least
        squares solution of L' c = L^-1 b.
        """
        prior = np.array(list(PRIOR_COMPONENTS.values()))
        # The second term keeps the matrix positive definite despite rounding, in a large panel.
        weight = PRIOR_PAIRS + 1e-12 * self.overlaps.max()
        cholesky = np.linalg.cholesky(self.overlaps + weight * np.eye(len(prior)))
        target = solve_triangular(cholesky, self.products + weight * prior, lower=True)
        solution, _ = nnls(cholesky.T, target)
        return dict(zip(PRIOR_COMPONENTS, solution.tolist(), strict=True))

    def serial_correlation(self, means: Floats, stds: Floats, are_counts: Bools) -> Floats:
        """Return rho for items whose forecasts have these means and standard deviations.

        A band's estimate is mean(z[t] z[u]) / mean(z[t]^2), for standardised errors z and t != u.
        """
        # A count that varies less than a Poisson's is of another kind, and is not held down either.
        not_poisson = np.minimum(np.abs(1 - means / (stds**2 + 1e-30)), 1)
        prior = PRIOR_SERIAL_CORRELATION * np.where(are_counts, not_poisson, 1)
        most = np.where(are_counts & (means >= LEAST_MEAN_COUNT), not_poisson, 1)
        if self.over_time is None:
            return prior

        def shrunk(sums: Floats, prior: Floats, prior_items: float) -> Floats:
            products, squares, items = sums
            evidence = items * products / (squares + 1e-30)
            return (evidence + prior_items * prior) / (items + prior_items)

        overall = shrunk(self.over_time.sum(axis=1), prior, PRIOR_ITEMS)
        band = np.digitize(stds, STD_BANDS)
        return np.clip(shrunk(self.over_time[:, band], overall, PRIOR_ITEMS_OF_BAND), 0, most)


def _serial_sums(groups: RowGroups, errors: Floats, stds: Floats, calendar: Calendar) -> Floats:
    """Return `ErrorCorrelation.over_time`, from the items that have errors in several periods."""
    cell, row_of_cell = groups.cells(SERIES)
    std = np.sqrt(sum_by(cell, stds**2))
    z = sum_by(cell, errors) / (std + STD_FLOOR_SHARE * np.median(std) + 1e-30)
    z = np.clip(z, -LARGEST_STANDARDISED_ERROR, LARGEST_STANDARDISED_ERROR)
    period = groups.codes["period"]
    is_near = (period - period.min())[row_of_cell] < calendar.graded([SERIAL_MONTHS])[0]
    _, item = Grouping.of({mode: groups.codes[mode][row_of_cell] for mode in SERIES}, SERIES)

    def by_item(values: Floats | float) -> Floats:
        return sum_by(item, is_near * values)

    has_pairs = by_item(1.0) > 1
    periods = np.maximum(by_item(1.0), 2)
    mean_product = (by_item(z) ** 2 - by_item(z**2)) / periods / (periods - 1)
    mean_square = by_item(z**2) / periods
    band = np.digitize(by_item(std) / periods, STD_BANDS)
    terms = (mean_product, mean_square, 1.0)
    return np.array([sum_by(band, has_pairs * term, len(STD_BANDS) + 1) for term in terms])
