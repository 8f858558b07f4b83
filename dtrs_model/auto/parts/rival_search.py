"""The search for rivals, in what is left by a regression in which every product stands alone."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dtrs_model.auto.parts.drivers import Slopes
from dtrs_model.auto.parts.part import product_of
from dtrs_model.auto.parts.rival_deals import Deals
from dtrs_model.auto.rivals.evidence import Residuals, diversion
from dtrs_model.auto.rivals.nests import find_nests
from dtrs_model.auto.rivals.shelves import LEAST_APPEAL
from dtrs_model.auto.settings.drivers import RivalSettings
from dtrs_model.common.arrays import Floats, Ints


@dataclass(frozen=True)
class Findings:
    """What the search found. Without enough evidence, rivals are neither likely nor ruled out.

    Attributes:
        nests: Each product's, by the code of its first product.
        diversion: A first estimate.
    """

    nests: Ints
    diversion: float = 0.0
    are_likely: bool = False
    are_ruled_out: bool = False

    @property
    def has_nests(self) -> bool:
        return len(np.unique(self.nests)) < len(self.nests)


def search_for_rivals(
    deals: Deals, offset: Floats, slopes: dict[str, Slopes], settings: RivalSettings
) -> Findings:
    """Set the errors under `slopes`, which multiply `offset`, against the other products' deals."""
    if not deals.covariates:
        return Findings(deals.no_nests)
    history = deals.history
    lift = deals.lift(slopes)
    others = [part for name, part in slopes.items() if name not in deals.covariates]
    expected = offset * lift * history.map_chunks(partial(product_of, others))
    residuals = Residuals.of(deals.windows, expected, lift)

    shelves = deals.shelves(slopes, lift, deals.no_nests)
    sums = deals.periods.sums(shelves, lift, history.exposure, closeness=np.zeros_like(lift))
    mean, error = diversion(deals.windows, residuals, np.maximum(1 + sums.far, LEAST_APPEAL))
    if max(mean, 0) + settings.clear_errors * error < settings.slight_diversion:
        return Findings(deals.no_nests, are_ruled_out=True)

    share = shelves.nest_share[deals.periods.item]
    nests = find_nests(history, deals.periods.shelf, share, residuals, settings)
    are_likely = mean > settings.likely_errors * error or bool((nests != deals.no_nests).any())
    return Findings(nests, min(max(mean, 0), settings.most_diversion), are_likely)
