"""The nested logit model of choice, as in Berry (1994), Estimating Discrete-Choice Models.

A *shelf* is one category in one store. Its products fall into *nests* of close rivals. Prices and
drivers multiply an item's *appeal* by L, which is 1 under its usual deals. With w an item's share
of its nest, and s a nest's share of its shelf:

    G = sum(w L) over the nest                  the nest's appeal
    T = sum(s G**(1 - k)) over the shelf        the shelf's
    units = usual units * L / G**k / (1 - d + d T)

The *diversion* d is the share of a nest's gain that comes from the shelf, and the *closeness* k
that of an item's gain that comes from its nest. With both at 0 every product stands alone. With d
at 1 the shelf's total never moves. So lifts level off when everything is on deal.
"""

from dataclasses import dataclass

import numpy as np
from propcache import cached_property

from dtrs_model.common.arrays import Floats

# A nest or a shelf keeps at least this share of its usual appeal, however dear a plan makes it.
LEAST_APPEAL = 0.02


def nest_term(g: Floats, k: Floats, s: Floats) -> Floats:
    """Return a nest's term in T, which is s G**(1 - k)."""
    return s * np.maximum(g, LEAST_APPEAL) ** (1 - k)


def nest_divisor(g: Floats, k: Floats) -> Floats:
    """Return G**k."""
    return np.maximum(g, LEAST_APPEAL) ** k


def shelf_divisor(t: Floats, d: Floats) -> Floats:
    """Return 1 - d + d T."""
    return 1 + d * (np.maximum(t, LEAST_APPEAL) - 1)


@dataclass(frozen=True)
class Competition:
    """(rows,) each one's G, T, k and d, its `item_term` in G, and its `nest_term` in T."""

    g: Floats
    t: Floats
    k: Floats
    d: Floats
    item_term: Floats
    nest_term: Floats

    def log_ratio(self) -> Floats:
        """Return the log of 1 / G**k / (1 - d + d T)."""
        return self.k * self.by_k() - np.log(shelf_divisor(self.t, self.d))

    def by_k(self) -> Floats:
        """Return the derivative of `log_ratio` by k, at a fixed T."""
        return -np.log(self.g)

    def by_d(self) -> Floats:
        """Return the derivative of `log_ratio` by d."""
        return (1 - self.t) / shelf_divisor(self.t, self.d)

    @cached_property
    def kept(self) -> Floats:
        """The share of a small rise in log L that the row's units keep: d log(units) / d log(L)."""
        return 1 - self.item_term / self.g * (self.k + self._far_loss() * self.nest_term)

    def diverted(self) -> tuple[Floats, Floats]:
        """Return the shares of a small gain in units that close rivals lose, and far ones."""
        far_loss = self._far_loss()
        close = np.maximum(1 - self.item_term / self.g, 0) * (self.k + far_loss * self.nest_term)
        far = far_loss * (self.t - self.nest_term)
        return close / self.kept, far / self.kept

    def _far_loss(self) -> Floats:
        """Return what other nests' log units lose as log G rises, per unit of `nest_term`."""
        return (1 - self.k) * self.d / shelf_divisor(self.t, self.d)
