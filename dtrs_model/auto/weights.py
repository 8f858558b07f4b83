"""How much a row counts in a fit."""

from dtrs_model.common.arrays import Floats

# A row counts by its expected rate to this power: the variance grows as mean**1.4 (Tweedie).
VOLUME_POWER = 0.6


def precision(expected: Floats, exposure: Floats) -> Floats:
    """Return the relative precision of units / `expected`."""
    return exposure * (expected / exposure) ** VOLUME_POWER
