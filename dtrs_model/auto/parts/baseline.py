"""The baseline: a rate, times exposure, times the effects of the store, product and offer."""

from dataclasses import dataclass, replace

import numpy as np

from dtrs_model.auto.parts.effects import EXPOSURE, Effect, EffectFit, Effects
from dtrs_model.auto.parts.launches import Launches
from dtrs_model.auto.parts.part import Fit, Part, only
from dtrs_model.auto.weights import precision
from dtrs_model.common.arrays import Floats, Ints, gather, sum_by
from dtrs_model.panel.grouping import Grouping
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES, Layout
from dtrs_model.storage.schema import stored

OFFER, MEMBERS = "offer", "store and product"
ROUGH_SWEEPS, FINE_SWEEPS = 2, 3
BY_MEMBER = [("category",), ("market",), ("store",), ("product",), ("store", "category"), SERIES]


@stored("rate", "rate")
@dataclass(frozen=True)
class Rate(Part):
    """The overall units for each unit of exposure."""

    rate: float
    name, needs_history, turn = "rate", True, 2

    def ratio(self, rows: Rows) -> Floats:
        return np.full(len(rows), self.rate)


@stored("exposure")
@dataclass(frozen=True)
class Exposure(Part):
    name, needs_history, turn = "exposure", False, 2

    def ratio(self, rows: Rows) -> Floats:
        return rows.exposure


def fit_baseline(fit: Fit) -> Fit:
    history = fit.history
    rate = float(history.units.sum(dtype=float) / fit.expected.sum(dtype=float))
    groupings = [(), *by_offer(fit.layout), *BY_MEMBER]
    effects, launches, expected = _backfit(history, groupings, rate * fit.expected)
    offer = Effects(OFFER, tuple(e for e in effects if e.grouping.names not in BY_MEMBER), False)
    members = Effects(MEMBERS, tuple(e for e in effects if e.grouping.names in BY_MEMBER), True)
    fit = fit.with_parts(expected, Rate(rate), Exposure(), members, launches, offer)
    return replace(fit, series_effects=series_effects(fit, Grouping.of(history.codes, SERIES)[0]))


def by_offer(layout: Layout) -> list[tuple[str, ...]]:
    """Return the broad groupings by promotion, further modes and exposure."""
    offers = [mode for mode in layout.modes if mode not in SERIES]
    labels = [label for mode in offers if (label := layout.modes[mode])]
    return [*((name,) for name in (*labels, *offers, EXPOSURE)), *((m, EXPOSURE) for m in offers)]


def effects_named(name: str, parts: tuple[Part, ...]) -> tuple[Effect, ...]:
    return next((part.effects for part in only(Effects, parts) if part.name == name), ())


def own_effect(fit: Fit) -> list[Effect]:
    """Pick out the series' own effect. There is none where a store or product is the series."""
    return [each for each in effects_named(MEMBERS, fit.parts) if each.grouping.names == SERIES]


def series_effects(fit: Fit, series: Grouping) -> Floats:
    if not (own := own_effect(fit)):
        return np.zeros(len(series))
    return own[0].log_ratio[own[0].grouping.find(series.codes())]


def _backfit(
    history: History, groupings: list[tuple[str, ...]], expected: Floats
) -> tuple[tuple[Effect, ...], Launches, Floats]:
    """Backfit beside an effect for each category's period, so that no other takes in a season."""
    effects = EffectFit(history, groupings)
    codes = history.codes | {"period": history.period - history.period.min()}
    _, period = Grouping.of(codes, [name for name in ("category", "period") if name in codes])
    del codes
    timely: Floats = np.ones(1, dtype=np.float32)
    for sweep in range(ROUGH_SWEEPS + FINE_SWEEPS):
        if sweep == ROUGH_SWEEPS:
            launches = Launches.learn(history, expected * timely)
            expected *= history.each(launches.ratio)
        expected *= timely
        expected = effects.sweep(expected, rough=sweep < ROUGH_SWEEPS)
        expected /= timely
        timely = gather(_period_ratios(effects, period, expected), period, np.float32)
    return effects.effects, launches, expected


def _period_ratios(effects: EffectFit, period: Ints, expected: Floats) -> Floats:
    weight = precision(expected, effects.history.exposure)
    sold, due = sum_by(period, weight * effects.history.units / expected), sum_by(period, weight)
    prior = 3 * due.sum() / len(period)
    effect = np.log((sold + prior) / (due + prior))
    return np.exp(effect - np.average(effect, weights=sum_by(period, weight * effects.recency)))
