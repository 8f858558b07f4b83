"""Whether products take from each other: do an item's errors fall when its rivals' lifts rise?"""

from typing import NamedTuple

import numpy as np

from dtrs_model.auto.regression.windows import Windows
from dtrs_model.common.arrays import Floats, sum_by
from dtrs_model.panel.grouping import Grouping


class Residuals(NamedTuple):
    """(rows,) what a regression on the items' own deals leaves. Each has a mean of 0 by window.

    Attributes:
        error: units / expected - 1.
        log_lift: That of the row's own deals.
        weight: The error's precision.
    """

    error: Floats
    log_lift: Floats
    weight: Floats

    @classmethod
    def of(cls, windows: Windows, offset: Floats, lift: Floats) -> "Residuals":
        """`offset` is what the regression expects, but for the windows' levels."""
        expected = windows.level(offset) * offset + np.float32(1e-9)
        weight = windows.recency * expected**windows.volume_power
        ratio = np.minimum(windows.history.units / expected, windows.settings.largest_ratio)
        return cls(windows.centred(ratio, weight), windows.centred(np.log(lift), weight), weight)


class Estimate(NamedTuple):
    mean: float
    standard_error: float


def diversion(windows: Windows, residuals: Residuals, rivals_lift: Floats) -> Estimate:
    """Regress the errors on the log of the `rivals_lift`, and return minus the slope.

    Stores share their deals and their luck, so the standard error is robust to clusters: each is a
    category in a period.
    """
    error, own, weight = residuals
    x = windows.centred(np.log(rivals_lift), weight)
    # Deals that always run together cannot be told apart, and must not count as evidence.
    x -= own * (
        np.sum(weight * x * own, dtype=float) / (np.sum(weight * own**2, dtype=float) + 1e-9)
    )
    information = np.sum(weight * x**2, dtype=float)
    if not information > 1e-6 * np.sum(weight * own**2, dtype=float):
        return Estimate(0.0, np.inf)
    slope = np.sum(weight * x * error, dtype=float) / information

    history = windows.history
    codes = history.codes | {"period": history.period - history.period.min()}
    _, cluster = Grouping.of(codes, [name for name in ("category", "period") if name in codes])
    # Under no diversion. The errors after the slope would look too small in a few clusters.
    scores = sum_by(cluster, weight * x * error)
    return Estimate(-float(slope), float(np.linalg.norm(scores) / information))
