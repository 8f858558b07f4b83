"""The baseline, which does not move with time except for a launch.

    baseline = rate * effects of the store and product * launch * effects of the offer

Its step also adds the `Exposure` part. The "baseline" of an explanation is wider: see
`AutoModel.explain`.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.parts.effects import EXPOSURE, Backfitter, Effect, Effects
from dtrs_model.auto.parts.launches import Launches
from dtrs_model.auto.parts.part import Fit, Part, parts_of_type
from dtrs_model.auto.shrinkage import shrunken_mean
from dtrs_model.auto.weights import precision
from dtrs_model.common.arrays import Floats, Ints, gather, sum_by
from dtrs_model.panel.grouping import Grouping
from dtrs_model.panel.history import Rows
from dtrs_model.panel.layout import SERIES, Layout
from dtrs_model.storage.schema import stored

# The names of the two `Effects` parts.
OFFER = "offer"
STORE_AND_PRODUCT = "store and product"
# The groupings of the latter. Coarse ones come first, so that fine ones are shrunk toward them.
MEMBER_GROUPINGS = [
    ("category",),
    ("market",),
    ("store",),
    ("product",),
    ("store", "category"),
    SERIES,
]


@stored("rate", "rate")
@dataclass(frozen=True)
class Rate(Part):
    """The overall units for each unit of exposure."""

    rate: float

    name = "rate"
    needs_history = True
    order = 2

    def ratio(self, rows: Rows) -> Floats:
        return np.full(len(rows), self.rate)


@stored("exposure")
@dataclass(frozen=True)
class Exposure(Part):
    """How long a row's offer runs."""

    name = "exposure"
    needs_history = False
    order = 2

    def ratio(self, rows: Rows) -> Floats:
        return rows.exposure


def fit_baseline(fit: Fit) -> Fit:
    """Add the rate, the exposure, the static effects and the launch curve."""
    history = fit.history
    rate = float(history.units.sum(dtype=float) / fit.expected.sum(dtype=float))
    effects, launches, expected = _backfit(fit, rate * fit.expected)
    of_members = tuple(effect for effect in effects if effect.grouping.names in MEMBER_GROUPINGS)
    of_offer = tuple(effect for effect in effects if effect.grouping.names not in MEMBER_GROUPINGS)
    return fit.with_parts(
        Rate(rate),
        Exposure(),
        Effects(STORE_AND_PRODUCT, of_members, needs_history=True),
        *launches,
        Effects(OFFER, of_offer, needs_history=False),
        expected=expected,
    )


def offer_groupings(layout: Layout) -> list[tuple[str, ...]]:
    """Return the broad groupings by promotion, further modes and exposure."""
    modes = [mode for mode in layout.modes if mode not in SERIES]
    labels = [label for mode in modes if (label := layout.modes[mode])]
    alone: list[tuple[str, ...]] = [(name,) for name in (*labels, *modes, EXPOSURE)]
    return alone + [(mode, EXPOSURE) for mode in modes]


def effects_named(name: str, parts: tuple[Part, ...]) -> tuple[Effect, ...]:
    """Return the effects of the `Effects` part with this `name`, if there is one."""
    return next((part.effects for part in parts_of_type(Effects, parts) if part.name == name), ())


def series_effect(fit: Fit) -> Effect | None:
    """Return the baseline's effect by series. With one store or one product, it has none."""
    effects = effects_named(STORE_AND_PRODUCT, fit.parts)
    return next((effect for effect in effects if effect.grouping.names == SERIES), None)


def static_log_ratios(fit: Fit, groups: Grouping, *by: tuple[str, ...]) -> Floats:
    """Sum for each of `groups` its static log effects `by` any of these groupings."""
    codes = groups.codes()
    total = np.zeros(len(groups))
    for part in parts_of_type(Effects, fit.parts):
        for effect in part.effects:
            if effect.grouping.names in by and set(effect.grouping.names) <= set(codes):
                total += effect.log_ratio[effect.grouping.find(codes)]
    return total


def _backfit(fit: Fit, expected: Floats) -> tuple[tuple[Effect, ...], list[Launches], Floats]:
    """Return the static effects, the launch curve if it is used, and the units then expected.

    Each category's period has an effect meanwhile, which is then dropped. Without it, a product
    that sold only in summer would take the season for its size.
    """
    history = fit.history
    settings = fit.settings.effects
    groupings = [(), *offer_groupings(fit.layout), *MEMBER_GROUPINGS]
    backfitter = Backfitter(history, groupings, fit.settings)
    codes = history.codes | {"period": history.period - history.period.min()}
    _, period = Grouping.of(codes, [name for name in ("category", "period") if name in codes])
    del codes

    launches = []
    period_ratio: Floats = np.ones(1, dtype=np.float32)
    for sweep in range(settings.rough_sweeps + settings.fine_sweeps):
        if sweep == settings.rough_sweeps and fit.settings.uses("launch curve"):
            launches = [Launches.learn(history, expected * period_ratio, fit.settings.launches)]
            expected *= history.map_chunks(launches[0].ratio)
        expected *= period_ratio
        expected = backfitter.sweep(expected, rough=sweep < settings.rough_sweeps)
        expected /= period_ratio
        period_ratio = gather(_period_ratios(backfitter, period, expected), period, np.float32)
    return backfitter.effects, launches, expected


def _period_ratios(backfitter: Backfitter, period: Ints, expected: Floats) -> Floats:
    """Return each period's mean of units / `expected`, scaled to a recent geometric mean of 1."""
    history = backfitter.history
    weight = precision(expected, history.exposure, backfitter.volume_power)
    total = sum_by(period, weight * history.units / expected)
    total_weight = sum_by(period, weight)
    prior_weight = backfitter.settings.period_prior_rows * total_weight.sum() / len(period)
    log_ratio = np.log(shrunken_mean(total, total_weight, 1, prior_weight))
    recent_weight = sum_by(period, weight * backfitter.recency)
    return np.exp(log_ratio - np.average(log_ratio, weights=recent_weight))
