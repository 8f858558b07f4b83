"""Interval levels, which are percentages everywhere, and quantiles, which are probabilities."""

from collections.abc import Iterable
from numbers import Real

from dtrs_model.common.arrays import Floats
from dtrs_model.common.errors import InputError

# The interval whose width stands for a forecast's standard deviation. A wide one takes in the
# heavy tails, which decide the variance.
STD_LEVEL = 95.0
# The intervals that charts show.
BANDS = [50.0, 95.0]


def check_levels(levels: Iterable[float] | float) -> list[float]:
    """Return distinct levels in ascending order."""
    given = list(levels) if isinstance(levels, Iterable) else [levels]
    bad = [level for level in given if not (isinstance(level, Real) and 1 <= level < 100)]
    if bad:
        raise InputError(f"Levels are percentages from 1 to under 100, such as 95. Got {bad}.")
    return sorted({float(level) for level in given})


def check_quantiles(quantiles: Iterable[float] | float) -> list[float]:
    """Return distinct quantiles in ascending order."""
    given = list(quantiles) if isinstance(quantiles, Iterable) else [quantiles]
    bad = [value for value in given if not (isinstance(value, Real) and 0 < value < 1)]
    if bad:
        raise InputError(f"Quantiles lie between 0 and 1, such as 0.9. Got {bad}.")
    return sorted({quantile_name(value): float(value) for value in given}.values())


def normal_score(probability: float) -> float:
    """Return the quantile of the standard normal distribution."""
    from scipy.special import ndtri  # Slow to import, and readers have no use for it.

    return float(ndtri(probability))


def z_value(level: float) -> float:
    """Return z, the half-width of a normal interval in standard deviations: 1.96 for 95."""
    return normal_score(0.5 + level / 200)


def std_from_bounds(lower: Floats, upper: Floats) -> Floats:
    """Return (upper - lower) / 2z: the standard deviation behind bounds at `STD_LEVEL`."""
    return (upper - lower) / (2 * z_value(STD_LEVEL))


def bound_names(level: float) -> tuple[str, str]:
    """Name a level's two columns: 95 gives `lower_95` and `upper_95`."""
    return f"lower_{level:.10g}", f"upper_{level:.10g}"


def quantile_name(probability: float) -> str:
    """Name a quantile's column: 0.1 gives `q10`, and 0.975 `q97.5`."""
    return f"q{100 * probability:.10g}"
