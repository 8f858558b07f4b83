"""How the errors of different rows in one period go together.

Two rows' errors correlate by the sum of the shares of everything that they have in common: the
period itself, a category, a market, a store, a product, or a store's product. Cold starts of one
store or product have a further share, since they all rest on one guess.

One series' errors in different periods go together too, the more so the more it sells.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from dtrs_model.common.arrays import Bools, Floats, Ints, sum_by
from dtrs_model.panel.calendar import MONTHS, Calendar
from dtrs_model.panel.grouping import Grouping
from dtrs_model.panel.layout import SERIES, STANDARD_MODES
from dtrs_model.storage.schema import stored

COLD = "cold"
# What rows can have in common, and its share where validation had no such pairs of rows.
PRIOR_SHARES = {
    (): 0.02,
    ("category",): 0.03,
    ("market",): 0.02,
    ("store",): 0.05,
    ("product",): 0.15,
    ("store", "product"): 0.1,
    ("store", COLD): 0.3,
    ("product", COLD): 0.3,
}
PRIOR_PAIRS = 20
# Errors of one series are compared over this many months: fewer for weeks and days.
LASTING_MONTHS = 3
# They are sorted by their standard deviations, and each band borrows series from all of them.
SPREAD_BANDS, PRIOR_SERIES, PRIOR_LASTING = 2.0 ** np.arange(0, 12, 2), 50, 0.3
# However many series there are, they show only a few stretches of time. The prior keeps this share.
DOUBT = 0.2
SUBGROUPS = {mode: STANDARD_MODES[mode] for mode in SERIES}
Names = tuple[str, ...]


class RowGroups:
    """Rows to be summed, by their `codes`: `period`, `store`, `product`, and their labels."""

    def __init__(self, codes: dict[str, Ints], cold: Bools) -> None:
        self.codes, self.cold = codes, cold
        self._cells: dict[frozenset[str], tuple[Ints, Ints]] = {}

    def cells(self, names: Names) -> tuple[Ints, Ints]:
        """Group by period and `names`. Return each row's cell, and a row of each cell."""
        if (key := self._needed(names)) not in self._cells:
            grouping, cell = Grouping.of(self.codes, ["period", *sorted(key)])
            cell, member = cell.astype(np.intp), np.empty(len(grouping), np.intp)
            member[cell] = np.arange(len(cell))
            self._cells[key] = cell, member
        return self._cells[key]

    def pair_sums(self, values: Floats) -> Callable[[Names, Names], Floats]:
        """Return f(common, by): by cell, the sum of `values`' products over pairs with `common`."""

        @cache
        def within(names: frozenset[str], cold: bool) -> Floats:
            cell, own = self.cells(tuple(names))[0], values * self.cold if cold else values
            return sum_by(cell, own) ** 2 - sum_by(cell, own**2)

        def sums(common: Names, by: Names) -> Floats:
            member, total = self.cells(common + by)[1], self.cells(by)[0]
            return sum_by(total[member], within(self._needed(common + by), COLD in common))

        return sums

    def _needed(self, names: Names) -> frozenset[str]:
        """Leave out the labels that follow from a member."""
        return frozenset({*names} - {SUBGROUPS.get(name) for name in names} & set(self.codes))


@stored("error_correlation", "products", "overlaps", "over_time")
@dataclass(frozen=True)
class ErrorCorrelation:
    """The normal equations of the shares. Those of separate forecasts add up.

    Attributes:
        products: (shares,) the sum of e e' over the pairs of rows that have each thing in common.
        overlaps: (shares, shares) the sum of s s' over those with both, for standard deviations s.
        over_time: (3, bands) sums over series of standardised errors: the mean product of two
            periods', the mean square, and 1.
    """

    products: Floats
    overlaps: Floats
    over_time: Floats | None = None

    @classmethod
    def of(
        cls, groups: RowGroups, errors: Floats, spreads: Floats, calendar: Calendar = MONTHS
    ) -> "ErrorCorrelation":
        """Learn from out-of-sample `errors`, and the standard deviations claimed for them."""
        over_time = _over_time(groups, errors, spreads, calendar)
        unit = np.sqrt(np.mean(spreads**2)) or np.inf
        errors, spreads = errors / unit, spreads / unit
        unions = [[tuple(sorted({*a, *b})) for a in PRIOR_SHARES] for b in PRIOR_SHARES]
        distinct = {union for row in unions for union in row}
        of_spreads, of_errors = map(groups.pair_sums, (spreads, errors))
        sums = {union: of_spreads(union, ()).sum() for union in distinct}
        products = [of_errors(common, ()).sum() for common in PRIOR_SHARES]
        overlaps = np.array([[sums[union] for union in row] for row in unions])
        return cls(np.array(products), overlaps, over_time)

    @classmethod
    def pooled(cls, parts: list["ErrorCorrelation | None"]) -> "ErrorCorrelation":
        count, known = len(PRIOR_SHARES), [part for part in parts if part]
        over_time = [part.over_time for part in known if part.over_time is not None]
        return cls(
            sum((part.products for part in known), np.zeros(count)),
            sum((part.overlaps for part in known), np.zeros((count, count))),
            sum(over_time, np.zeros((3, len(SPREAD_BANDS) + 1))),
        )

    def serial_correlation(self, spreads: Floats) -> Floats:
        """Return how a series' errors correlate between periods, by their standard deviation."""
        if self.over_time is None:
            return np.full(len(spreads), PRIOR_LASTING)
        products, squares, series = self.over_time

        def shrunken(a: Floats, b: Floats, count: Floats, prior: Floats | float) -> Floats:
            return (count * a / (b + 1e-30) + PRIOR_SERIES * prior) / (count + PRIOR_SERIES)

        overall = shrunken(products.sum(), squares.sum(), series.sum(), PRIOR_LASTING)
        by_band = np.clip(shrunken(products, squares, series, overall), 0, 1)
        return (by_band + DOUBT * (PRIOR_LASTING - by_band))[np.digitize(spreads, SPREAD_BANDS)]

    def shares(self) -> dict[tuple[str, ...], float]:
        """Return the least-squares shares, none of them negative."""
        prior = np.array(list(PRIOR_SHARES.values()))
        weight = PRIOR_PAIRS + 1e-12 * self.overlaps.max()
        root = np.linalg.cholesky(self.overlaps + weight * np.eye(len(prior)))
        target = solve_triangular(root, self.products + weight * prior, lower=True)
        return dict(zip(PRIOR_SHARES, nnls(root.T, target)[0].tolist(), strict=True))


def _over_time(groups: RowGroups, errors: Floats, spreads: Floats, calendar: Calendar) -> Floats:
    (cell, member), period = groups.cells(SERIES), groups.codes["period"]
    spread = np.sqrt(sum_by(cell, spreads**2))
    # No one outlier decides.
    score = np.clip(sum_by(cell, errors) / (spread + 0.1 * np.median(spread) + 1e-30), -4, 4)
    near = (period - period.min())[member] < calendar.graded([LASTING_MONTHS])[0]
    series = Grouping.of({mode: groups.codes[mode][member] for mode in SERIES}, SERIES)[1]
    count, total, squares, size = (sum_by(series, near * v) for v in (1.0, score, score**2, spread))
    several, count = count > 1, np.maximum(count, 2)
    band = np.digitize(size / count, SPREAD_BANDS)
    sums = ((total**2 - squares) / count / (count - 1), squares / count, 1.0)
    return np.array([sum_by(band, several * each, len(SPREAD_BANDS) + 1) for each in sums])
