"""One fit of the `auto` model.

    units = exposure x levels x shared layers x path x local correction

Three paths explain what the levels and shared layers leave, and each has its own local
correction. `blend` averages their forecasts.
"""

from dataclasses import dataclass, replace

import numpy as np

from dtrs_model.arrays import Floats, Ints
from dtrs_model.auto.factors import Factors, fit_factors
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
from dtrs_model.auto.stand_ins import PEERS, StandIn, fit_stand_in
from dtrs_model.panel.grouping import UNSEEN, Grouping, pick
from dtrs_model.panel.history import SERIES, History, Rows
from dtrs_model.panel.layout import Layout

PATHS = ("factors", "groups", "plain")
# The kinds of row, from the best known to the least. A new promotion counts as a new pairing.
WARM, NEW_PAIRING, NEW_STORE, NEW_PRODUCT = range(4)

MONTHS_KEPT, FACTOR_MONTHS = 120, 60
ROUGH_SWEEPS, FINE_SWEEPS = 2, 3
SHARED_LAYERS = [(), ("category",)]
GROUP_LAYERS = [("market",), ("store",), ("product",), ("store", "category")]
MEMBER_LEVELS = [
    ("category",),
    ("market",),
    ("store",),
    ("product",),
    ("store", "category"),
    SERIES,
]


@dataclass(frozen=True)
class Path:
    """One account of what the trunk leaves. `levels` revise the trunk's, to go with `factors`."""

    local: Layer
    layers: tuple[Layer, ...] = ()
    factors: Factors | None = None
    levels: tuple[Level, ...] = ()

    def ratio(self, rows: Rows) -> Floats:
        ratio = product_of((*self.layers, self.local), rows) * np.exp(
            total_effect(self.levels, rows)
        )
        return ratio if self.factors is None else ratio * self.factors.ratio(rows)


@dataclass(frozen=True)
class AutoModel:
    """A fitted model.

    Attributes:
        rate: The overall units per week of exposure.
        offer_levels, member_levels: Levels that do, and do not, depend on the offer or exposure.
        seen: The members of each mode that have history.
    """

    rate: float
    offer_levels: tuple[Level, ...]
    member_levels: tuple[Level, ...]
    shared: tuple[Layer, ...]
    paths: dict[str, Path]
    stand_ins: tuple[StandIn, ...]
    seen: dict[str, Grouping]
    launches: Launches

    def common(self, rows: Rows) -> Floats:
        """Return the part of a forecast that a store or product without history has too."""
        effect = np.exp(total_effect(self.offer_levels, rows))
        return rows.exposure * effect * product_of(self.shared, rows)

    def level(self, rows: Rows) -> Floats:
        """Return the static rate of each row's store and product, at the product's age."""
        effect = np.exp(total_effect(self.member_levels, rows))
        return self.rate * effect * self.launches.ratio(rows)

    def forecasts(self, rows: Rows) -> tuple[Floats, Ints]:
        """Return the (rows, paths) forecasts, and what is known of each row."""
        common = self.common(rows)
        trunk = common * self.level(rows)
        forecasts = np.column_stack([trunk * self.paths[name].ratio(rows) for name in PATHS])

        new = {mode: members.find(rows.codes) == UNSEEN for mode, members in self.seen.items()}
        kind = np.where(np.logical_or.reduce(list(new.values())), NEW_PAIRING, WARM)
        kind[self.paths["plain"].local.grouping.find(rows.codes) == UNSEEN] = NEW_PAIRING
        for stand_in in self.stand_ins:
            which = np.logical_and(*(new[mode] == (mode in stand_in.new) for mode in SERIES))
            forecasts[which] = (common[which] * stand_in.ratio(rows[which]))[:, None]
            kind[which] = NEW_PRODUCT if "product" in stand_in.new else NEW_STORE
        return forecasts, kind

    def usual_error(self, rows: Rows) -> Floats:
        """Return each series' usual relative error, one month ahead."""
        return self.paths["plain"].local.error_of(rows)


def product_of(layers: tuple[Layer, ...], rows: Rows) -> Floats:
    ratio = np.ones(len(rows))
    for layer in layers:
        ratio *= layer.ratio(rows)
    return ratio


