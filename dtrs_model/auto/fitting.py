"""Fitting the `auto` model: each part in turn, to what the parts before it leave.

Arrays by row are in single precision, and each step is a function so that its own are soon freed.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dtrs_model.auto.factors import Factors, fit_factors
from dtrs_model.auto.launches import Launches
from dtrs_model.auto.layers import Layer, LayerFit
from dtrs_model.auto.levels import (
    EXPOSURE,
    Level,
    LevelFit,
    distinct_groupings,
    level_ratio,
    precision,
)
from dtrs_model.auto.model import AutoModel, Path
from dtrs_model.auto.responses import Responses
from dtrs_model.auto.stand_ins import PEERS, fit_stand_in
from dtrs_model.common.arrays import Floats, Ints, gather, sum_by
from dtrs_model.common.workers import Effort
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


def fit_model(
    history: History, layout: Layout, effort: Effort, factors: Factors | None = None
) -> Fit:
    """Fit every part, or all but the `factors` of an earlier fit with the same codes."""
    history = history.last(MONTHS_KEPT)
    if history.units.min() < 0:
        # A month with more returns than sales counts as no demand.
        history = replace(history, units=np.maximum(history.units, 0))
    if history.units.any():
        return _fit(history, layout, effort, factors)
    # Ratios to nothing mean nothing. Flat sales give the model its shape, and its rates are zero.
    flat = _fit(replace(history, units=history.exposure), layout, effort, factors)
    silent = tuple(replace(stand_in, rate=0.0) for stand_in in flat.model.stand_ins)
    return Fit(replace(flat.model, rate=0.0, stand_ins=silent), history, flat.common)


def _fit(history: History, layout: Layout, effort: Effort, factors: Factors | None) -> Fit:
    model, trunk = _fit_trunk(history, layout, effort)
    own = _own_level(model.member_levels)
    factor_path = _factor_path(history, layout, trunk, own, effort, factors)
    common = trunk / history.each(model.level)
    stand_ins = tuple(fit_stand_in(new, history, common) for new in PEERS)
    model = replace(model, paths={"factors": factor_path} | model.paths, stand_ins=stand_ins)
    return Fit(model, history, common)


def _fit_trunk(history: History, layout: Layout, effort: Effort) -> tuple[AutoModel, Floats]:
    """Return the model without factors or stand-ins, and what its paths start from."""
    rate = float(history.units.sum(dtype=float) / history.exposure.sum(dtype=float))
    broad, fine = _offer_groupings(layout)
    levels, launches, expected = _fit_levels(history, [(), *broad, *MEMBER_LEVELS], rate)
    by_member = tuple(each for each in levels if each.grouping.names in MEMBER_LEVELS)
    by_offer = tuple(each for each in levels if each.grouping.names not in MEMBER_LEVELS)

    local = _local_fit(history, _own_level(by_member), effort)
    fits = [
        LayerFit(history, grouping, group, effort)
        for grouping, group in distinct_groupings(history.codes, [*SHARED_LAYERS, PRODUCT_LAYER])
        if len(grouping) < len(local.grouping)
    ]
    shared_fits = [fit for fit in fits if fit.grouping.names in SHARED_LAYERS]

    # Promotions are judged against each series' level at the time, which a pilot fit supplies.
    # Otherwise one that happened to run in a good year would take the credit for it.
    responses = None
    if varied := [names for names in (*broad, *fine) if _varies(history, names)]:
        pilot = _fit_layers([*fits, local], expected)[1]
        if responses := Responses.learn(history, by_offer, pilot):
            ratio = history.each(responses.ratio)
            expected *= ratio
            pilot *= ratio
            del ratio
        promotions = LevelFit(history, varied)
        expected *= promotions.sweep(pilot) / pilot
        by_offer += promotions.levels
        del promotions, pilot

    shared, trunk = _fit_layers(shared_fits, expected)
    del expected
    products, by_product = _fit_layers(fits[len(shared_fits) :], trunk)
    model = AutoModel(
        rate=rate,
        offer_levels=by_offer,
        member_levels=by_member,
        launches=launches,
        responses=responses,
        shared=shared,
        paths={
            "products": Path(local.fit(by_product)[0], products),
            "plain": Path(local.fit(trunk)[0]),
        },
        stand_ins=(),
        seen={mode: Grouping.of(history.codes, [mode])[0] for mode in layout.modes},
    )
    return model, trunk


def _own_level(levels: tuple[Level, ...]) -> list[Level]:
    """Pick out the series' own level. There is none where a store or product is the series."""
    return [level for level in levels if level.grouping.names == SERIES]


