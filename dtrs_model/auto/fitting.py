"""Fitting the `auto` model: each part in turn, to what the parts before it leave."""

from dataclasses import dataclass, replace

import numpy as np

from dtrs_model.arrays import Floats
from dtrs_model.auto.factors import fit_factors
from dtrs_model.auto.launches import Launches
from dtrs_model.auto.layers import Layer, LayerFit
from dtrs_model.auto.levels import (
    EXPOSURE,
    Level,
    LevelFit,
    distinct_groupings,
    precision,
    total_effect,
)
from dtrs_model.auto.model import AutoModel, Path
from dtrs_model.auto.stand_ins import PEERS, fit_stand_in
from dtrs_model.panel.grouping import Grouping
from dtrs_model.panel.history import SERIES, History
from dtrs_model.panel.layout import Layout

MONTHS_KEPT, FACTOR_MONTHS = 120, 60
ROUGH_SWEEPS, FINE_SWEEPS = 2, 3
SHARED_LAYERS = [(), ("category",), ("store",)]
PRODUCT_LAYER = ("product",)
MEMBER_LEVELS = [
    ("category",),
    ("market",),
    ("store",),
    ("product",),
    ("store", "category"),
    SERIES,
]


@dataclass(frozen=True)
class Fit:
    """A model, the history as the fit used it, and the `AutoModel.common` part of its rows."""

    model: AutoModel
    history: History
    common: Floats


def fit_model(history: History, layout: Layout, seed: int, threads: int = 1) -> Fit:
    history = history[history.month > history.origin - MONTHS_KEPT]
    # A month with more returns than sales counts as no demand.
    history = replace(history, units=np.maximum(history.units, 0))
    if history.units.any():
        return _fit(history, layout, seed, threads)
    # Ratios to nothing mean nothing. Flat sales give the model its shape, and its rates are zero.
    flat = _fit(replace(history, units=history.exposure), layout, seed, threads)
    silent = tuple(replace(stand_in, rate=0.0) for stand_in in flat.model.stand_ins)
    return Fit(replace(flat.model, rate=0.0, stand_ins=silent), history, flat.common)


def _fit(history: History, layout: Layout, seed: int, threads: int) -> Fit:
    rate = float(history.units.sum() / history.exposure.sum())
    broad, fine = _offer_groupings(layout)
    levels = LevelFit(history, [(), *broad, *MEMBER_LEVELS])
    launches, expected = _fit_levels(levels, rate * history.exposure)
    by_member = tuple(each for each in levels.levels if each.grouping.names in MEMBER_LEVELS)
    by_offer = tuple(each for each in levels.levels if each.grouping.names not in MEMBER_LEVELS)

    own = total_effect([each for each in by_member if each.grouping.names == SERIES], history)
    local = _local_fit(history, own, seed)
    groupings = distinct_groupings(history.codes, [*SHARED_LAYERS, PRODUCT_LAYER])
    fits = [LayerFit(history, *g, seed) for g in groupings if len(g[0]) < len(local.grouping)]
    shared_fits = [fit for fit in fits if fit.grouping.names in SHARED_LAYERS]

    # Promotions are judged against each series' level at the time, which a pilot fit supplies.
    # Otherwise one that happened to run in a good year would take the credit for it.
    promotions = LevelFit(history, [names for names in (*broad, *fine) if _varies(history, names)])
    if promotions.groupings:
        pilot = _fit_layers([*fits, local], expected)[1]
        expected = expected * promotions.sweep(pilot) / pilot

    shared, trunk = _fit_layers(shared_fits, expected)
    products, by_product = _fit_layers(fits[len(shared_fits) :], trunk)
    common = trunk / (rate * np.exp(total_effect(by_member, history)) * launches.ratio(history))
    model = AutoModel(
        rate=rate,
        offer_levels=by_offer + promotions.levels,
        member_levels=by_member,
        launches=launches,
        shared=shared,
        paths={
            "factors": _factor_path(history, layout, trunk, own, seed, threads),
            "products": Path(local.fit(by_product)[0], products),
            "plain": Path(local.fit(trunk)[0]),
        },
        stand_ins=tuple(fit_stand_in(new, history, common) for new in PEERS),
        seen={mode: Grouping.of(history.codes, [mode])[0] for mode in layout.modes},
    )
    return Fit(model, history, common)


