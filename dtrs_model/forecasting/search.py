"""The settings that tuning tries."""

from dataclasses import dataclass
from typing import Literal

from dtrs_model.common.errors import InputError
from dtrs_model.solver.covariance import CORRELATIONS, Correlation
from dtrs_model.storage.schema import stored

# The methods that the paper compares: DTRS under two working correlations, and two others.
Competitor = Literal["dtrs_in", "dtrs_ar", "bptf", "rem"]


@stored("search", "ranks", "penalties", "correlations")
@dataclass(frozen=True)
class Search:
    """The candidates of the `paper` preset.

    Every rank and penalty is tried under the first correlation, and the other correlations at
    the best of those.
    """

    ranks: tuple[int, ...] = (2, 4, 8)
    penalties: tuple[float, ...] = (1.0, 10.0, 29.0)
    correlations: tuple[Correlation, ...] = CORRELATIONS

    def __post_init__(self) -> None:
        for name in ("ranks", "penalties", "correlations"):
            object.__setattr__(self, name, tuple(dict.fromkeys(getattr(self, name))))
            if not getattr(self, name):
                raise InputError(f"The search has no {name}. List at least one.")
