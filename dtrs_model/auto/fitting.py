"""Fitting the `auto` model: each step in turn, to what the steps before it leave.

Arrays by row are in single precision, and each step is a function so that its own are soon freed.
"""

from collections import ChainMap
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dtrs_model.auto.cleaning.outliers import drop_outliers
from dtrs_model.auto.cleaning.spikes import cut_spikes
from dtrs_model.auto.cleaning.stock_outs import correct_for_stock_outs
from dtrs_model.auto.cleaning.zero_runs import drop_zero_runs
from dtrs_model.auto.cold_starts import fit_cold_starts
from dtrs_model.auto.model import PLAIN, AutoModel
from dtrs_model.auto.parts.availability import Availability
from dtrs_model.auto.parts.baseline import Rate, fit_baseline
from dtrs_model.auto.parts.driver_fits import fit_drivers
from dtrs_model.auto.parts.dynamic_fits import (
    fit_local_correction,
    fit_product_dynamics,
    fit_shared_dynamics,
)
from dtrs_model.auto.parts.factors import fit_factors
from dtrs_model.auto.parts.off_seasons import fit_off_seasons
from dtrs_model.auto.parts.part import Fit, Part, Step, product_of
from dtrs_model.auto.parts.peaks import fit_peaks
from dtrs_model.auto.parts.promotions import fit_promotions
from dtrs_model.auto.parts.recurring_deals import fit_recurring_deals
from dtrs_model.auto.parts.running_deals import fit_running_deals
from dtrs_model.auto.parts.trees import fit_trees
from dtrs_model.auto.set_aside import SetAside
from dtrs_model.auto.settings import AutoSettings
from dtrs_model.common.arrays import Floats, run_starts
from dtrs_model.common.workers import on_threads
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import Grouping
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import SERIES, Layout

# A fit reads no further back. Older rows would have a hundredth of the weight, at the full cost.
MONTHS_KEPT = 10 * YEAR

# The steps that all submodels share, in their order. Those from "baseline" on share a cache, so a
# step that drops rows must come before it.
SHARED_STEPS: dict[str, Step] = {
    "stock-outs": correct_for_stock_outs,
    "drivers": fit_drivers,
    "recurring deals": fit_recurring_deals,
    "running deals": fit_running_deals,
    "off-seasons": fit_off_seasons,
    "zero runs": drop_zero_runs,
    "spikes": cut_spikes,
    "baseline": fit_baseline,
    "promotions": fit_promotions,
    "peaks": fit_peaks,
    "shared dynamics": fit_shared_dynamics,
}
# Each submodel goes on from there with steps of its own. This is the order of their columns and
# shares. The trees must stay last, since a fit without them drops the last share.
TREES = "trees"
SUBMODELS: dict[str, list[Step]] = {
    "factors": [fit_factors, fit_local_correction],
    "products": [fit_product_dynamics, fit_local_correction],
    PLAIN: [fit_local_correction],
    TREES: [fit_trees],
}
# What `AutoSettings.without` may name: a step, a submodel, or one of the pieces that ask `uses`.
OPTIONAL = (
    *(name for name in (*SHARED_STEPS, *SUBMODELS) if name not in ("baseline", PLAIN)),
    *("outliers", "rivals", "holiday windows", "launch curve", "responses", "pairings"),
    "availability",
)


class FitResult(NamedTuple):
    """A `model`, the `history` as it was cleaned, and `AutoModel.common` for its rows."""

    model: AutoModel
    history: History
    common: Floats


def fit_model(
    history: History,
    layout: Layout,
    settings: AutoSettings,
    *,
    region: str | None = None,
    seed: int = 0,
    threads: int = 1,
    tree_horizon: int | None = None,
    earlier: AutoModel | None = None,
) -> FitResult:
    """Fit every part of the model to `history`.

    Args:
        region: Whose holidays to learn windows for.
        tree_horizon: How many periods ahead the boosted trees forecast. With None there are none.
        earlier: In an update, the model before, which has the same codes. Its factors are kept.
    """
    unknown = [name for name in settings.without if name not in OPTIONAL]
    if unknown:
        raise ValueError(f"A fit cannot go without {unknown}. Choose from {list(OPTIONAL)}.")
    history = history.last(MONTHS_KEPT)
    net_units = history.units
    if net_units.min() < 0:
        # A period with more returns than sales counts as no demand.
        history = replace(history, units=np.maximum(history.units, 0))
    has_sales = history.units.any()
    if not has_sales:
        # Ratios to nothing mean nothing. Flat sales give the model its shape, and its rates are
        # then set to zero.
        history = replace(history, units=history.exposure)

    fit = Fit(
        history=history,
        layout=layout,
        settings=settings,
        expected=history.exposure,
        region=region,
        seed=seed,
        threads=threads,
        tree_horizon=tree_horizon,
        earlier_parts=earlier.all_parts if earlier else (),
    )
    if has_sales and settings.uses("outliers"):
        fit = drop_outliers(fit, net_units)
    del net_units
    for name, step in SHARED_STEPS.items():
        if settings.uses(name):
            fit = step(fit)
    submodels = _fit_submodels(fit)

    needing_history = [part for part in fit.parts if part.needs_history]
    common = fit.expected / fit.history.map_chunks(partial(product_of, needing_history))
    cold_starts = fit_cold_starts(fit.history, common, settings)

    set_aside = SetAside.joined(fit.set_aside)
    if set_aside and settings.uses("availability"):
        availability = Availability.learn(history, set_aside)
        if availability:
            fit = fit.with_parts(availability)

    cleaned = fit.history
    if not has_sales:
        fit = fit.with_parts(Rate(0.0))
        cold_starts = tuple(replace(cold_start, rate=0.0) for cold_start in cold_starts)
        cleaned = replace(cleaned, units=np.zeros_like(cleaned.units))
        set_aside = None
    seen = {mode: Grouping.of(cleaned.codes, [mode])[0] for mode in layout.modes}
    young = _young_series(cleaned, settings.validation.young_months)
    model = AutoModel(fit.parts, submodels, cold_starts, seen, set_aside, young)
    return FitResult(model, cleaned, common)


def submodel_names(settings: AutoSettings, with_trees: bool) -> list[str]:
    """Return the submodels that a fit has, in the order of their columns and shares."""
    return [name for name in SUBMODELS if settings.uses(name) and (with_trees or name != TREES)]


def _fit_submodels(shared: Fit) -> dict[str, tuple[Part, ...]]:
    """Return the parts that each submodel adds to those of the `shared` steps."""

    def fit_in_turn(names: list[str]) -> dict[str, tuple[Part, ...]]:
        parts = {}
        for name in names:
            fit = shared
            for step in SUBMODELS[name]:
                fit = step(fit)
            parts[name] = fit.parts[len(shared.parts) :]
        return parts

    names = submodel_names(shared.settings, with_trees=shared.tree_horizon is not None)
    # The factors are fitted last, since they free the cache that the others share. The trees share
    # nothing, and so run beside them.
    tasks = [[name for name in reversed(names) if name != TREES]]
    if TREES in names:
        tasks.append([TREES])
    parts = ChainMap(*on_threads(fit_in_turn, tasks, shared.threads))
    return {name: parts[name] for name in names}


def _young_series(history: History, months: float) -> Grouping | None:
    """Return the series that began in the last so many `months` (graded), if any did."""
    first_rows = history[run_starts([history.codes[mode] for mode in SERIES])]
    young = first_rows[first_rows.period > history.origin - history.calendar.graded([months])[0]]
    return Grouping.of(young.codes, SERIES)[0] if len(young) else None
