"""How the errors of different rows in one period go together.

Two rows' errors correlate by the sum of the shares of everything that they have in common: the
period itself, a category, a market, a store, a product, or a store's product. Cold starts of one
store or product have a further share, since they all rest on one guess.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from dtrs_model.common.arrays import Bools, Floats, Ints, sum_by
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
SUBGROUPS = {mode: STANDARD_MODES[mode] for mode in SERIES}


class RowGroups:
    """Rows to be summed, by their `codes`: `period`, `store`, `product`, and their labels."""

    def __init__(self, codes: dict[str, Ints], cold: Bools) -> None:
        self.codes, self.cold = codes, cold
        self._cells: dict[frozenset[str], tuple[Ints, Ints]] = {}

    def cells(self, names: tuple[str, ...]) -> tuple[Ints, Ints]:
        """Group by period and `names`. Return each row's cell, and a row of each cell."""
        implied = {SUBGROUPS.get(name) for name in names}
        if (key := frozenset({*names} - implied & set(self.codes))) not in self._cells:
            grouping, cell = Grouping.of(self.codes, ["period", *sorted(key)])
            cell, member = cell.astype(np.intp), np.empty(len(grouping), np.intp)
            member[cell] = np.arange(len(cell))
            self._cells[key] = cell, member
        return self._cells[key]

    def pair_sums(self, values: Floats, common: tuple[str, ...], by: tuple[str, ...]) -> Floats:
        """Sum the products of two rows' `values`, in each cell of `by`, if they have `common`."""
        (cell, member), (total, _) = self.cells(common + by), self.cells(by)
        values = values * self.cold if COLD in common else values
        pairs = np.bincount(cell, values) ** 2 - np.bincount(cell, values**2)
        return sum_by(total[member], pairs)


@stored("error_correlation", "products", "overlaps")
@dataclass(frozen=True)
class ErrorCorrelation:
    """The normal equations of the shares. Those of separate forecasts add up.

    Attributes:
        products: (shares,) the sum of e e' over the pairs of rows that have each thing in common.
        overlaps: (shares, shares) the sum of s s' over those with both, for standard deviations s.
    """

    products: Floats
    overlaps: Floats

    @classmethod
    def of(cls, groups: RowGroups, errors: Floats, spreads: Floats) -> "ErrorCorrelation":
        """Learn from out-of-sample `errors`, and the standard deviations claimed for them."""
        unit = np.sqrt(np.mean(spreads**2)) or np.inf
        errors, spreads = errors / unit, spreads / unit
        unions = [[tuple(sorted({*a, *b})) for a in PRIOR_SHARES] for b in PRIOR_SHARES]
        distinct = {union for row in unions for union in row}
        sums = {union: groups.pair_sums(spreads, union, ()).sum() for union in distinct}
        products = [groups.pair_sums(errors, common, ()).sum() for common in PRIOR_SHARES]
        return cls(np.array(products), np.array([[sums[union] for union in row] for row in unions]))

    @classmethod
    def pooled(cls, parts: list["ErrorCorrelation | None"]) -> "ErrorCorrelation":
        count, known = len(PRIOR_SHARES), [part for part in parts if part]
        return cls(
            sum((part.products for part in known), np.zeros(count)),
            sum((part.overlaps for part in known), np.zeros((count, count))),
        )

    def shares(self) -> dict[tuple[str, ...], float]:
        """Return the least-squares shares, none of them negative."""
        prior = np.array(list(PRIOR_SHARES.values()))
        weight = PRIOR_PAIRS + 1e-12 * self.overlaps.max()
        root = np.linalg.cholesky(self.overlaps + weight * np.eye(len(prior)))
        target = solve_triangular(root, self.products + weight * prior, lower=True)
        return dict(zip(PRIOR_SHARES, nnls(root.T, target)[0].tolist(), strict=True))
