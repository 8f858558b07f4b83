"""The one part that is added after the fit, by `forecasting/reconciliation.py`."""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.parts.part import Part
from dtrs_model.common.arrays import Floats
from dtrs_model.panel.history import Rows
from dtrs_model.storage.schema import stored


@stored("reconciliation", "factor")
@dataclass(frozen=True)
class Reconciliation(Part):
    """The `factor` that takes the sum of all demand toward the total's own forecast."""

    factor: float

    name = "reconciliation"
    needs_history = False
    multiplies_trees = True

    def ratio(self, rows: Rows) -> Floats:
        return np.full(len(rows), self.factor)