def _local_fit(history: History, own: Floats, seed: int) -> LayerFit:
    """Prepare the local correction, given each row's static log level for its series."""
    series, series_of = Grouping.of(history.codes, SERIES)
    by_series = np.empty(len(series))
    by_series[series_of] = own
    return LayerFit(history, series, series_of, seed, by_series)


def _offer_groupings(layout: Layout) -> tuple[list[tuple[str, ...]], list[tuple[str, ...]]]:
    """Return the broad and the fine groupings by promotion, further modes and exposure."""
    offers = [mode for mode in layout.modes if mode not in SERIES]
    labels = [label for mode in offers if (label := layout.modes[mode])]
    broad: list[tuple[str, ...]] = [(name,) for name in (*labels, *offers, EXPOSURE)]
    broad += [(mode, EXPOSURE) for mode in offers]
    fine: list[tuple[str, ...]] = [
        (name, mode) for mode in offers for name in ("category", "product", "store")
    ]
    fine += [("product", EXPOSURE), *((*SERIES, mode) for mode in offers)]
    return broad, fine


def _varies(history: History, names: tuple[str, ...]) -> bool:
    """Whether the offer or exposure that ends `names` differs between rows."""
    return bool(np.ptp(history.exposure if names[-1] == EXPOSURE else history.codes[names[-1]]))


def _fit_levels(levels: LevelFit, expected: Floats) -> tuple[Launches, Floats]:
    """Backfit beside an effect for each category's month, so that no level takes in a season."""
    history = levels.history
    codes = history.codes | {"month": history.month - history.month.min()}
    _, period = Grouping.of(codes, [name for name in ("category", "month") if name in codes])
    timely = np.ones(len(history))
    for sweep in range(ROUGH_SWEEPS + FINE_SWEEPS):
        if sweep == ROUGH_SWEEPS:
            launches = Launches.learn(history, expected * timely)
            expected = expected * launches.ratio(history)
        expected = levels.sweep(expected * timely, rough=sweep < ROUGH_SWEEPS) / timely
        weight = precision(expected, history.exposure)
        prior = 3 * weight.mean()
        sold = np.bincount(period, weight * history.units / expected)
        effect = np.log((sold + prior) / (np.bincount(period, weight) + prior))[period]
        timely = np.exp(effect - np.average(effect, weights=weight * levels.recency))
    return launches, expected


def _fit_layers(fits: list[LayerFit], expected: Floats) -> tuple[tuple[Layer, ...], Floats]:
    """Fit layers from coarse to fine, each to what those before it leave."""
    layers = []
    for fit in fits:
        layer, ratio = fit.fit(expected)
        layers.append(layer)
        expected = expected * ratio
    return tuple(layers), expected


def _factor_path(
    history: History, layout: Layout, trunk: Floats, own: Floats, seed: int, threads: int
) -> Path:
    recent = history.month > history.origin - FACTOR_MONTHS
    if history.units[recent].any():
        history, trunk, own = history[recent], trunk[recent], own[recent]
    # The factors get first claim on how well each product suits each store, since only they can
    # carry that over to new pairings. The series' own levels then take what is left.
    expected: Floats = trunk / np.exp(own)
    factors = fit_factors(history, layout, expected, seed, threads)
    expected = expected * factors.ratio(history)
    levels = LevelFit(history, [SERIES])
    for rough in (True, False):
        expected = levels.sweep(expected, rough)
    ((series, series_of),), (effect,) = levels.groupings, levels.effects
    correction, _ = LayerFit(history, series, series_of, seed, effect).fit(expected)
    revision = np.empty(len(series))
    revision[series_of] = effect[series_of] - own
    return Path(correction, factors=factors, levels=(Level(series, revision),))
