"""Interval levels, which are percentages everywhere."""

from collections.abc import Iterable
from numbers import Real

from dtrs_model.errors import InputError


def check_levels(levels: Iterable[float] | float) -> list[float]:
    """Return distinct levels in ascending order."""
    given = list(levels) if isinstance(levels, Iterable) else [levels]
    if bad := [level for level in given if not (isinstance(level, Real) and 1 <= level < 100)]:
        raise InputError(f"Levels are percentages from 1 to under 100, such as 95. Got {bad}.")
    return sorted({float(level) for level in given})


def bound_names(level: float) -> tuple[str, str]:
    """Name a level's two columns: 95 gives `lower_95` and `upper_95`."""
    return f"lower_{level:.10g}", f"upper_{level:.10g}"
