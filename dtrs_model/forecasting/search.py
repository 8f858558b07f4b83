"""The settings that tuning tries."""

from collections.abc import Sequence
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
    """The candidates among which the `paper` preset chooses, by their RMSE on validation.

    Every rank and penalty is tried under the first correlation, and then the other correlations at
    the best of those. The defaults are a coarse grid, since each candidate costs a fit.

    Args:
        ranks: The numbers r of individual components.
        penalties: The ridge penalties lambda.
        correlations: The working correlations, of `independence`, `exchangeable` and `ar1`.

    Raises:
        InputError: If any of the three is empty.

    Example:
        >>> from dtrs_model import Forecaster, Search
        >>> search = Search(ranks=[2, 4], penalties=[1.0, 10.0], correlations=["ar1"])
        >>> Forecaster("paper", search=search).get_params()["search"]
        Search(ranks=(2, 4), penalties=(1.0, 10.0), correlations=('ar1',))
    """

    ranks: Sequence[int] = (2, 4, 8)
    penalties: Sequence[float] = (1.0, 10.0, 29.0)
    correlations: Sequence[Correlation] = CORRELATIONS

    def __post_init__(self) -> None:
        for name in ("ranks", "penalties", "correlations"):
            without_repeats = tuple(dict.fromkeys(getattr(self, name)))
            object.__setattr__(self, name, without_repeats)
            if not without_repeats:
                raise InputError(f"The search has no {name}. List at least one.")
