"""Polynomial spline bases on [0, 1] (sections 3.1 and 3.3)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dtrs_model.common.arrays import Floats
from dtrs_model.common.errors import InputError
from dtrs_model.storage.schema import stored

# Keeps an exact root, such as the seventh of 4^7, from being rounded down to 3.
ROUNDING_MARGIN = 1e-9


@stored("spline", "basis", "degree", "knots", "placement")
@dataclass(frozen=True)
class Spline:
    """The spline space of the trends h_j and g_e in `DTRS`. The defaults are the paper's.

    Args:
        basis: `truncated` powers or `bspline`. They span the same curves, but the ridge penalty
            acts on the coefficients, so their fits differ.
        degree: 1, 2 or 3: the paper's kappa.
        knots: The number of interior knots. None takes floor(N^(1 / (2 degree + 3))), for N
            observed cells.
        placement: `equal` spacing over the observed times, or at their `quantile`s.

    Raises:
        InputError: If a setting is none of these.

    Example:
        >>> from dtrs_model import DTRS, Spline
        >>> DTRS(spline=Spline("bspline", degree=1, knots=4))
        DTRS(spline=Spline(basis='bspline', degree=1, knots=4, placement='equal'))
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
        """Choose the interior knots (section 3.3).

        Args:
            times: (times,) the observed times, sorted, distinct and scaled to [0, 1].
            rows_per_time: (times,) how many rows each has, which weighs the quantiles.
            cell_count: The number N of observed cells.

        Returns:
            The distinct knots in ascending order, all between the first time and the last.

        Example:
            >>> import numpy as np
            >>> from dtrs_model import Spline
            >>> Spline().place_knots(np.linspace(0, 1, 13), np.ones(13), cell_count=5000).tolist()
            [0.25, 0.5, 0.75]
        """
        count = self.knots
        if count is None:
            count = int(cell_count ** (1 / (2 * self.degree + 3)) + ROUNDING_MARGIN)
        shares = np.arange(1, count + 1) / (count + 1)
        if self.placement == "equal":
            knots = times[0] + shares * (times[-1] - times[0])
        else:
            knots = np.quantile(times, shares, weights=rows_per_time, method="inverted_cdf")
        return np.unique(knots[(knots > times[0]) & (knots < times[-1])])

    def evaluate(self, times: Floats, knots: Floats) -> Floats:
        """Evaluate the basis B(t) (section 3.1).

        The truncated powers are 1, t, ..., t^degree, and max(t - knot, 0)^degree for each knot.

        Args:
            times: (times,) scaled times. Outside [0, 1], the end pieces continue.
            knots: (knots,) the interior knots.

        Returns:
            A (times, knots + degree + 1) array.

        Example:
            >>> import numpy as np
            >>> from dtrs_model import Spline
            >>> Spline(degree=1).evaluate(np.array([0.25, 0.75]), knots=np.array([0.5])).tolist()
            [[1.0, 0.25, 0.0], [1.0, 0.75, 0.25]]
        """
        if self.basis == "truncated":
            powers = times[:, None] ** np.arange(self.degree + 1)
            return np.hstack([powers, np.maximum(times[:, None] - knots, 0) ** self.degree])
        from scipy.interpolate import BSpline  # Slow to import, and not the default.

        padded = np.concatenate([np.zeros(self.degree + 1), knots, np.ones(self.degree + 1)])
        return BSpline.design_matrix(times, padded, self.degree, extrapolate=True).toarray()


def by_time_group(basis: Floats, membership: Floats) -> Floats:
    """Give each time subgroup s_e its own copy of a basis: the columns I(t in s_e) A_e(t) of g.

    Shapes: (times, size) and (times, groups) give (times, groups * size).
    """
    return (membership[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
