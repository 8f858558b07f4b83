"""Interval levels, which are percentages everywhere."""

from collections.abc import Iterable
from numbers import Real
from statistics import NormalDist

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


def normal_reach(level: float) -> float:
    """Return the half-width of a normal interval, in standard deviations."""
    return NormalDist().inv_cdf(0.5 + level / 200)


def spread_of(lower: Floats, upper: Floats) -> Floats:
    """Return the standard deviation that bounds at `SPREAD_LEVEL` stand for."""
    return (upper - lower) / (2 * normal_reach(SPREAD_LEVEL))


def bound_names(level: float) -> tuple[str, str]:
    """Name a level's two columns: 95 gives `lower_95` and `upper_95`."""
    return f"lower_{level:.10g}", f"upper_{level:.10g}"
