"""The scale on which ratios of actual to expected sales are modelled: a shifted logarithm.

    z = (1 + c) * log((ratio + c) / (1 + c))

The offset c keeps z finite where nothing sold. The factors of 1 + c give z the value 0 and the
slope 1 at a ratio of 1, so that small values of z read as percentages whatever c is.
"""

import numpy as np

from dtrs_model.common.arrays import Floats

# The inverse can fall to -c. Later parts divide by the ratio, so it must stay above zero.
LOWEST_RATIO = 0.02
# Far past any real ratio, and far short of overflow in single precision.
LARGEST_EXPONENT = 12


def to_log_scale(ratio: Floats, offset: float) -> Floats:
    """Return z for each `ratio`, with c = `offset`."""
    return (1 + offset) * np.log((ratio + offset) / (1 + offset))


def from_log_scale(value: Floats, offset: float) -> Floats:
    """Invert `to_log_scale`, never reaching zero or overflowing."""
    ratio = (1 + offset) * np.exp(np.minimum(value / (1 + offset), LARGEST_EXPONENT)) - offset
    return np.maximum(ratio, LOWEST_RATIO)
