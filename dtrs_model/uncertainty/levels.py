"""Interval levels, which are percentages everywhere, and quantiles, which are shares."""

from collections.abc import Iterable
from numbers import Real

from dtrs_model.common.arrays import Floats
from dtrs_model.common.errors import InputError

# The interval whose width stands for a forecast's standard deviation.
SPREAD_LEVEL = 95.0
# The intervals that charts show.
BANDS = [50.0, 95.0]


def check_levels(levels: Iterable[float] | float) -> list[float]:
    """Return distinct levels in ascending order."""
    given = list(levels) if isinstance(levels, Iterable) else [levels]
    if bad := [level for level in given if not (isinstance(level, Real) and 1 <= level < 100)]:
        raise InputError(f"Levels are percentages from 1 to under 100, such as 95. Got {bad}.")
    return sorted({float(level) for level in given})


def check_quantiles(quantiles: Iterable[float] | float) -> list[float]:
    """Return distinct quantiles in ascending order."""
    given = list(quantiles) if isinstance(quantiles, Iterable) else [quantiles]
    if bad := [share for share in given if not (isinstance(share, Real) and 0 < share < 1)]:
        raise InputError(f"Quantiles lie between 0 and 1, such as 0.9. Got {bad}.")
    return sorted({quantile_name(share): float(share) for share in given}.values())


def normal_score(share: float) -> float:
    """Return the quantile of the standard normal distribution."""
    from scipy.special import ndtri  # Slow to import, and readers have no use for it.

    return float(ndtri(share))


def normal_reach(level: float) -> float:
    """Return the half-width of a normal interval, in standard deviations."""
    return normal_score(0.5 + level / 200)


def spread_of(lower: Floats, upper: Floats) -> Floats:
    """Return the standard deviation that bounds at `SPREAD_LEVEL` stand for."""
    return (upper - lower) / (2 * normal_reach(SPREAD_LEVEL))


def bound_names(level: float) -> tuple[str, str]:
    """Name a level's two columns: 95 gives `lower_95` and `upper_95`."""
    return f"lower_{level:.10g}", f"upper_{level:.10g}"


def quantile_name(share: float) -> str:
    """Name a quantile's column: 0.1 gives `q10`, and 0.975 `q97.5`."""
    return f"q{100 * share:.10g}"
