"""The scale on which ratios of actual to expected sales are modelled."""

import numpy as np

from dtrs_model.common.arrays import Floats

# The offsets in log(ratio + offset). Totals of groups are seldom near zero; single series are.
GROUP_OFFSET, SERIES_OFFSET = 0.1, 0.3
LEAST_RATIO = 0.02


def compress(ratio: Floats, offset: float) -> Floats:
    """A logarithm that is finite at zero, and has value 0 and slope 1 at a ratio of 1."""
    return (1 + offset) * np.log((ratio + offset) / (1 + offset))


def expand(value: Floats, offset: float) -> Floats:
    """Invert `compress`, never reaching zero or overflowing."""
    ratio = (1 + offset) * np.exp(np.minimum(value / (1 + offset), 12)) - offset
    return np.maximum(ratio, LEAST_RATIO)
