"""The search for rivals, in what is left by a regression in which every product stands alone."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from dtrs_model.auto.parts.drivers import Slopes
from dtrs_model.auto.parts.part import product_of
from dtrs_model.auto.parts.rival_deals import DealLifts
from dtrs_model.auto.regression.windows import Windows
from dtrs_model.auto.rivals.evidence import Residuals, diversion
from dtrs_model.auto.rivals.nested_logit import LEAST_APPEAL
from dtrs_model.auto.rivals.nests import find_nests
from dtrs_model.auto.rivals.shelves import Shelves, is_each_alone
from dtrs_model.auto.settings.drivers import RivalSettings
from dtrs_model.common.arrays import Floats, Ints, numbered
from dtrs_model.features.price_levels import shelf_codes
from dtrs_model.panel.grouping import Grouping

# A first search of more than every third store would spare too little.
_LEAST_STEP = 3


@dataclass(frozen=True)
class Findings:
    """What the search found. Without enough evidence, rivals are neither likely nor ruled out.

    Attributes:
        deals: Those that were searched. If rivals are likely, they are of the whole history.
        nests: Each product's, by the code of its first product.
        diversion: A first estimate.
        most_diversion: (items + 1,) as in `Rivals`.
    """

    deals: DealLifts
    nests: Ints
    diversion: float = 0.0
    are_likely: bool = False
    are_ruled_out: bool = False
    most_diversion: Floats = field(default_factory=lambda: np.ones(1))

    @property
    def has_nests(self) -> bool:
        return not is_each_alone(self.nests)


def search_for_rivals(
    windows: Windows, offset: Floats, slopes: dict[str, Slopes], settings: RivalSettings
) -> Findings:
    """Set the errors under `slopes`, which multiply `offset`, against the other products' deals.

    A large history is first searched in a few of its stores, which may be enough to rule them out.
    """
    history = windows.history
    step = len(history) // settings.sample_rows
    stores, store = numbered(history.codes["store"])
    if _LEAST_STEP <= step <= len(stores):
        rows = np.flatnonzero(store % step == 0)
        sample = Windows(history[rows], windows.settings, windows.volume_power)
        findings = _search(sample, offset[rows], slopes, settings)
        if findings.are_ruled_out:
            return findings
    return _search(windows, offset, slopes, settings)


def _search(
    windows: Windows, offset: Floats, slopes: dict[str, Slopes], settings: RivalSettings
) -> Findings:
    deals = DealLifts(windows, list(slopes), settings)
    if not deals.covariates:
        return Findings(deals, deals.no_nests)
    history = deals.history
    lift = deals.lift(slopes)
    others = [part for name, part in slopes.items() if name not in deals.covariates]
    expected = offset * lift * history.map_chunks(partial(product_of, others))
    residuals = Residuals.of(windows, expected, lift)

    shelves = deals.shelves(slopes, lift, deals.no_nests)
    sums = deals.periods.sums(shelves, lift, history.exposure, closeness=np.zeros_like(lift))
    mean, error = diversion(windows, residuals, np.maximum(1 + sums.far, LEAST_APPEAL))
    if max(mean, 0) + settings.clear_errors * error < settings.slight_diversion:
        return Findings(deals, deals.no_nests, are_ruled_out=True)

    share = shelves.nest_share[deals.periods.item]
    nests = find_nests(history, deals.periods.shelf, share, residuals, settings)
    are_likely = mean > settings.likely_errors * error or bool((nests != deals.no_nests).any())
    first_diversion = min(max(mean, 0), settings.most_diversion)
    most_diversion = _most_diversion(deals, shelves, lift, settings)
    return Findings(deals, nests, first_diversion, are_likely, most_diversion=most_diversion)


def _most_diversion(
    deals: DealLifts, shelves: Shelves, lift: Floats, settings: RivalSettings
) -> Floats:
    """Return `Rivals.most_diversion`, from each row's `lift` where products stand alone.

    At a diversion of d, no deal can sell more than 1 / d times what its shelf usually does. A shelf
    on which one has sold m > 1 times that does not have the diversion of others, so its d is at
    most 1 / m**3. That leaves room for deeper deals. An item alone on its shelf has none.
    """
    item = deals.items.of_row
    share = shelves.nest_share[:-1]
    over_shelf = share[item] * lift / shelves.usual_lift[item]
    codes = shelf_codes(deals.items.last_rows.codes)
    _, shelf = Grouping.of(codes, list(codes))
    m = np.ones(shelf.max() + 1, np.float32)
    np.maximum.at(m, shelf[item], over_shelf)
    has_rivals = share < settings.lone_share
    return np.append(has_rivals / m[shelf] ** 3, 1).astype(np.float32)
