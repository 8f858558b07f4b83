"""Fitting the `auto` model: each part in turn, to what the parts before it leave.

Arrays by row are in single precision, and each step is a function so that its own are soon freed.
"""

from collections import ChainMap
from dataclasses import replace
from functools import partial

import numpy as np

from dtrs_model.auto.cleaning.censoring import censor_silences, heed_stock
from dtrs_model.auto.cleaning.outliers import drop_outliers
from dtrs_model.auto.cleaning.peaks import fit_peaks
from dtrs_model.auto.cold_starts import PEERS, fit_cold_start
from dtrs_model.auto.model import AutoModel
from dtrs_model.auto.parts.availability import Availability
from dtrs_model.auto.parts.baseline import Rate, fit_baseline
from dtrs_model.auto.parts.driver_fits import fit_drivers
from dtrs_model.auto.parts.dynamic_fits import fit_local, fit_products, fit_shared
from dtrs_model.auto.parts.factors import fit_factors
from dtrs_model.auto.parts.part import Boosting, Fit, Part, Step, product_of
from dtrs_model.auto.parts.promotions import fit_promotions
from dtrs_model.auto.parts.trees import fit_trees
from dtrs_model.auto.set_aside import SetAside
from dtrs_model.common.arrays import Floats, run_starts
from dtrs_model.common.workers import Effort, on_threads
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import Grouping
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import SERIES, Layout

MONTHS_KEPT = 10 * YEAR
YOUNG_MONTHS = 2
TREES = "trees"
SHARED: list[Step] = [
    heed_stock,
    fit_drivers,
    censor_silences,
    fit_peaks,
    fit_baseline,
    fit_promotions,
    fit_shared,
]
SUBMODELS: dict[str, list[Step]] = {
    "factors": [fit_factors, fit_local],
    "products": [fit_products, fit_local],
    "plain": [fit_local],
    TREES: [fit_trees],
}


def fit_model(
    history: History,
    layout: Layout,
    effort: Effort,
    earlier: AutoModel | None = None,
    trees: Boosting | None = None,
    cleaning: bool = True,
) -> tuple[AutoModel, History, Floats]:
    """Fit every part, except those that an update keeps from an `earlier` model of the same codes.

    Returns:
        The model, the history as the fit used it, and the `AutoModel.common` part of its rows.
    """
    history = history.last(MONTHS_KEPT)
    net_units = history.units
    if net_units.min() < 0:
        # A period with more returns than sales counts as no demand.
        history = replace(history, units=np.maximum(history.units, 0))
    # Ratios to nothing mean nothing. Flat sales give the model its shape, and its rates are zero.
    sold = history if history.units.any() else replace(history, units=history.exposure)
    kept = earlier.every_part if earlier else ()
    fit = Fit(sold, layout, effort, history.exposure, kept, trees, cleaning)
    fit = _after(SHARED, drop_outliers(fit, net_units) if sold is history else fit)
    del net_units
    names = [name for name in SUBMODELS if name != TREES or trees]

    def fitted(names: list[str]) -> dict[str, tuple[Part, ...]]:
        return {name: _after(SUBMODELS[name], fit).parts[len(fit.parts) :] for name in names}

    # The factors come last, since they free what the others share. The trees share nothing.
    tasks = [[name for name in reversed(names) if name != TREES], *[[TREES]] * (TREES in names)]
    own = ChainMap(*on_threads(fitted, tasks, effort.threads))
    by_history: list[Part] = [part for part in fit.parts if part.needs_history]
    common = fit.expected / fit.history.each(partial(product_of, by_history))
    cold_starts = tuple(fit_cold_start(new, fit.history, common) for new in PEERS)
    if (aside := SetAside.joined(fit.set_aside)) and (silent := Availability.learn(sold, aside)):
        fit = fit.with_parts(fit.expected, silent)
    if sold is history:
        history = fit.history
    else:
        fit, aside = fit.with_parts(fit.expected, Rate(0.0)), None
        history = replace(fit.history, units=0 * fit.history.units)
        cold_starts = tuple(replace(each, rate=0.0) for each in cold_starts)
    seen = {mode: Grouping.of(history.codes, [mode])[0] for mode in layout.modes}
    submodels = {name: own[name] for name in names}
    model = AutoModel(fit.parts, submodels, cold_starts, seen, aside, _young(history))
    return model, history, common


def _young(history: History) -> Grouping | None:
    """Return the series that began in the last few periods."""
    first = history[run_starts([history.codes[mode] for mode in SERIES])]
    young = first[first.period > history.origin - history.calendar.graded([YOUNG_MONTHS])[0]]
    return Grouping.of(young.codes, SERIES)[0] if len(young) else None


def _after(steps: list[Step], fit: Fit) -> Fit:
    for step in steps:
        fit = step(fit)
    return fit
