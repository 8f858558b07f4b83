"""A product in a store that has not sold it does as the product now does elsewhere."""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.parts.dynamic_effects import DynamicEffect
from dtrs_model.auto.parts.part import Part
from dtrs_model.auto.parts.scale import expand
from dtrs_model.auto.state_space.kalman import DRIFTING
from dtrs_model.common.arrays import Floats, sum_by
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import Rows
from dtrs_model.storage.schema import stored

PRIOR_STORES = 0.5


@stored("pairings", "known", "log_ratio")
@dataclass(frozen=True)
class Pairings(Part):
    """Each product's `log_ratio` in a series that is not `known`, and a last 0 for new products."""

    known: Grouping
    log_ratio: Floats
    name, needs_history = "the product in other stores", True

    @classmethod
    def learn(cls, local: DynamicEffect, own: Floats) -> "Pairings":
        """Average what the series have of their `own`, and their present `local` level."""
        product = local.grouping.codes()["product"]
        ratio = np.exp(own) * expand(local.states[:, :DRIFTING].sum(axis=1), local.offset)
        stores = sum_by(product, count=product.max() + 2)
        mean = (sum_by(product, ratio, len(stores)) + 1e-9) / (stores + 1e-9)
        return cls(local.grouping, (np.log(mean) * stores / (stores + PRIOR_STORES)).astype("f4"))

    def ratio(self, rows: Rows) -> Floats:
        product = np.minimum(rows.codes["product"], len(self.log_ratio) - 1)
        return np.exp(self.log_ratio[product] * (self.known.find(rows.codes) == UNSEEN))