def _own_effects(own: list[Level], series: Grouping) -> Floats:
    if not own:
        return np.zeros(len(series))
    return own[0].effect[own[0].grouping.find(series.codes())]


def _local_fit(history: History, own: list[Level], effort: Effort) -> LayerFit:
    series, series_of = Grouping.of(history.codes, SERIES)
    return LayerFit(history, series, series_of, effort, _own_effects(own, series))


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


def _fit_levels(
    history: History, groupings: list[tuple[str, ...]], rate: float
) -> tuple[tuple[Level, ...], Launches, Floats]:
    """Backfit beside an effect for each category's month, so that no level takes in a season."""
    levels, expected = LevelFit(history, groupings), rate * history.exposure
    codes = history.codes | {"month": history.month - history.month.min()}
    _, period = Grouping.of(codes, [name for name in ("category", "month") if name in codes])
    del codes
    timely: Floats = np.ones(1, dtype=np.float32)
    for sweep in range(ROUGH_SWEEPS + FINE_SWEEPS):
        if sweep == ROUGH_SWEEPS:
            launches = Launches.learn(history, expected * timely)
            expected *= history.each(launches.ratio)
        expected *= timely
        expected = levels.sweep(expected, rough=sweep < ROUGH_SWEEPS)
        expected /= timely
        timely = gather(_period_ratios(levels, period, expected), period, np.float32)
    return levels.levels, launches, expected


def _period_ratios(levels: LevelFit, period: Ints, expected: Floats) -> Floats:
    weight = precision(expected, levels.history.exposure)
    sold, due = sum_by(period, weight * levels.history.units / expected), sum_by(period, weight)
    prior = 3 * due.sum() / len(period)
    effect = np.log((sold + prior) / (due + prior))
    return np.exp(effect - np.average(effect, weights=sum_by(period, weight * levels.recency)))


def _fit_layers(fits: list[LayerFit], expected: Floats) -> tuple[tuple[Layer, ...], Floats]:
    """Fit layers from coarse to fine, each to what those before it leave."""
    layers = []
    for fit in fits:
        layer, ratio = fit.fit(expected)
        layers.append(layer)
        expected = np.multiply(expected, ratio, out=ratio)
    return tuple(layers), expected


def _factor_path(
    history: History,
    layout: Layout,
    trunk: Floats,
    own: list[Level],
    effort: Effort,
    factors: Factors | None,
) -> Path:
    recent = history.month > history.origin - FACTOR_MONTHS
    if history.units[recent].any():
        history, trunk = history[recent], trunk[recent]
    # The factors get first claim on how well each product suits each store, since only they can
    # carry that over to new pairings. The series' own levels then take what is left.
    expected: Floats = trunk / history.each(partial(level_ratio, own))
    del trunk, recent
    factors = factors or fit_factors(history, layout, expected, effort)
    expected *= history.each(factors.ratio)
    levels = LevelFit(history, [SERIES])
    for rough in (True, False):
        expected = levels.sweep(expected, rough)
    ((series, series_of),), (effect,) = levels.groupings, levels.effects
    correction, _ = LayerFit(history, series, series_of, effort, effect).fit(expected)
    revision = Level(series, effect - _own_effects(own, series))
    return Path(correction, factors=factors, levels=(revision,))