def fit_model(
    history: History, layout: Layout, seed: int, threads: int = 1
) -> tuple[AutoModel, History, Floats]:
    """Return the model, with the history as it was used and the `common` part of its rows."""
    history = history[history.month > history.origin - MONTHS_KEPT]
    # A month with more returns than sales counts as no demand.
    history = replace(history, units=np.maximum(history.units, 0))
    rate = float(history.units.sum() / history.exposure.sum())
    if rate == 0:
        model, used, common = fit_model(replace(history, units=history.exposure), layout, seed)
        silent = tuple(replace(stand_in, rate=0.0) for stand_in in model.stand_ins)
        return (
            replace(model, rate=0.0, stand_ins=silent),
            replace(used, units=history.units),
            common,
        )

    broad, fine = _offer_groupings(layout)
    levels = LevelFit(history, [(), *broad, *MEMBER_LEVELS])
    launches, expected = _fit_levels(levels, rate * history.exposure)
    # Without a level of its own a series is a store or product, and needs none from the filter.
    own = [level for level in levels.levels if level.grouping.names == SERIES]
    series, series_of = Grouping.of(history.codes, SERIES)
    local = LayerFit(
        history, series, series_of, seed, own[0].effect if own else np.zeros(len(series))
    )
    groupings = distinct_groupings(history.codes, [*SHARED_LAYERS, *GROUP_LAYERS])
    fits = [LayerFit(history, *each, seed) for each in groupings if len(each[0]) < len(series)]
    shared_fits = [fit for fit in fits if fit.grouping.names in SHARED_LAYERS]

    # Promotions are judged against each series' level at the time, which a pilot fit supplies.
    # Otherwise one that happened to run in a good year would take the credit for it.
    promotions = LevelFit(history, [names for names in (*broad, *fine) if _varies(history, names)])
    if promotions.groupings:
        pilot = _fit_layers([*fits, local], expected)[1]
        expected = expected * promotions.sweep(pilot) / pilot

    shared, trunk = _fit_layers(shared_fits, expected)
    groups, grouped = _fit_layers(fits[len(shared_fits) :], trunk)
    paths = {
        "factors": _factor_path(local, layout, trunk, seed, threads),
        "groups": Path(local.fit(grouped)[0], groups),
        "plain": Path(local.fit(trunk)[0]),
    }
    member_levels = tuple(each for each in levels.levels if each.grouping.names in MEMBER_LEVELS)
    offer_levels = tuple(each for each in levels.levels if each.grouping.names not in MEMBER_LEVELS)
    common = trunk / rate / np.exp(total_effect(member_levels, history)) / launches.ratio(history)
    stand_ins = tuple(fit_stand_in(new, history, common) for new in PEERS)
    seen = {mode: Grouping.of(history.codes, [mode])[0] for mode in layout.modes}
    offer_levels += promotions.levels
    return (
        AutoModel(rate, offer_levels, member_levels, shared, paths, stand_ins, seen, launches),
        history,
        common,
    )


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


def _factor_path(local: LayerFit, layout: Layout, trunk: Floats, seed: int, threads: int) -> Path:
    recent = local.history.month > local.history.origin - FACTOR_MONTHS
    history, expected = local.history[recent], trunk[recent]
    if not history.units.any():
        return Path(local.fit(trunk)[0])
    # The factors get first claim on how well each product suits each store, since only they can
    # carry that over to new pairings. The series' own levels then take what is left.
    levels = LevelFit(history, [SERIES])
    series, series_of = levels.groupings[0]
    own = pick(local.own, local.grouping.find(series.codes()))
    expected = expected / np.exp(own)[series_of]
    factors = fit_factors(history, layout, expected, seed, threads)
    expected = expected * factors.ratio(history)
    for rough in (True, False):
        expected = levels.sweep(expected, rough)
    correction, _ = LayerFit(history, series, series_of, seed, levels.effects[0]).fit(expected)
    return Path(correction, factors=factors, levels=(Level(series, levels.effects[0] - own),))
