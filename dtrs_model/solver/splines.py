"""Polynomial spline bases on [0, 1] (paper, sections 3.1 and 3.3)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dtrs_model.common.arrays import Floats
from dtrs_model.common.errors import InputError
from dtrs_model.storage.schema import stored


@stored("spline", "basis", "degree", "knots", "placement")
@dataclass(frozen=True)
class Spline:
    """The spline space of the trends h_j and g_e. The defaults are the paper's.

    Attributes:
        basis: Truncated powers or B-splines. They span the same curves, but the ridge penalty
            acts on the coefficients, so their fits differ.
        degree: 1, 2 or 3.
        knots: The number of interior knots. None takes floor(N^(1 / (2 degree + 3))) for N cells.
        placement: Equally spaced over the observed times, or at their quantiles.
    """

    basis: Literal["truncated", "bspline"] = "truncated"
    degree: int = 2
    knots: int | None = None
    placement: Literal["equal", "quantile"] = "equal"

    def __post_init__(self) -> None:
        choices = {
            "basis": ("truncated", "bspline"),
            "degree": (1, 2, 3),
            "placement": ("equal", "quantile"),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise InputError(f"Spline {name} is {getattr(self, name)!r}; use one of {allowed}.")
        if self.knots is not None and self.knots < 0:
            raise InputError(f"Spline knots is {self.knots}; use 0 or more, or None.")

    def place_knots(self, times: Floats, rows_per_time: Floats, cell_count: int) -> Floats:
        """Return interior knots for sorted, distinct `times` in [0, 1]."""
        count = self.knots
        if count is None:
            # The margin keeps an exact power, such as 4**7, from rounding down.
            count = int(cell_count ** (1 / (2 * self.degree + 3)) + 1e-9)
        shares = np.arange(1, count + 1) / (count + 1)
        if self.placement == "equal":
            knots = times[0] + shares * (times[-1] - times[0])
        else:
            knots = np.quantile(times, shares, weights=rows_per_time, method="inverted_cdf")
        return np.unique(knots[(knots > times[0]) & (knots < times[-1])])

    def evaluate(self, times: Floats, knots: Floats) -> Floats:
        """Return B(t), shape (times, knots + degree + 1). The end pieces continue past [0, 1]."""
        if self.basis == "truncated":
            powers = times[:, None] ** np.arange(self.degree + 1)
            return np.hstack([powers, np.maximum(times[:, None] - knots, 0) ** self.degree])
        from scipy.interpolate import BSpline  # Slow to import, and not the default.

        padded = np.concatenate([np.zeros(self.degree + 1), knots, np.ones(self.degree + 1)])
        return BSpline.design_matrix(times, padded, self.degree, extrapolate=True).toarray()


def by_time_group(basis: Floats, membership: Floats) -> Floats:
    """Give each time subgroup its own copy of a basis: the columns I(t in s_e) A_e(t).

    Shapes: (times, size) and (times, groups) give (times, groups * size).
    """
    return (membership[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
